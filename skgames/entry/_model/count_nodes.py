r"""Quadrature over the market shock, for the chance of one number of entrants.

Among many firms, the number of entrants all but reveals the shock. The integrand is
then a narrow peak, which needs a fine trapezoid rule, but only a dozen of its nodes.
They are found from Chernoff's bound on a sum of J coins whose mean chance is p,

.. math:: P(C \ge n) \le \exp(-J \, KL(n / J, p)) \quad \text{if } p < n / J ,

and its mirror image. A node is dropped if the bound, times its weight, is negligible
beside the largest such product in its market.

Source: Hoeffding (1963), Theorem 1.
"""

from typing import NamedTuple

import numpy as np
from scipy import special

from ..._numerics.tolerances import TINY
from .market_shock import MarketShock, shock_density, shock_quantile
from .shock_chances import shock_chances

# A node is dropped if its bound is under exp(-_DIGITS) times its market's largest.
_DIGITS = 13.0
# The step is set for a relative error of exp(-_STEP_DIGITS) on the narrowest peak that
# a batch could have. Most peaks are wider, and their error is far smaller.
_STEP_DIGITS = 10.0
# The nodes span this many shocks either way, which leaves room for an outlying market.
_HALF_WIDTH = {"logit": 20.0, "probit": 7.5}
# The mean chance is computed at shifts of payoffs this far apart, and interpolated.
_KNOT_SPACING = {"logit": 7.0, "probit": 4.0}
# Where none or all enter, the integrand has an edge that is sharper than its
# information says. Adding this to the information resolves it.
_EDGE = {"logit": 1.0, "probit": 3.0}


class Nodes(NamedTuple):
    """Pairs of a market and a value of its shock, sorted by market."""

    market: np.ndarray
    omega: np.ndarray
    weights: np.ndarray

    @classmethod
    def everywhere(cls, shock: MarketShock, n_markets: int) -> "Nodes":
        """Give each market all the nodes of one rule."""
        market = np.repeat(np.arange(n_markets), len(shock.nodes))
        omega = np.tile(shock.nodes, n_markets)
        return cls(market, omega, np.tile(shock.weights, n_markets))

    def total(self, values: np.ndarray) -> np.ndarray:
        """Add up the last axis of ``values`` by market, with the weights."""
        if self.market[-1] + 1 == len(self.market):  # one node each, which is quicker
            return values * self.weights
        starts = np.flatnonzero(np.diff(self.market, prepend=-1))
        return np.add.reduceat(values * self.weights, starts, axis=-1)


def nodes_that_matter(
    link: str,
    sigma: float,
    among_n: np.ndarray,
    among_more: np.ndarray,
    present: np.ndarray,
    n_entrants: np.ndarray,
) -> Nodes:
    """Return the nodes for the chance of ``n_entrants`` in each market of a batch.

    ``among_n`` and ``among_more`` are the firms' payoffs among that many entrants and
    among one more, of shape (n_places, n_markets).
    """
    sizes = present.sum(axis=0)
    step = _step(link, sigma, sizes, n_entrants)
    n_steps = np.ceil(_HALF_WIDTH[link] / step)
    omega = step * np.arange(-n_steps, n_steps + 1)
    density = shock_density(link, omega)
    weights = density / density.sum()

    # Exactly n enter only if at least n profit among n, and at most n among more.
    n = n_entrants[:, None]
    rest = sizes[:, None] - n
    share = n / sizes[:, None]
    best_fit = special.xlogy(n, share) + special.xlogy(rest, 1 - share)
    log_bound = np.tile(np.log(weights), (len(sizes), 1))
    for payoffs, side in ((among_n, 1), (among_more, -1)):
        mean = shock_chances(link, _mean_payoff(link, payoffs, present, sigma * omega))
        fit = n * np.log(mean.enter + TINY) + rest * np.log(mean.stay_out + TINY)
        log_bound -= (side * (share - mean.enter) > 0) * (best_fit - fit)  # J KL

    least = log_bound.max(axis=1, keepdims=True) - _DIGITS
    market, node = np.nonzero(log_bound > least)
    return Nodes(market, omega[node], weights[node])


def _step(link: str, sigma: float, sizes: np.ndarray, n_entrants: np.ndarray) -> float:
    """Return a step in the shock that resolves the narrowest peak of a batch."""
    # J like coins have the information J f^2 / (p (1 - p)) about a shift of payoffs.
    share = (n_entrants + 1) / (sizes + 2)
    density = shock_density(link, shock_quantile(link, share))
    information = (sizes * density**2 / (share * (1 - share))).max() + _EDGE[link]

    # The trapezoid rule errs by exp(-2 pi^2 / (step^2 precision)) on a normal peak.
    # The logistic density's poles limit the step about as a precision of 1.5 would.
    precision = (1.5 if link == "logit" else 1.0) + sigma**2 * information
    return float(np.pi * np.sqrt(2 / (_STEP_DIGITS * precision)))


def _mean_payoff(
    link: str, payoffs: np.ndarray, present: np.ndarray, shifts: np.ndarray
) -> np.ndarray:
    """Return the payoff that gives the firms' mean chance: (n_markets, n_shifts).

    It is nearly linear in the shift, so a few knots serve.
    """
    spacing = _KNOT_SPACING[link]
    n_steps = max(np.ceil(abs(shifts).max() / spacing), 1)
    knots = spacing * np.arange(-n_steps, n_steps + 1)
    chances = shock_chances(link, payoffs + knots[:, None, None])
    shares = present / present.sum(axis=0)
    enter = np.einsum("kjm,jm->mk", chances.enter, shares)
    stay_out = np.einsum("kjm,jm->mk", chances.stay_out, shares)

    # Invert the smaller tail, which has kept its digits.
    smaller = np.maximum(np.minimum(enter, stay_out), TINY)
    at_knots = np.sign(stay_out - enter) * shock_quantile(link, smaller)
    hats = np.maximum(1 - abs(shifts - knots[:, None]) / spacing, 0.0)
    return at_knots @ hats
