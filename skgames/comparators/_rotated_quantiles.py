r"""Quantile regressions corrected for selection by a Gaussian copula.

An offer's rank :math:`U` and the probit's error are jointly normal. The offered
quantile :math:`q` is then the quantile :math:`G = P(U \le q \mid \text{selected})` of
the selected outcomes, where :math:`G` differs from row to row. A regression whose check
function is rotated to :math:`G` in each row recovers the offered quantile.

Source: Arellano and Bonhomme (2017).
"""

import numpy as np
from scipy import optimize, special

#: The search for the correlation ends here, on either side of zero.
LARGEST_RHO = 0.98

# The search takes the best of a coarse grid, and then the best of its neighbours.
_COARSE_GRID = np.linspace(-0.9, 0.9, 10)
_FINE_OFFSETS = np.linspace(-0.1, 0.1, 11)
_DECILES = np.arange(1, 10) / 10  # the quantiles whose residuals judge a correlation
_N_NODES = 32  # enough for ranks good to 1e-6 at the largest correlation


def estimate_rho(outcome: np.ndarray, design: np.ndarray, index: np.ndarray) -> float:
    """Return the correlation at which residual signs least depend on the propensity."""
    propensity = special.ndtr(index)

    def imbalance(rho: float) -> float:
        total = 0.0
        for level in _DECILES:
            ranks = selected_ranks(level, index, rho)
            _, is_below = rotated_regression(outcome, design, ranks)
            total += propensity @ (is_below - ranks)
        return abs(total)

    coarse = min(_COARSE_GRID, key=imbalance)
    fine_grid = (coarse + _FINE_OFFSETS).round(2)
    return float(min(fine_grid[np.abs(fine_grid) <= LARGEST_RHO], key=imbalance))


def selected_ranks(level: float, index: np.ndarray, rho: float) -> np.ndarray:
    """Return the share of selected outcomes below the offered quantile ``level``.

    That is ``Phi2(z, index; -rho) / Phi(index)``, where ``Phi(z)`` is the level.
    """
    # Plackett's identity: the derivative of Phi2 by its correlation is its density.
    # Integrate that from independence, in the angle whose sine is the correlation.
    nodes, weights = np.polynomial.legendre.leggauss(_N_NODES)
    last_angle = np.arcsin(-rho)
    angles = last_angle * (nodes[:, None] + 1) / 2

    # In the angle, the density is exp(-exponent) / (2 pi).
    z = special.ndtri(level)
    distance = z**2 + index**2 - 2 * z * index * np.sin(angles)
    exponent = distance / (2 * np.cos(angles) ** 2)
    integrand = np.exp(-exponent - special.log_ndtr(index)) / (2 * np.pi)
    excess = last_angle / 2 * weights @ integrand
    return (level + excess).clip(0, 1)


def rotated_regression(
    outcome: np.ndarray, design: np.ndarray, ranks: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Fit a quantile regression with a level for each row, by its dual program.

    The design must be well scaled. Return the coefficients, and whether each row lies
    below the fit, which is a fraction for rows on it.
    """
    # Minimize y'a over 0 <= a <= 1, with X'a = X'ranks. The multipliers are the slopes.
    spread = outcome.std() or 1.0
    dual = optimize.linprog(
        outcome / spread,
        A_eq=design.T,
        b_eq=design.T @ ranks,
        bounds=(0, 1),
        options={"presolve": False},
    )
    if not dual.success:
        raise RuntimeError(
            "A quantile regression of QuantileSelection failed. Look for extreme "
            "values in y and in the covariates."
        )
    return dual.eqlin.marginals * spread, dual.x
