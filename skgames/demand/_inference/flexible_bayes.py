"""What a flexible-Bayes fit says of its errors, and of how far the prior decides it.

The *strict* estimate takes one Gauss-Newton step under a higher power of the weights,
which leaves less to the prior. If the prior is right, both estimate the same thing, so
their difference gives a Hausman test.
"""

from collections.abc import Iterator

import numpy as np
import pandas as pd
from scipy import stats

from ..._input import list_some
from ..._numerics.groups import reciprocal
from ..._warn import Caveat
from ...exceptions import (
    RejectedModelWarning,
    UndeterminedParameterWarning,
    ZeroShareBiasWarning,
)
from ...inference._wald import few_clusters
from .._data.sample import Sample
from .._estimation.fit import off_zero
from .._estimation.flexible_bayes import FlexibleFit
from .._estimation.solution import Solution
from .._model.count_mixture import CountPosterior
from .flexible_covariance import linearize
from .protocol import WaldInference

_STRICT_POWER = 4  # of the estimate's own weights
_FALSE_ALARM = 0.01  # the level of each test behind a warning
_MATERIAL_GAP = 0.5  # in standard errors; a smaller gap is not worth a warning
_MEASURED_SALES = 5  # with as many, a row's log share is known to within about 0.45
_FEW_MEASURED = 30  # fewer such rows do not show the shape of the demand shocks
_WIDER = 2.25  # the shocks' spread in rows without sales, over that in measured ones
_SOME_ZEROS = 0.03  # a larger share of the rows makes rho's interval too short
_TIGHT_NESTS = 0.7  # and beyond this rho, the other intervals too
_CRITICAL = stats.norm.isf(0.025)


class FlexibleInference(WaldInference):
    """The covariance, the diagnostics and the warnings. The posterior is not kept."""

    def __init__(self, sample: Sample, fit: FlexibleFit) -> None:
        self.sample = sample
        point = fit.solution
        names = sample.names
        estimate = sample.to_user(point.sigma) @ point.theta
        self._endogenous = np.isin(names, sample.specification.endogenous)
        self._matrix = np.full((len(names), len(names)), np.inf)
        columns = ["prior_weight", "strict_estimate", "gap_z"]
        table = pd.DataFrame(np.nan, names, columns)

        # Expand the moments under the estimate's own weights, and under strict ones.
        main = linearize(sample, fit, power=1)
        strict = None if main is None else linearize(sample, fit, power=_STRICT_POWER)
        if main is not None:
            self._matrix = _near_zero_spreads(sample, point, main.covariance)
            table["prior_weight"] = main.prior_weight
        if main is not None and strict is not None:
            gap = strict.step - main.step
            error = np.linalg.norm(strict.influence - main.influence, axis=0)
            table["strict_estimate"] = estimate + gap
            table["gap_z"] = gap * reciprocal(error)
        self.sensitivity = table

        self._caveats = [
            *few_clusters(sample.market_clusters.max() + 1),
            *_sales_warnings(sample, fit.prior.posterior),
            *_spread_warnings(sample, fit),
            *_nest_warnings(sample, point),
            *self._estimate_warnings(estimate),
        ]

    @property
    def method(self) -> str:
        """The name of the confidence set."""
        return "jackknife Wald"

    def covariance(self) -> np.ndarray:
        """Return the covariance of the reported parameters."""
        return self._matrix

    def warnings(self) -> list[Caveat]:
        """Say where the intervals may not cover."""
        return self._caveats

    def diagnostics(self) -> dict[str, object]:
        """Return the prior's weight in the endogenous coefficients."""
        weights = self.sensitivity.loc[self._endogenous, "prior_weight"]
        return weights.add_prefix("Weight of the prior, ").to_dict()

    def notes(self) -> Iterator[str]:
        """Say what the intervals rest on."""
        yield (
            "The flexible-Bayes estimator is this package's own. Its intervals are "
            "checked by simulation, not proved."
        )

    def _estimate_warnings(self, estimate: np.ndarray) -> Iterator[Caveat]:
        """Test the strict estimates: of the endogenous terms, or else of all slopes."""
        table = self.sensitivity
        errors = np.sqrt(np.diag(self._matrix))
        if np.isinf(errors).all():
            yield (
                "The weighted moments do not determine all parameters at this "
                "estimate, or there is only one cluster, so the standard errors are "
                "infinite. Use more data, stronger instruments or fewer parameters.",
                UndeterminedParameterWarning,
            )
        tested = (
            self._endogenous if self._endogenous.any() else table.index != "intercept"
        )
        critical = stats.norm.isf(_FALSE_ALARM / 2 / max(tested.sum(), 1))
        material = (table["strict_estimate"] - estimate).abs() > _MATERIAL_GAP * errors
        moved = tested & material & (table["gap_z"].abs() > critical)
        if moved.any():
            yield (
                f"The estimate of {list_some(table.index[moved].tolist())} moves by "
                "more than chance explains when the rows that are likely to sell "
                "nothing weigh less; see prior_sensitivity_. Either the prior does not "
                "fit those rows or utility is misspecified, and conf_set_ may miss the "
                "truth. Check the functional form and the instruments, and report the "
                "strict estimate too.",
                ZeroShareBiasWarning,
            )


