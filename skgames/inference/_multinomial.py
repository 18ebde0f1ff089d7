"""Simultaneous confidence intervals for the outcome probabilities of many cells."""

import numpy as np
from scipy import stats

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
    from statsmodels.stats import proportion  # slow to import

    n_cells, n_outcomes = counts.shape
    sizes = counts.sum(axis=1, keepdims=True)
    risk = -np.expm1(np.log1p(-alpha) / n_cells)
    if method == "fitzpatrick-scott":
        half_width = stats.norm.isf(risk / 4) / (2 * np.sqrt(sizes))
        low, high = counts / sizes - half_width, counts / sizes + half_width
    else:
        # Goodman's intervals are Wilson's at the corrected level. This function takes
        # all cells at once, which multinomial_proportions_confint does not.
        low, high = proportion.proportion_confint(
            counts,
            np.broadcast_to(sizes, counts.shape),
            alpha=risk / n_outcomes,
            method={"goodman": "wilson", "clopper-pearson": "beta"}[method],
        )
    low = np.where(counts > 0, np.maximum(low, 0.0), 0.0)
    return low, np.where(counts < sizes, np.minimum(high, 1.0), 1.0)
