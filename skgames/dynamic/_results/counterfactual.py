"""Market structure before and after a change in the parameters."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import NamedTuple, TypeAlias

import numpy as np
import pandas as pd

from ..._warn import warn
from ...exceptions import ImplausibleResultWarning
from ...inference import BootstrapResult
from .._data.grid import Location
from .equilibrium import Equilibrium
from .fitted import Fitted

Change: TypeAlias = Mapping[str, float] | pd.Series | Callable[[pd.Series], Mapping]

_REMOTE = 1.5  # the ratio between the long run and the sample that is worth a warning


@dataclass(frozen=True, repr=False, eq=False)
class Counterfactual:
    """What an estimator's ``counterfactual`` method returns.

    Attributes
    ----------
    equilibrium : Equilibrium
        The equilibrium at the new parameters.
    path : DataFrame
        The statistics of :meth:`Equilibrium.market_structure`, indexed by ``period``
        (from 1, or ``inf`` for the long run) and ``statistic``. The columns are
        ``baseline``, ``counterfactual`` and ``change``; after a bootstrap, also the
        ``lower`` and ``upper`` ends of the interval for the change.
    statistics : DataFrame
        The last period of ``path``.
    bootstrap : BootstrapResult or None
        The replications of the change.
    sample_horizon : DataFrame or None
        Beside the long run of a dynamic game, the same ``statistics`` when each market
        is run from its first observed state for as many periods as the panel has.
    """

    equilibrium: Equilibrium
    path: pd.DataFrame
    bootstrap: BootstrapResult | None
    sample_horizon: pd.DataFrame | None = None

    @property
    def statistics(self) -> pd.DataFrame:
        """The last period of ``path``."""
        return self.path.xs(self.path.index[-1][0])

    def __repr__(self) -> str:
        if self.sample_horizon is None:
            return f"Counterfactual\n{self.statistics.round(4)}"
        parts = {"long run": self.statistics, "end of the sample": self.sample_horizon}
        return f"Counterfactual\n{pd.concat(parts, axis=1).round(4).to_string()}"


class Horizon(NamedTuple):
    """Markets in their first period, and the number of periods to run them for."""

    location: Location
    own: np.ndarray
    n_periods: int


def follow_change(fitted: Fitted, change: Change) -> Equilibrium:
    """Follow the estimated equilibrium to the new parameters."""
    before = fitted.equilibrium
    return before.follow(change(before.params) if callable(change) else change)


def compare(
    fitted: Fitted, after: Equilibrium, horizon: Horizon | None
) -> pd.DataFrame:
    """Run the estimated equilibrium and ``after``; for ever without a horizon."""
    before = fitted.equilibrium
    mass = None
    if horizon is not None:
        if (after._shares != before._shares).any():
            raise ValueError(
                "The types of given markets cannot change. To change the types' "
                "shares, compare long runs, with n_periods=None."
            )
        types = fitted.policy.joint_types
        visits = fitted.space.distribution(horizon.location, horizon.own)
        mass = (types / types.sum(axis=0) * visits).ravel()
    n_periods = None if horizon is None else horizon.n_periods
    table = pd.DataFrame(
        {
            "baseline": _trace(before, mass, n_periods),
            "counterfactual": _trace(after, mass, n_periods),
        }
    )
    return table.assign(change=table["counterfactual"] - table["baseline"])


def at_sample_horizon(fitted: Fitted, after: Equilibrium) -> pd.DataFrame | None:
    """Compare the last period of the sample, run from its first."""
    if not fitted.game.dynamic or (after._shares != fitted.equilibrium._shares).any():
        return None
    location = fitted.sample.location
    panel = fitted.sample.panel
    rows = panel.first[np.unique(panel.market[panel.first], return_index=True)[1]]
    n_periods = int(np.bincount(panel.market).max())
    horizon = Horizon(location.take(rows), panel.own[rows], n_periods)
    return compare(fitted, after, horizon).xs(n_periods)


def warn_of_remote_long_run(fitted: Fitted, baseline: pd.Series) -> None:
    """Warn if the long run of the estimated game is unlike the sample."""
    panel = fitted.sample.panel
    states = fitted.game.states
    observed = {"active_firms": (panel.taken > 0).sum(axis=1).mean()}
    if states.dynamic and not states.lagged:
        means = zip(fitted.space.firms, panel.own.mean(axis=0), strict=True)
        observed = {f"{firm}:own_state": mean for firm, mean in means}
    for name, mean in observed.items():
        if not mean / _REMOTE <= baseline[name] <= mean * _REMOTE:
            warn(
                f"The long run is unlike the sample: {name} averages "
                f"{baseline[name]:.3g} there and {mean:.3g} in the data, so it may lie "
                "far in the future. Read sample_horizon beside it, or give n_periods.",
                ImplausibleResultWarning,
            )
            return


def _trace(
    equilibrium: Equilibrium, mass: np.ndarray | None, n_periods: int | None
) -> pd.Series:
    masses = [equilibrium._long_run() if mass is None else mass]
    for _ in range(1, n_periods or 1):
        mass = masses[-1]
        if equilibrium._game.dynamic:
            mass = equilibrium._chain.advance(mass[:, None])[:, 0]
        masses.append(mass)
    statistics = equilibrium._statistics
    periods = [np.inf] if n_periods is None else range(1, n_periods + 1)
    index = pd.MultiIndex.from_product(
        [periods, statistics.columns], names=["period", "statistic"]
    )
    return pd.Series((np.array(masses) @ statistics.to_numpy()).ravel(), index)
