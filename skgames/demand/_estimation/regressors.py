"""What is known of each row before its sales are seen, and what that predicts."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ..._numerics.rank import column_norms
from .._data.sample import Sample
from .._model.fixed_effects import Effects, orthonormalise
from .leave_out import LeaveOut, leave_out

_LARGE_GROUP = 10  # the mean rows of a level whose effect may enter expectations
_EXPLAINED = 1e-9  # an instrument that keeps less of its length adds nothing


@dataclass(frozen=True)
class Regressors:
    """The characteristics and instruments of a sample, by role."""

    sample: Sample

    @cached_property
    def instrumented(self) -> np.ndarray:
        """Which characteristics in mean utility are endogenous."""
        specification = self.sample.specification
        return np.isin(specification.linear, specification.endogenous)

    @cached_property
    def exogenous(self) -> np.ndarray:
        """The exogenous characteristics."""
        return self.sample.x[:, ~self.instrumented]

    @cached_property
    def endogenous(self) -> np.ndarray:
        """The endogenous columns, in mean utility or not."""
        return self._read(self.sample.specification.endogenous)

    @cached_property
    def included(self) -> np.ndarray:
        """An orthonormal basis of the exogenous characteristics, net of effects."""
        return self.sample.linear.basis[:, : self.exogenous.shape[1]]

    @cached_property
    def prices(self) -> LeaveOut:
        """The first stage of the endogenous columns."""
        return self.first_stage(self.endogenous)

    @cached_property
    def consumers(self) -> np.ndarray:
        """The size of each row's market."""
        markets = self.sample.markets
        inside, outside = np.split(self.sample.counts, [markets.n_rows])
        return (markets.total(inside) + outside)[markets.codes]

    def first_stage(self, columns: np.ndarray) -> LeaveOut:
        """Predict what the exogenous terms leave of ``columns``, by the instruments."""
        return leave_out(self.net(columns), self._excluded, self.sample.market_clusters)

    def net(self, columns: np.ndarray) -> np.ndarray:
        """Remove the exogenous characteristics and the absorbed effects."""
        columns = self.sample.linear.effects.remove(columns)
        return columns - self.included @ (self.included.T @ columns)

    def expected(self, values: np.ndarray) -> np.ndarray:
        """Return the part of ``values`` that the instruments predict."""
        effects, basis = self._reduced_form
        left = effects.remove(values)
        return values - left + basis @ (basis.T @ left)

    def log_shares(self, odds: np.ndarray) -> np.ndarray:
        """Return the log shares at the expected log ``odds``."""
        markets = self.sample.markets
        odds = self.expected(odds)
        inclusive = np.logaddexp(0, np.logaddexp.reduceat(odds, markets.starts))
        return odds - inclusive[markets.codes]

    @cached_property
    def _reduced_form(self) -> tuple[Effects, np.ndarray]:
        """The effects and the other terms of ``expected``.

        A small group's effect would hold much of its rows' own shocks, and is left out.
        """
        effects = self.sample.linear.effects
        n_rows = self.sample.markets.n_rows
        large = effects.n_levels * _LARGE_GROUP <= n_rows
        if not large.all():
            effects = Effects(effects.codes[:, large])
        terms = [np.ones(n_rows), self.exogenous, self.prices.predictions]
        return effects, orthonormalise(np.column_stack(terms), effects)[0]

    @cached_property
    def _excluded(self) -> np.ndarray:
        specification = self.sample.specification
        names = [n for n in specification.instruments if n not in specification.linear]
        excluded = self._read(names)
        left = self.net(excluded)
        adds = np.linalg.norm(left, axis=0) > _EXPLAINED * column_norms(excluded)
        return left[:, adds]

    def _read(self, names: list[str]) -> np.ndarray:
        sample = self.sample
        return sample.specification.values(sample.table, names)[sample.rows.order]
