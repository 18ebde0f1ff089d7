"""Small random models of shares, and finite differences."""

from dataclasses import replace

import numpy as np

from skgames.demand._model.consumers import Lognormal
from skgames.demand._model.markets import Markets
from skgames.demand._model.share_model import ShareModel

SIZES = np.array([1, 2, 2, 3, 3, 3, 5, 13])
# The terms of random coefficients, the levels of nests, the sum of the weights, and any
# special kind of term.
SMOOTH_KINDS = [(0, 0, 1), (3, 0, 1), (2, 0, 0.4), (0, 1, 1), (2, 1, 0.4)]
KINDS = [
    *SMOOTH_KINDS,
    (0, 2, 1),
    (2, 2, 0.4),
    (3, 0, 1, "lognormal"),
    (3, 1, 1, "lognormal"),
    (2, 0, 0.4, "pairs"),
    (3, 2, 1, "lognormal pairs"),
]


def random_model(rng, n_terms, nested=0, mass=1.0, special=""):
    """``mass`` is the sum of the weights, which importance weights leave under one.

    The first two terms may be a lognormal coefficient, and the last may have data by
    consumer and product.
    """
    markets = Markets(SIZES)
    nests = rng.integers(2, size=markets.n_rows) if nested else None
    subnests = 2 * nests + rng.integers(2, size=len(nests)) if nested > 1 else None
    if not n_terms:
        return replace(ShareModel.logit(markets), nests=nests, subnests=subnests)
    x = rng.normal(size=(markets.n_rows, n_terms))
    traits = rng.normal(size=(len(SIZES), 6, n_terms))
    weights = mass * rng.dirichlet(np.ones(6), len(SIZES))
    extra = {}
    if "lognormal" in special:
        x[:, 1] = x[:, 0]
        traits[:, :, 0] = 1
        traits[:, :, 1] /= 2
        extra["lognormal"] = (Lognormal(np.array([0, 1]), -1.0),)
    if "pairs" in special:
        extra["pair_data"] = {n_terms - 1: rng.normal(size=(markets.n_rows, 6))}
    return ShareModel(markets, x, traits, weights, nests, subnests, **extra)


def utilities(model, delta, sigma, market):
    """Write out one market's utilities, of shape (n_products, n_agents)."""
    rows = np.flatnonzero(model.markets.codes == market)
    traits = model.traits[market]
    utility = np.tile(delta[rows, None], (1, len(traits)))
    if model.lognormal:
        utility -= np.outer(model.x[rows, 0], np.exp(traits[:, :2] @ sigma[:2]))
    for p in range(2 * bool(model.lognormal), model.n_terms):
        trait = model.pair_data[p][rows] if p in model.pair_data else traits[:, p]
        utility += sigma[p] * model.x[rows, p, None] * trait
    return utility


def probabilities(model, delta, sigma, market, without=None):
    """Return one market's choice probabilities, the outside good's last, by loops.

    ``without`` is an alternative that is not on offer.
    """
    rows = np.flatnonzero(model.markets.codes == market)
    utility = utilities(model, delta, sigma, market)
    rho = sigma[model.n_terms :]
    codes = [level[rows] for level in model.nest_codes]
    outer, inner = (rho[0], rho[-1]) if codes else (0, 0)
    nests, subnests = (codes[0], codes[-1]) if codes else (0 * rows, 0 * rows)
    e = np.exp(utility / (1 - inner))
    is_offered = np.arange(len(rows) + 1) != without
    e[~is_offered[:-1]] = 0
    chances = np.zeros((len(rows) + 1, e.shape[1]))
    chances[-1] = is_offered[-1]
    power = (1 - inner) / (1 - outer)
    for j in np.flatnonzero(is_offered[:-1]):
        low = e[subnests == subnests[j]].sum(axis=0)
        siblings = set(subnests[nests == nests[j]])
        high = sum(e[subnests == h].sum(axis=0) ** power for h in siblings)
        chances[j] = e[j] / low * low**power / high * high ** (1 - outer)
    return chances / chances.sum(axis=0)


def random_sigma(rng, model, scale=1.0):
    rho = rng.uniform(0.2, 0.8, model.n_sigma - model.n_terms)
    return np.append(rng.normal(0, scale, model.n_terms), rho)


def differences(function, x, step=1e-6):
    steps = step * np.eye(len(x))
    return np.stack(
        [(function(x + h) - function(x - h)) / (2 * step) for h in steps], axis=-1
    )
