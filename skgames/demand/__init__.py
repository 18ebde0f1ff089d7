"""Demand for differentiated products, from shares that are estimated or zero."""

from ._estimator import EZMPECDemand
from ._instruments import BLPInstruments, DifferentiationInstruments
from ._micro import MicroDataset, MicroMoment
from ._nonparametric import nonparametric_bounds
from ._supply import Supply

__all__ = [
    "BLPInstruments",
    "DifferentiationInstruments",
    "EZMPECDemand",
    "MicroDataset",
    "MicroMoment",
    "Supply",
    "nonparametric_bounds",
]
