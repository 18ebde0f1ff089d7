"""What every estimator offers, and the steps of ``fit`` that they share."""

from typing import Any

import numpy as np
import pandas as pd
from sklearn.base import BaseEstimator
from sklearn.exceptions import ConvergenceWarning
from sklearn.utils import Tags
from sklearn.utils.validation import check_is_fitted

from ._input import Table, read_features, read_target
from ._warn import warn
from .inference import ConfidenceSet, ParameterSet, Summary
from .inference._wald import WaldRegion


class StructuralEstimator(BaseEstimator):
    """Base of the estimators.

    ``fit`` opens with ``_start_fit``, calls ``_report_convergence``, and sets
    ``params_``, ``estimated_set_`` and ``conf_set_``. The two sets are lazy, so they
    cost nothing to build. ``_diagnostics`` and ``_notes`` fill in ``summary``.
    """

    params_: pd.Series
    estimated_set_: ParameterSet
    conf_set_: ConfidenceSet

    @property
    def bounds_(self) -> pd.DataFrame:
        """Projections of the estimated set: columns ``lower`` and ``upper``.

        Computed on first access. Equal to ``params_`` where the model is point
        identified.
        """
        check_is_fitted(self)
        return self.estimated_set_.intervals

    def summary(self) -> Summary:
        """Tabulate the estimates with their diagnostics and caveats.

        Returns
        -------
        Summary
            Prints as text, shows as HTML in a notebook, and has ``to_latex`` and
            ``to_frame``. Its columns are ``estimate``, ``std_error`` where there is
            one, ``set_lower`` and ``set_upper`` where ``bounds_`` is not a point,
            ``conf_lower`` and ``conf_upper``.
        """
        check_is_fitted(self)
        table = self.params_.to_frame("estimate")
        if hasattr(self, "std_errors_"):
            table["std_error"] = self.std_errors_
        sets = {"set": self.estimated_set_, "conf": self.conf_set_}
        is_point = self.bounds_.eq(self.params_, axis=0).all(axis=None)
        marks: dict[tuple[str, str], str] = {}
        notes = []
        for prefix, parameter_set in sets.items():
            columns = [f"{prefix}_lower", f"{prefix}_upper"]
            if prefix == "set" and is_point:
                columns = ["estimate", "estimate"]
            else:
                table[columns] = parameter_set.intervals.to_numpy()
            for mark, flags in (
                ("†", parameter_set.on_bound),
                ("?", ~parameter_set.converged),
            ):
                for row, end in np.argwhere(flags.to_numpy()):
                    marks[flags.index[row], columns[end]] = mark
            if parameter_set.is_empty:
                kind = "confidence" if prefix == "conf" else "estimated"
                notes.append(f"The {kind} set is empty. {parameter_set.why_empty}")
        notes += [note for mark, note in _LEGEND.items() if mark in marks.values()]
        confidence = f"{100 * self.conf_set_.level:g}%, {self.conf_set_.method}"
        diagnostics = self._diagnostics() | {
            "Confidence set": confidence,
            "Converged": self.converged_,
            "Iterations": self.n_iter_,
        }
        notes += [*self._notes(), *self._fit_warnings]
        return Summary(type(self).__name__, table, diagnostics, notes, marks)

    def __sklearn_is_fitted__(self) -> bool:
        return "params_" in vars(self)

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.target_tags.required = True
        return tags

    def _start_fit(self, X: Any, y: Any) -> tuple[Table, Table]:
        """Forget the last fit, so that a failed refit leaves no stale numbers."""
        for name in [name for name in vars(self) if name.endswith("_")]:
            delattr(self, name)
        self._fit_warnings: list[str] = []
        features = read_features(self, X, reset=True)
        return features, read_target(self, y, features)

    def _warn(self, message: str, category: type[Warning]) -> None:
        """Warn during ``fit``, and repeat the warning in ``summary``."""
        self._fit_warnings.append(message)
        warn(message, category)

    def _report_convergence(
        self, converged: bool, n_iter: int, status: str, remedy: str
    ) -> None:
        """Set ``converged_`` and ``n_iter_``, and warn with the solver's status."""
        self.converged_ = bool(converged)
        self.n_iter_ = int(n_iter)
        if not converged:
            self._warn(
                f"{type(self).__name__} did not converge ({status}). {remedy}",
                ConvergenceWarning,
            )

    def _diagnostics(self) -> dict[str, Any]:
        """Return the facts that head the summary, by label."""
        return {}

    def _notes(self) -> list[str]:
        """Return the remarks under the summary, other than the warnings of ``fit``."""
        return []


class StandardErrorsMixin:
    """``covariance_`` and ``std_errors_`` wherever ``conf_set_`` is a Wald set."""

    conf_set_: ConfidenceSet

    @property
    def covariance_(self) -> pd.DataFrame:
        """Covariance matrix of ``params_``, computed on first access."""
        check_is_fitted(self)
        region, names = self.conf_set_._region, self.conf_set_.names
        if not isinstance(region, WaldRegion):
            raise AttributeError(
                "This fit has no valid standard errors. Use conf_set_ "
                f"({self.conf_set_.method})."
            )
        return pd.DataFrame(region.covariance, index=names, columns=names, copy=True)

    @property
    def std_errors_(self) -> pd.Series:
        """Standard errors of ``params_``; infinite where the data say nothing."""
        covariance = self.covariance_
        return pd.Series(np.sqrt(np.diag(covariance)), index=covariance.index)


_LEGEND = {
    "†": "† This value sits on a parameter bound: the bound sets it, not the data.",
    "?": "? The search for this end did not converge: the set may reach further.",
}
