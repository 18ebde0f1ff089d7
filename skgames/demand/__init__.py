"""Demand for differentiated products, from shares that are estimated or zero."""

from ._estimator import EZMPECDemand

__all__ = ["EZMPECDemand"]
