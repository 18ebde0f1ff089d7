"""Simulated selection designs."""

import numpy as np
import pandas as pd
from scipy import stats

from .._input import Seed, check_number, check_option
from .._parallel import spawn_seeds
from ._bunch import Dataset, as_dataset

# By design: the intercepts and slopes on x2 of the two alternatives' log prices.
_DESIGNS = {
    1: ([0.2, 0.1], [0.5, 1.0]),
    2: ([0.2, 0.1], [0.5, 1.0]),
    3: ([0.2, 0.1], [0.3, 0.5]),
    4: ([0.2, 0.1], [0.1, 0.3]),
}


def make_selection(
    n_samples: int = 2000,
    *,
    design: int = 1,
    latent: bool = True,
    excluded: bool = True,
    random_state: Seed = 0,
    return_X_y: bool = False,
) -> Dataset:
    """Simulate one of the four designs in section 5 of Wu and Xin.

    A buyer of type ``t``, -1 or 1, chooses "A" over "B" if ``-log(price_A) + 0.5 * x1
    + 0.1 * t + shock > -log(price_B) + 0.5``, with a standard normal shock. With
    ``e = 0.1 * t + noise``, where the noise is normal with deviation 0.1 for A and 0.2
    for B, an alternative's log price is:

    1. ``a + b * x2 + e``;
    2. ``a + b * x2**2 + e``;
    3. ``exp((a + b * x2) * (e + 1))``;
    4. ``(a + b * x2**2) / (e - 2)``.

    Parameters
    ----------
    n_samples : int, default=2000
        The number of buyers.
    design : {1, 2, 3, 4}, default=1
        The pricing equation.
    latent : bool, default=True
        If False, ``t`` is zero for all and there is no column ``z``.
    excluded : bool, default=True
        If False, there is no ``x1``, the variable that shifts only the choice.
    random_state : int, RandomState, Generator or None, default=0
        Seeds the sample.
    return_X_y : bool, default=False
        If True, return only ``(data, target)``.

    Returns
    -------
    Bunch or tuple
        ``data`` has ``x1`` (0 or 1), ``x2`` (five values from 0 to 1) and the proxy
        ``z``, Poisson with mean one for ``t = 1`` and zero otherwise. ``target`` has
        ``choice`` and its ``price``. ``params`` is the truth, and ``settings`` the
        keywords of ``ContractionSelection`` that fit it. ``offered`` has both prices,
        and ``types`` is 1 where ``t`` is 1 and otherwise 0.

    Examples
    --------
    >>> from skgames.datasets import make_selection
    >>> make_selection(design=3).params.to_dict()
    {'outcome': -1.0, 'A:x1': 0.5, 'B:intercept': 0.6, 'B:type_1': -0.2}
    """
    check_number(n_samples, "n_samples", 1, integer=True)
    check_option(design, "design", list(_DESIGNS))
    rng = np.random.default_rng(spawn_seeds(random_state, 1))

    # The covariates, and the type as the paper codes it: -1 or 1.
    x1 = rng.integers(2, size=n_samples) * excluded
    x2 = rng.integers(5, size=n_samples) / 4
    types = rng.integers(2, size=n_samples) * latent
    t = (2.0 * types - 1) * latent

    # The log prices: the designs differ in how a level and an error combine.
    intercepts, slopes = _DESIGNS[design]
    level = intercepts + np.outer(x2**2 if design in (2, 4) else x2, slopes)
    error = 0.1 * t[:, None] + rng.normal(scale=[0.1, 0.2], size=(n_samples, 2))
    if design == 3:
        log_price = np.exp(level * (error + 1))
    elif design == 4:
        log_price = level / (error - 2)
    else:
        log_price = level + error

    # A binary probit.
    utility = [0.0, 0.5] - log_price
    utility[:, 0] += 0.5 * x1 + 0.1 * t + rng.normal(size=n_samples)

    data = pd.DataFrame({"x1": x1, "x2": x2, "z": rng.poisson(types)})
    params = pd.Series(
        {"outcome": -1.0, "A:x1": 0.5, "B:intercept": 0.6, "B:type_1": -0.2}
    )
    if not latent:
        data = data.drop(columns="z")
        params = params.drop("B:type_1")
        params["B:intercept"] = 0.5
    if not excluded:
        data = data.drop(columns="x1")
        params = params.drop("A:x1")
    offered = pd.DataFrame(np.exp(log_price), columns=["A", "B"])
    settings: dict[str, object] = {
        "cells": ["x2"],
        "link": "probit",
        "outcome_transform": "log",
    }
    if excluded:
        settings |= {"cells": ["x1", "x2"], "utility": {"A": ["x1"]}}
    if latent:
        settings |= {"n_types": 2, "proxy": "z"}
    return _observe(
        data,
        offered,
        utility,
        return_X_y,
        params=params,
        types=types,
        settings=settings,
    )


