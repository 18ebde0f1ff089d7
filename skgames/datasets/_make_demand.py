"""The Monte Carlo designs of Lieber and Wiemann (2022)."""

from collections.abc import Mapping

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from scipy import special

from .._input import Seed, check_names, check_number
from .._parallel import spawn_seeds
from ._bunch import Dataset, as_dataset

_COVARIANCE = [[1.55, -0.25, 0.2], [-0.25, 1.55, 0.2], [0.2, 0.2, 1.55]]
_BETA = {"intercept": 0.0, "w1": 1.0, "w2": 1.0, "w3": -1.0, "prices": -3.0}
_SIGMA = {"intercept": 0.25, "w1": 0.25, "w2": 0.25, "w3": 0.25, "prices": 1.0}
_N_DRAWS = 200


def make_demand(
    n_markets: int = 50,
    n_products: int = 5,
    n_consumers: ArrayLike = 500,
    *,
    random_coefficients: bool = False,
    sigma: Mapping[str, float] | None = None,
    endogeneity: float = 0.1,
    xi_scale: float = 1.0,
    random_state: Seed = 0,
    return_X_y: bool = False,
) -> Dataset:
    """Simulate sales to finitely many consumers, as in Lieber and Wiemann (2022).

    Mean utility is ``w1 + w2 - w3 - 3 * prices + xi``, and the price is
    ``max(endogeneity * xi + e, 0.01)`` for a standard normal cost shock ``e``. The
    38 excluded instruments are polynomials in the characteristics and in six noisy
    signals of ``e``. With the defaults about 13% of sales are zero.

    Parameters
    ----------
    n_markets : int, default=50
        Number of markets.
    n_products : int, default=5
        Number of products in each market.
    n_consumers : int or array-like of shape (n_markets,), default=500
        Number of consumers in each market.
    random_coefficients : bool, default=False
        If True, tastes are normal, and shares average over 200 draws.
    sigma : dict, default=None
        The standard deviations of those tastes, by term. One that is left out is 1 for
        ``"prices"`` and 0.25 for ``"intercept"`` and ``"w1"`` to ``"w3"``. The zeros of
        the paper's Table 2 are matched by 0.25 for the price and 0.5 for the others.
    endogeneity : float, default=0.1
        The loading of the price on the demand shock ``xi``.
    xi_scale : float, default=1.0
        The standard deviation of ``xi``.
    random_state : int, RandomState, Generator or None, default=0
        Seed.
    return_X_y : bool, default=False
        If True, return only ``(data, target)``.

    Returns
    -------
    Bunch or tuple
        ``data`` has ``market_ids``, ``product_ids``, ``consumers``, ``w1`` to ``w3``,
        ``prices`` and the instruments; ``target`` has the units sold. ``params`` is
        the truth, ``shares`` the true shares and ``xi`` the shocks. ``settings`` holds
        the keywords that fit the true model, with the same draws.

    Examples
    --------
    >>> from skgames.datasets import make_demand
    >>> sales = make_demand(random_state=0)
    >>> sales.data.shape, float(sales.params["prices"])
    ((250, 45), -3.0)
    """
    check_number(n_markets, "n_markets", 1, integer=True)
    check_number(n_products, "n_products", 1, integer=True)
    check_number(endogeneity, "endogeneity")
    check_number(xi_scale, "xi_scale", 0)
    consumers = _read_consumers(n_consumers, n_markets)
    spreads = _read_spreads(sigma, random_coefficients)
    rng = np.random.default_rng(spawn_seeds(random_state, 1)[0])
    n_rows = n_markets * n_products

    # Characteristics, shocks and prices.
    w = rng.standard_normal((n_rows, 3)) @ np.linalg.cholesky(_COVARIANCE).T
    xi = xi_scale * rng.standard_normal(n_rows)
    cost = rng.standard_normal(n_rows)
    prices = np.maximum(endogeneity * xi + cost, 0.01)

    # Instruments: polynomials in the characteristics and in signals of the cost.
    z = rng.random((n_rows, 6)) + 0.25 * cost[:, None]
    powers = [z, z**2, z**3, w**2, w**3, z.prod(axis=1), w.prod(axis=1)]
    excluded = np.column_stack([*powers, z * w[:, :1], z * w[:, 1:2]])
    instruments = [f"z{k}" for k in range(excluded.shape[1])]
    settings: dict[str, object] = {
        "market": "market_ids",
        "market_size": "consumers",
        "characteristics": list(_BETA)[1:],
        "endogenous": ["prices"],
        "instruments": instruments,
    }

    # The coefficients of each type of consumer, one type a row.
    params = pd.Series(_BETA)
    tastes = np.array([list(_BETA.values())])
    if random_coefficients:
        draws = rng.standard_normal((_N_DRAWS, len(_SIGMA)))
        tastes = tastes + draws * list(spreads.values())
        params = pd.concat([params, pd.Series(spreads).add_prefix("sigma:")])
        agents = pd.DataFrame(draws).add_prefix("nodes")
        settings |= {
            "random": list(_SIGMA),
            "agents": agents,
            "integration": list(agents),
        }

    # True shares, with the outside good last.
    utility = np.column_stack([np.ones(n_rows), w, prices]) @ tastes.T + xi[:, None]
    utility = np.pad(
        utility.reshape(n_markets, n_products, -1), ((0, 0), (0, 1), (0, 0))
    )
    shares = special.softmax(utility, axis=1).mean(axis=2)

    # Sales are a multinomial sample from them.
    frame = pd.DataFrame(
        np.column_stack([w, prices, excluded]),
        columns=list(_BETA)[1:] + instruments,
    )
    frame.insert(0, "market_ids", np.repeat(np.arange(n_markets), n_products))
    frame.insert(1, "product_ids", np.tile(np.arange(n_products), n_markets))
    frame.insert(2, "consumers", np.repeat(consumers, n_products))
    frame["sales"] = rng.multinomial(consumers, shares)[:, :-1].ravel()
    return as_dataset(
        frame,
        "sales",
        return_X_y,
        params=params,
        shares=pd.Series(shares[:, :-1].ravel(), name="shares"),
        xi=pd.Series(xi, name="xi"),
        settings=settings,
    )


def _read_consumers(n_consumers: ArrayLike, n_markets: int) -> np.ndarray:
    """Return the size of each market."""
    consumers = np.asarray(n_consumers)
    if (
        consumers.shape not in ((), (n_markets,))
        or consumers.dtype.kind not in "iu"
        or (consumers < 1).any()
    ):
        raise ValueError(
            "n_consumers must be a positive integer, or one for each market; got "
            f"{n_consumers!r}."
        )
    return np.broadcast_to(consumers, n_markets)


def _read_spreads(
    sigma: Mapping[str, float] | None, random_coefficients: bool
) -> dict[str, float]:
    """Return the standard deviation of every taste."""
    if sigma is None:
        return _SIGMA
    if not random_coefficients:
        raise ValueError("sigma needs random_coefficients=True.")
    check_names(list(sigma), list(_SIGMA), "sigma", "a term of the model")
    for name, spread in sigma.items():
        check_number(spread, f"sigma[{name!r}]", 0)
    return _SIGMA | dict(sigma)
