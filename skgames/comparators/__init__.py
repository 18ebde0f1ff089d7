"""The usual alternatives to our estimators, to compare with them."""

from ._bresnahan_reiss import BresnahanReiss
from ._demand import ExactShareMPEC, TwoStageLeastSquaresDemand
from ._dynamic import MyopicLogit
from ._entry import OutcomeFrequencies
from ._entry_probits import SeparateProbits
from ._selection import HeckmanTwoStep, QuantileSelection
from ._zero_shares import GandhiLuShiDemand, PoissonIVDemand

__all__ = [
    "BresnahanReiss",
    "ExactShareMPEC",
    "GandhiLuShiDemand",
    "HeckmanTwoStep",
    "MyopicLogit",
    "OutcomeFrequencies",
    "PoissonIVDemand",
    "QuantileSelection",
    "SeparateProbits",
    "TwoStageLeastSquaresDemand",
]