def make_multinomial_selection(
    n_samples: int = 5000,
    *,
    n_alternatives: int = 4,
    n_cells: int = 10,
    n_covariates: int = 0,
    n_types: int = 1,
    link: str = "logit",
    outside: bool = False,
    random_state: Seed = 0,
    return_X_y: bool = False,
) -> Dataset:
    """Simulate choices among several sellers, whose prices differ by region.

    A price is a level between 1 and 2 that depends on the seller and the region,
    plus skewed noise with deviation 0.25, plus up to 0.5 for the buyer's type.
    Utility is minus the price plus an intercept, a term for the type and a shock.

    Parameters
    ----------
    n_samples : int, default=5000
        The number of buyers.
    n_alternatives : int, default=4
        The number of sellers, called "s00", "s01" and so on.
    n_cells : int, default=10
        The number of regions.
    n_covariates : int, default=0
        The number of standard normal risk scores, ``x0``, ``x1`` and so on. Every
        seller charges for each, at rates of its own.
    n_types : int, default=1
        The number of latent types, which are equally likely.
    link : {"logit", "probit"}, default="logit"
        The shocks, as ``ContractionSelection`` scales them.
    outside : bool, default=False
        Whether buyers may also choose "none", which has no price.
    random_state : int, RandomState, Generator or None, default=0
        Seeds the sample. The truth does not depend on it.
    return_X_y : bool, default=False
        If True, return only ``(data, target)``.

    Returns
    -------
    Bunch or tuple
        ``data`` has ``region``, as text, and any scores. Several types add the count
        ``claims``, Poisson with mean ``0.3 + 3 * type**2``, and two reports ``z1`` and
        ``z2``, each the type with probability 0.7 and otherwise random. ``target`` has
        ``choice`` and its ``price``, ``params`` the truth, ``settings`` the keywords
        of ``ContractionSelection`` that fit it, ``offered`` every price and ``types``
        each buyer's type.

    Examples
    --------
    >>> from skgames.datasets import make_multinomial_selection
    >>> make_multinomial_selection(100, n_alternatives=11).offered.shape
    (100, 11)
    """
    check_number(n_samples, "n_samples", 1, integer=True)
    check_number(n_cells, "n_cells", 1, integer=True)
    check_number(n_types, "n_types", 1, integer=True)
    check_number(
        n_alternatives, "n_alternatives", 1 if outside else 2, 99, integer=True
    )
    check_number(n_covariates, "n_covariates", 0, integer=True)
    check_option(link, "link", ["logit", "probit"])
    rng = np.random.default_rng(spawn_seeds(random_state, 1))
    sellers = [f"s{j:02d}" for j in range(n_alternatives)]
    region = rng.integers(n_cells, size=n_samples)
    types = rng.integers(n_types, size=n_samples)
    rank = np.arange(n_types) / max(n_types - 1, 1)

    # Prices: skewed noise, a level by region, a surcharge by type, and rates on risks.
    level = 1 + stats.qmc.Halton(n_alternatives, seed=0).random(n_cells)
    price = rng.gamma(4.0, 0.125, size=(n_samples, n_alternatives)) - 0.5
    price += level[region] + 0.5 * rank[types, None]
    risks = rng.normal(size=(n_samples, n_covariates))
    angles = np.add.outer(np.arange(n_covariates), 2 * np.arange(n_alternatives))
    price += risks @ (0.15 + 0.1 * np.cos(angles)) / np.sqrt(max(n_covariates, 1))

    # Utilities, of which the outside option's is zero but for its shock.
    position = np.arange(n_alternatives) + outside
    intercepts = 0.3 * np.sin(position) + 1.5 * outside
    tastes = 0.4 * np.outer(rank, position % 2)
    utility = intercepts - price + tastes[types]
    if outside:
        utility = np.column_stack([utility, np.zeros(n_samples)])
    shock = rng.gumbel if link == "logit" else rng.normal
    utility += shock(scale=1.0 if link == "logit" else 0.5**0.5, size=utility.shape)

    # What is observed, and the truth in the estimator's terms.
    regions = np.array([f"r{c:03d}" for c in range(n_cells)], dtype=object)
    scores = {f"x{k}": column for k, column in enumerate(risks.T)}
    data = pd.DataFrame({"region": regions[region], **scores})
    if n_types > 1:
        data["claims"] = rng.poisson(0.3 + 3 * types**2)
        for name in ("z1", "z2"):
            data[name] = np.where(
                rng.random(n_samples) < 0.7,
                types,
                rng.integers(n_types, size=n_samples),
            )
    params = {"outcome": -1.0}
    for j in np.flatnonzero(position):
        params[f"{sellers[j]}:intercept"] = intercepts[j]
        params |= {f"{sellers[j]}:type_{t}": tastes[t, j] for t in range(1, n_types)}
    offered = pd.DataFrame(price, columns=sellers)
    settings: dict[str, object] = {"link": link}
    role = "covariates" if scores and n_types == 1 else "cells"
    settings[role] = ["region", *scores]
    if outside:
        settings["outside"] = "none"
    if n_types > 1:
        settings |= {"n_types": n_types, "proxy": "claims"}
    return _observe(
        data,
        offered,
        utility,
        return_X_y,
        params=pd.Series(params),
        types=types,
        settings=settings,
    )


def _observe(
    data: pd.DataFrame,
    offered: pd.DataFrame,
    utility: np.ndarray,
    return_X_y: bool,
    **truth: object,
) -> Dataset:
    """Keep the best alternative's price; a last column of utility may be outside."""
    best = utility.argmax(axis=1)
    inside = best < offered.shape[1]
    price = np.where(
        inside, offered.to_numpy()[np.arange(len(best)), best * inside], np.nan
    )
    choice = np.array([*offered.columns, "none"], dtype=object)[best]
    frame = data.assign(choice=choice, price=price)
    return as_dataset(
        frame, ["choice", "price"], return_X_y, features=None, offered=offered, **truth
    )
