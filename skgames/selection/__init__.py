"""Nonseparable selection models, by the functional contraction of Wu and Xin."""

from ._data.long_table import from_long
from ._estimator import ContractionSelection
from ._model.custom_rule import SelectionFunction
from ._operator import OperatorResult, SelectionOperator, thompson_distance
from ._results.distribution import OutcomeDistribution

__all__ = [
    "ContractionSelection",
    "OperatorResult",
    "OutcomeDistribution",
    "SelectionFunction",
    "SelectionOperator",
    "from_long",
    "thompson_distance",
]
