"""The results that every estimator shares: sets, bootstraps and summaries."""

from ._bootstrap import BootstrapResult
from ._sets import ConfidenceSet, ParameterSet
from ._summary import Summary

__all__ = ["BootstrapResult", "ConfidenceSet", "ParameterSet", "Summary"]
