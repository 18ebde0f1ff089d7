"""The bootstrap over independent clusters."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import numpy as np
import pandas as pd
from sklearn.exceptions import ConvergenceWarning

from .._input import Seed, check_number
from .._parallel import parallel_map, spawn_seeds
from .._warn import warn
from ..exceptions import FewObservationsWarning

Statistic = Callable[[np.ndarray, np.random.Generator], np.ndarray | None]

# Too few draws give a warning once they alone raise an interval's miss rate by this
# share of the nominal rate: from 5% to 7.5%, which takes 75 draws to avoid.
_EXTRA_MISSES = 0.5


@dataclass(frozen=True)
class BootstrapResult:
    """The replications of a bootstrap.

    Attributes
    ----------
    estimate : Series
        The statistics in the original sample.
    draws : DataFrame of shape (n_boot - n_failed, n_statistics)
        The statistics in each replication that converged.
    n_failed : int
        The number of replications that did not converge.
    level : float
        The nominal coverage of ``intervals``.
    """

    estimate: pd.Series
    draws: pd.DataFrame
    n_failed: int
    level: float

    @property
    def std_errors(self) -> pd.Series:
        """The standard deviation of each statistic over the replications."""
        return self.draws.std(skipna=False)

    @property
    def intervals(self) -> pd.DataFrame:
        """Percentile intervals, ``lower`` and ``upper``; NaN if some draw is."""
        tails = [(1 - self.level) / 2, (1 + self.level) / 2]
        ends = self.draws.quantile(tails).T.set_axis(["lower", "upper"], axis=1)
        ends.loc[self.draws.isna().any().to_numpy()] = np.nan
        return ends


def cluster_bootstrap(
    statistic: Statistic,
    estimate: pd.Series,
    n_clusters: int,
    *,
    n_boot: int,
    level: float,
    random_state: Seed,
    n_jobs: int | None = None,
    verbose: int = 0,
) -> BootstrapResult:
    """Resample clusters with replacement.

    ``statistic(counts, rng)`` gets how often each cluster was drawn, of shape
    (n_clusters,), and a generator for any further resampling. It returns values in
    the order of ``estimate``, or None if its solver failed.
    """
    check_number(n_boot, "n_boot", 2, integer=True)
    if n_clusters < 2:
        raise ValueError("The bootstrap needs at least two clusters to resample.")
    results = parallel_map(
        partial(_replicate, statistic, n_clusters),
        spawn_seeds(random_state, n_boot),
        n_jobs=n_jobs,
        verbose=verbose,
        description="Bootstrap",
    )
    draws = [values for values in results if values is not None]
    n_failed = n_boot - len(draws)
    if n_failed:
        warn(
            f"{n_failed} of {n_boot} bootstrap replications did not converge and are "
            "left out, so the intervals may be too narrow. Raise max_iter or try "
            "another solver.",
            ConvergenceWarning,
        )
    warn_of_few_draws(len(draws), level)
    table = np.reshape(np.array(draws, dtype=float), (len(draws), len(estimate)))
    return BootstrapResult(
        estimate.copy(), pd.DataFrame(table, columns=estimate.index), n_failed, level
    )


def warn_of_few_draws(n_draws: int, level: float) -> None:
    """Warn if percentiles of ``n_draws`` draws are too narrow to hold ``level``.

    The k-th of B sorted draws has on average a share k / (B + 1) of their law under
    it, and the percentile at q is interpolated at k = 1 + q (B - 1). So the interval
    holds level * (B - 1) / (B + 1), which falls short by 2 level / (B + 1).
    """
    allowed_shortfall = _EXTRA_MISSES * (1 - level)
    needed = math.ceil(round(2 * level / allowed_shortfall - 1, 6))
    if n_draws < needed:
        coverage = level * max(n_draws - 1, 0) / (n_draws + 1)
        warn(
            f"{n_draws} bootstrap draws are too few for {100 * level:g}% intervals, "
            f"whose percentiles then cover only about {coverage:.1%}. Raise n_boot to "
            f"at least {needed}, and to {10 * needed} or more for results to publish.",
            FewObservationsWarning,
        )


def _replicate(statistic: Statistic, n_clusters: int, seed: int) -> np.ndarray | None:
    rng = np.random.default_rng(seed)
    drawn = rng.integers(n_clusters, size=n_clusters)
    return statistic(np.bincount(drawn, minlength=n_clusters), rng)