def _near_zero_spreads(
    sample: Sample, point: Solution, covariance: np.ndarray
) -> np.ndarray:
    """Cut the error of a standard deviation to what the interval of its square needs.

    With symmetric nodes shares depend on the square, so the usual error grows without
    bound near zero. The 95% interval still holds the root of the square's interval.
    No error is cut to under its estimate, so a cut one never makes it significant.
    """
    if not sample.specification.symmetric:
        return covariance
    spreads = sample.spreads
    units = sample.sigma_units[sample.spreads]
    positions = len(point.beta) + np.flatnonzero(spreads)
    errors = np.sqrt(np.diag(covariance))[positions]
    sigma = np.abs(point.sigma[spreads]) * units
    expanded_at = np.abs(off_zero(sample.model, point).sigma[spreads]) * units

    # By the delta method, the error of sigma^2 is 2 sigma times that of sigma.
    upper = np.sqrt(sigma**2 + _CRITICAL * 2 * expanded_at * errors)
    factors = np.ones(len(covariance))
    needed = np.maximum(sigma, (upper - sigma) / _CRITICAL)
    factors[positions] = np.minimum(needed * reciprocal(errors), 1)
    return covariance * np.outer(factors, factors)


def _sales_warnings(sample: Sample, posterior: CountPosterior) -> Iterator[Caveat]:
    """Warn of sales that cannot show how far down the demand shocks reach."""
    codes = sample.markets.codes
    sales = sample.sales
    measured = int((sales >= _MEASURED_SALES).sum())
    if measured < min(_FEW_MEASURED, len(sales) / 2):
        yield (
            f"Only {measured} rows sell {_MEASURED_SALES} units or more, so the prior "
            "sets the shape of the demand shocks, and conf_set_ may cover less often "
            "than it says. Add markets, or count more consumers in each.",
            ZeroShareBiasWarning,
        )
    # Among rows that should sell well, a tail that thins out leaves fewer zeros than
    # small counts.
    rates = posterior.predictors[0, : len(codes)] + posterior.mode[codes]
    by_rate = sales[np.argsort(-rates)]
    for count in (measured, measured // 2, measured // 4):
        best = by_rate[:count]
        n_zeros = (best == 0).sum()
        n_small = (best < _MEASURED_SALES).sum()
        if stats.binom.sf(n_zeros - 1, n_small, 0.5) < _FALSE_ALARM:
            yield (
                f"Of the {count} rows that should sell most, {n_zeros} sell nothing, "
                f"and only {n_small - n_zeros} others sell under {_MEASURED_SALES} "
                "units. Such zeros are not sampling error: the data cannot say how low "
                "those demand shocks are, and conf_set_ may miss the truth. Drop the "
                "rows where the product was out of stock or not on offer.",
                RejectedModelWarning,
            )
            return


def _spread_warnings(sample: Sample, fit: FlexibleFit) -> Iterator[Caveat]:
    """Warn if the prior's spread is carried far beyond what the sales show."""
    sales = sample.sales
    groups = np.array([sales == 0, sales >= _MEASURED_SALES])
    if sample.model.nests is not None or groups.sum(axis=1).min() < _FEW_MEASURED:
        return  # in a nest, small products' log odds vary more by construction
    weights = groups * np.exp(fit.log_weights - fit.log_weights.max())
    variances = weights @ fit.prior.posterior.prior_variance[: len(sales)]
    unsold, measured = np.sqrt(variances * reciprocal(weights.sum(axis=1)))
    if unsold > _WIDER * measured:
        yield (
            f"The demand shocks seem {unsold / measured:.1f} times as spread out in "
            "the rows that sell nothing as in those that sell well. The prior has to "
            "extrapolate that, so conf_set_ may cover less often than it says. Report "
            "the strict estimate in prior_sensitivity_ too.",
            ZeroShareBiasWarning,
        )


def _nest_warnings(sample: Sample, point: Solution) -> Iterator[Caveat]:
    """Warn where the log odds are far from linear in the mean utilities."""
    if sample.model.nests is None:
        return
    rho = point.sigma[-1]
    zeros = sample.zero_rate
    if zeros > _SOME_ZEROS:
        which = "every parameter" if rho > _TIGHT_NESTS else "rho"
        yield (
            f"With rho = {rho:.2f} and no sales in {zeros:.0%} of the rows, the "
            f"imputation within nests is rough. The estimate of {which} may be off by "
            "a standard error or more, and its interval may be too short.",
            ZeroShareBiasWarning,
        )
