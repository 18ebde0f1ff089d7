"""Market structure and firms' values, before and after a change in the game."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import NamedTuple, TypeAlias

import numpy as np
import pandas as pd

from ..._input import Table
from ..._warn import warn
from ...exceptions import ImplausibleResultWarning
from ...inference import BootstrapResult
from .._data.grid import Location
from .._data.own_states import OwnTransition
from .._data.transition import TransitionLike
from .equilibrium import Equilibrium
from .fitted import Fitted

NewParams: TypeAlias = Mapping[str, float] | pd.Series | Callable[[pd.Series], Mapping]

_REMOTE = 1.5  # the ratio between the long run and the sample that is worth a warning


@dataclass(frozen=True, repr=False, eq=False)
class Counterfactual:
    """What an estimator's ``counterfactual`` method returns.

    Attributes
    ----------
    equilibrium : Equilibrium
        The equilibrium after the change.
    path : DataFrame
        The statistics of :meth:`Equilibrium.market_structure`, indexed by ``period``
        (from 1, or ``inf`` for the long run) and ``statistic``. The columns are
        ``baseline``, ``counterfactual`` and ``change``; after a bootstrap, also the
        ``lower`` and ``upper`` ends of the interval for the change.
    statistics : DataFrame
        The last period of ``path``.
    firm_values : DataFrame
        Each firm's expected present value, in units of the shocks, with the columns of
        ``path``. It is averaged over the markets of the first period of ``path``, or
        over each equilibrium's long run. Exchangeable firms have one row.
    bootstrap : BootstrapResult or None
        The replications of the changes in ``path``.
    sample_horizon : DataFrame or None
        Beside the long run of a dynamic game, the same ``statistics`` when each market
        is run from its first observed state for as many periods as the panel has.
    """

    equilibrium: Equilibrium
    path: pd.DataFrame
    bootstrap: BootstrapResult | None
    sample_horizon: pd.DataFrame | None = None
    firm_values: pd.DataFrame | None = None

    @property
    def statistics(self) -> pd.DataFrame:
        """The last period of ``path``."""
        return self.path.xs(self.path.index[-1][0])

    def __repr__(self) -> str:
        if self.sample_horizon is None:
            return f"Counterfactual\n{self.statistics.round(4)}"
        parts = {"long run": self.statistics, "end of the sample": self.sample_horizon}
        return f"Counterfactual\n{pd.concat(parts, axis=1).round(4).to_string()}"


class Change(NamedTuple):
    """What a counterfactual changes. None keeps the estimated game's."""

    params: NewParams | None
    discount: float | None
    transition: TransitionLike | None
    own_transition: OwnTransition | None


class Outset(NamedTuple):
    """Markets in their first period, and the number of periods to run them for."""

    location: Location
    own: np.ndarray
    n_periods: int


class Comparison(NamedTuple):
    """The ``path`` and the ``firm_values`` of a counterfactual."""

    path: pd.DataFrame
    firm_values: pd.DataFrame

    @property
    def changes(self) -> pd.Series:
        """The changes in both, in that order."""
        return pd.concat([table["change"] for table in self], ignore_index=True)


def find_outset(
    fitted: Fitted, table: Table | None, n_periods: int | None
) -> Outset | None:
    """Return the markets to run, those of ``table`` if given; None for the long run."""
    grid = fitted.space.grid
    location = fitted.sample.location
    own = fitted.sample.panel.own
    if table is not None:
        location, own = fitted.policy.locate(table)
    if grid.n_periods is None:
        if n_periods is None and table is not None:
            raise ValueError("The long run does not start from X. Give n_periods too.")
        return None if n_periods is None else Outset(location, own, n_periods)

    # With a last period, markets run by default from the first period to that one.
    period = location.nearest // len(grid.timeless)
    if table is None:
        first = period == 0
        location = location.take(first)
        own = own[first]
        period = period[first]
    n_left = grid.n_periods - int(period.max())
    if n_periods is not None and n_periods > n_left:
        raise ValueError(
            f"n_periods={n_periods} runs past horizon: these markets have {n_left} "
            "periods left."
        )
    return Outset(location, own, n_periods or n_left)


def follow_change(fitted: Fitted, change: Change) -> Equilibrium:
    """Follow the estimated equilibrium to the changed game."""
    before = fitted.equilibrium
    params = change.params
    return before.follow(
        params(before.params) if callable(params) else params,
        discount=change.discount,
        transition=change.transition,
        own_transition=change.own_transition,
    )


def compare(fitted: Fitted, after: Equilibrium, outset: Outset | None) -> Comparison:
    """Run the estimated equilibrium and ``after``; for ever without an outset."""
    before = fitted.equilibrium
    if outset is None:
        masses = [before._long_run(), after._long_run()]
    elif (after._shares != before._shares).any():
        raise ValueError(
            "The types of given markets cannot change. To change the types' "
            "shares, compare long runs, with n_periods=None and no horizon."
        )
    else:
        # Split the markets in each state among the types.
        types = fitted.policy.joint_types
        visits = fitted.space.distribution(outset.location, outset.own)
        masses = [(types / types.sum(axis=0) * visits).ravel()] * 2

    n_periods = None if outset is None else outset.n_periods
    runs = list(zip([before, after], masses, strict=True))
    paths = [_trace(equilibrium, mass, n_periods) for equilibrium, mass in runs]
    values = [
        pd.Series(mass @ equilibrium._firm_values, fitted.space.players)
        for equilibrium, mass in runs
    ]
    return Comparison(_side_by_side(paths), _side_by_side(values))


def at_sample_horizon(fitted: Fitted, after: Equilibrium) -> pd.DataFrame | None:
    """Compare the last period of the sample, run from its first."""
    if not fitted.game.dynamic or (after._shares != fitted.equilibrium._shares).any():
        return None
    panel = fitted.sample.panel
    _, first_spell = np.unique(panel.market[panel.first], return_index=True)
    rows = panel.first[first_spell]
    n_periods = int(np.bincount(panel.market).max())
    outset = Outset(fitted.sample.location.take(rows), panel.own[rows], n_periods)
    return compare(fitted, after, outset).path.xs(n_periods)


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


def _side_by_side(pair: list[pd.Series]) -> pd.DataFrame:
    before, after = pair
    values = np.column_stack([before, after, after.to_numpy() - before.to_numpy()])
    return pd.DataFrame(values, before.index, ["baseline", "counterfactual", "change"])


def _trace(
    equilibrium: Equilibrium, mass: np.ndarray, n_periods: int | None
) -> pd.Series:
    """Return the statistics of each period, from a distribution over the states."""
    masses = [mass]
    for _ in range(1, n_periods or 1):
        if equilibrium._game.dynamic:
            mass = equilibrium._chain.advance(mass[:, None])[:, 0]
        masses.append(mass)
    statistics = equilibrium._statistics
    periods = [np.inf] if n_periods is None else range(1, n_periods + 1)
    index = pd.MultiIndex.from_product(
        [periods, statistics.columns], names=["period", "statistic"]
    )
    return pd.Series((np.array(masses) @ statistics.to_numpy()).ravel(), index)
