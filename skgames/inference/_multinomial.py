"""Simultaneous confidence intervals for the outcome probabilities of many cells."""

import numpy as np
from scipy import special, stats

MULTINOMIAL_METHODS = ("fitzpatrick-scott", "goodman", "clopper-pearson")


def multinomial_region(
    counts: np.ndarray, alpha: float, method: str
) -> tuple[np.ndarray, np.ndarray]:
    """Return a box that holds all probabilities at once with chance ``1 - alpha``.

    ``counts`` and both ends have shape (n_cells, n_outcomes). Cells are independent,
    so Sidak's correction divides ``alpha`` among them. Within a cell:

    - "fitzpatrick-scott": one half-width for all outcomes; asymptotic;
    - "goodman": Bonferroni-corrected score intervals, narrower for rare outcomes;
      asymptotic;
    - "clopper-pearson": Bonferroni-corrected exact intervals, valid at any size.
    """
    n_cells, n_outcomes = counts.shape
    sizes = counts.sum(axis=1, keepdims=True)
    risk = sidak(alpha, n_cells)
    if method == "clopper-pearson":
        return clopper_pearson(counts, sizes, risk / n_outcomes / 2)
    if method == "fitzpatrick-scott":
        half_width = stats.norm.isf(risk / 4) / (2 * np.sqrt(sizes))
        low = counts / sizes - half_width
        high = counts / sizes + half_width
    else:
        from statsmodels.stats import proportion  # slow to import

        # Goodman's intervals are Wilson's at the corrected level. This function takes
        # all cells at once, which multinomial_proportions_confint does not.
        low, high = proportion.proportion_confint(
            counts, np.broadcast_to(sizes, counts.shape), risk / n_outcomes, "wilson"
        )

    # An outcome that never, or always, occurs may have probability zero, or one.
    low = np.where(counts > 0, np.maximum(low, 0.0), 0.0)
    high = np.where(counts < sizes, np.minimum(high, 1.0), 1.0)
    return low, high


def sidak(alpha: float, n_cells: int) -> float:
    """Return the risk that each independent cell may take, for ``alpha`` in all."""
    return float(-np.expm1(np.log1p(-alpha) / n_cells))


def clopper_pearson(
    counts: np.ndarray, sizes: np.ndarray, tail: np.ndarray | float
) -> tuple[np.ndarray, np.ndarray]:
    """Return exact bounds on binomial probabilities; each fails with chance ``tail``.

    A count lies between its binomial quantiles exactly when the probability lies
    between these beta quantiles (Clopper and Pearson, 1934).
    """
    shares = counts / sizes
    rest = sizes - counts
    lower = np.where(counts > 0, special.betaincinv(counts, rest + 1, tail), 0.0)
    upper = np.where(rest > 0, special.betainccinv(counts + 1, rest, tail), 1.0)
    # Older SciPy gives NaN for counts near 1e12, where the normal limit is as good.
    radius = -special.ndtri(tail) * np.sqrt(shares * (1 - shares) / sizes)
    return (
        np.where(np.isnan(lower), shares - radius, lower),
        np.where(np.isnan(upper), shares + radius, upper),
    )
