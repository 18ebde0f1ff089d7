"""What each way of estimating demand says about its own uncertainty."""

from collections.abc import Iterable

import numpy as np
import pandas as pd

from ..._warn import Caveat
from ...inference import ConfidenceSet, ParameterSet
from ...inference._sets import point_set
from ...inference._wald import wald_set
from .._data.sample import Sample
from .._estimation.solution import Solution


class Inference:
    """The sets around an estimate, and what the report must say about them."""

    def estimated_set(self, params: pd.Series) -> ParameterSet:
        """Return the set that ``bounds_`` projects."""
        return point_set(params)

    def confidence_set(self, params: pd.Series, level: float) -> ConfidenceSet:
        """Return the confidence set, not yet projected."""
        raise NotImplementedError

    def ends_of_set(self) -> Iterable[Solution]:
        """Return the points at the finite ends of ``bounds_``, if it is a set."""
        return ()

    def warnings(self) -> Iterable[Caveat]:
        """Return the warnings that ``fit`` issues."""
        return ()

    def diagnostics(self) -> dict[str, object]:
        """Return facts for the head of the summary, by label."""
        return {}

    def notes(self) -> Iterable[str]:
        """Return remarks for the foot of the summary."""
        return ()


class WaldInference(Inference):
    """Inference from a covariance matrix, within the user's limits on the sample."""

    sample: Sample

    @property
    def method(self) -> str:
        """The name of the confidence set."""
        return "Wald"

    def covariance(self) -> np.ndarray:
        """Return the covariance of the reported parameters."""
        raise NotImplementedError

    def confidence_set(self, params: pd.Series, level: float) -> ConfidenceSet:
        """Return the Wald set."""
        limits = self.sample.limits
        return wald_set(
            params, self.covariance, level=level, method=self.method, limits=limits
        )
