"""Nonseparable selection models, by the functional contraction of Wu and Xin."""

from ._custom import SelectionFunction
from ._distribution import OutcomeDistribution
from ._estimator import ContractionSelection
from ._operator import OperatorResult, SelectionOperator, thompson_distance

__all__ = [
    "ContractionSelection",
    "OperatorResult",
    "OutcomeDistribution",
    "SelectionFunction",
    "SelectionOperator",
    "thompson_distance",
]
