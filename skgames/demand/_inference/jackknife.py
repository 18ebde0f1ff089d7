"""The jackknife covariance of the empirical-Bayes logit estimate.

The residuals of shrunken mean utilities are too small, so the usual sandwich is too.
Refitting the prior and the posterior without each cluster in turn counts the noise
in the counts and in the prior as well.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from sklearn.exceptions import ConvergenceWarning

from ..._parallel import parallel_map
from ..._warn import Caveat, warn
from ...inference._wald import few_clusters
from .._data.sample import Sample
from .._estimation.empirical_bayes import Posterior, fit_posterior
from .._estimation.fit import Search
from .._model.fixed_effects import Effects, orthonormalise
from .._model.markets import Markets, arrange
from .._model.moments import IVRegression
from .._model.share_model import ShareModel
from .protocol import WaldInference

_MAX_GROUPS = 100
_REFIT_TOL = 1e-5  # far below the spread of the refits


@dataclass(frozen=True)
class Jackknife(WaldInference):
    """Refits without each cluster; beyond 100, the clusters are dealt into groups."""

    sample: Sample
    posterior: Posterior
    two_step: bool
    search: Search
    seed: int
    method = "jackknife Wald"

    def warnings(self) -> Iterator[Caveat]:
        """Say if there are too few clusters."""
        return few_clusters(self.sample.market_clusters.max() + 1)

    def notes(self) -> Iterator[str]:
        """State the prior."""
        yield (
            "The estimate and its standard errors take demand shocks to be normal, and "
            "linear in the first-stage residuals."
        )

    def covariance(self) -> np.ndarray:
        """Return the covariance; infinite where one group alone identifies a term."""
        count = len(self._refits)
        if not count:
            return np.full((self.sample.x.shape[1],) * 2, np.inf)
        n_failed = sum(not converged for _, converged in self._refits)
        if n_failed:
            warn(
                f"{n_failed} of {count} jackknife refits did not converge, so the "
                "standard errors are unreliable. Raise max_iter, and look for a dummy "
                "variable whose rows have sales in one market only.",
                ConvergenceWarning,
            )

        # V = (G - 1) / G * sum_g (b_g - mean) (b_g - mean)'
        estimates = np.array([beta for beta, _ in self._refits])
        spread = estimates - estimates.mean(axis=0)
        covariance = (count - 1) / count * spread.T @ spread
        return np.where(np.isnan(covariance), np.inf, covariance)

    @cached_property
    def _refits(self) -> list[tuple[np.ndarray, bool]]:
        """The costly part, left for first use. Under three groups there is none."""
        groups = self._groups()
        count = groups.max() + 1
        if count < 3:
            return []
        return parallel_map(
            self._refit,
            [groups != group for group in range(count)],
            n_jobs=self.search.n_jobs,
            verbose=self.search.verbose,
            description="Jackknife",
        )

    def _groups(self) -> np.ndarray:
        """Return the group of each row."""
        clusters = self.sample.market_clusters
        count = clusters.max() + 1
        if count <= _MAX_GROUPS:
            return clusters
        # Clusters are ranked by their data, so that their labels play no part.
        rank = np.argsort(np.bincount(clusters, self.posterior.delta))
        groups = np.empty(count, dtype=int)
        groups[rank] = np.random.default_rng(self.seed).permutation(count) % _MAX_GROUPS
        return groups[clusters]

    def _refit(self, keep: np.ndarray) -> tuple[np.ndarray, bool]:
        """Estimate from some rows, and say if that converged; NaN if it cannot be."""
        sample = self.sample
        whole = sample.linear
        beta = np.full(whole.x.shape[1], np.nan)

        # A level left without sales has an effect of minus infinity, and drops out.
        for codes in whole.effects.codes.T:
            keep = keep & (np.bincount(codes, sample.sales * keep)[codes] > 0)
        if not keep.any():
            return beta, True

        # Rebuild the markets and the regression from the rows that are left.
        order, sizes = arrange(sample.markets.codes[keep])
        rows = np.flatnonzero(keep)[order]
        markets = Markets(sizes)
        outside = len(keep) + sample.markets.codes[rows[markets.starts]]
        effects = Effects(whole.effects.codes[rows])
        x = sample.x[rows]
        _, kept = orthonormalise(x, effects)
        if not kept.any():
            return beta, True

        # Fixed coefficients stay so, but a bound would hide the spread of the refits.
        is_fixed = np.equal(*whole.bounds)
        limits = np.where(is_fixed, whole.bounds, [[-np.inf], [np.inf]])[:, kept]
        linear = IVRegression.build(
            x[:, kept], whole.controls[rows], whole.instruments[rows], effects, limits
        )
        if linear.instruments.shape[1] < np.sum(~linear.is_fixed):
            return beta, True

        # Refit the prior and the posterior, from those of the whole sample.
        start = self.posterior
        optimizer = self.search.optimizer
        posterior = fit_posterior(
            ShareModel.logit(markets),
            linear,
            sample.counts[np.concatenate([rows, outside])],
            np.empty(0),
            (start.delta[rows], start.shift[rows], start.variance),
            tol=max(optimizer.tol, _REFIT_TOL),
            max_iter=optimizer.max_iter,
        )
        delta = posterior.delta
        if self.two_step:
            clusters = None if sample.clusters is None else sample.clusters[rows]
            weighted = linear.reweighted(linear.xi(delta, linear.beta(delta)), clusters)
            if weighted is None:
                return beta, True
            linear = weighted
        beta[kept] = linear.to_user @ linear.beta(delta)
        return beta, posterior.converged
