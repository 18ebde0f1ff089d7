"""Micro moments and a lognormal price coefficient, simulated without the package.

Each market has eight products and ten equally common incomes. Utility is ``x (1 + 0.7
nu) + xi`` less the price times ``exp(0.2 - 0.3 log income)``, with a skewed ``x`` and
an endogenous price. Shares are integrated on 41 nodes. The survey draws buyers, each
with a normal taste and extreme-value shocks, and records their two best choices.
"""

import numpy as np
import pandas as pd

from skgames import EZMPECDemand
from skgames.demand import MicroDataset, MicroMoment

from ._study import Row, Study, mean, rmse

TRUTH = pd.Series({"log:price": 0.2, "pi:price:income": -0.3, "sigma:x": 0.7})
N_PRODUCTS = 8
N_INCOMES = 10


def simulate(n_markets, n_surveyed, seed):
    rng = np.random.default_rng(seed)
    x = rng.gamma(4, 0.4, (n_markets, N_PRODUCTS)) - 1.6
    cost, xi = rng.normal(0, 0.4, (2, n_markets, N_PRODUCTS))
    price = np.exp(0.8 + 0.5 * cost + 0.2 * xi)
    income = rng.normal(rng.normal(0, 0.3, (n_markets, 1)), 0.6, (n_markets, N_INCOMES))
    slope = -np.exp(TRUTH["log:price"] + TRUTH["pi:price:income"] * income)

    # Utility by market, income and product, and then the shares.
    utility = (x + xi)[:, None] + slope[:, :, None] * price[:, None]
    nodes, weights = np.polynomial.hermite_e.hermegauss(41)
    tastes = TRUTH["sigma:x"] * x[:, None, :, None] * nodes
    odds = np.exp(utility[..., None] + tastes)
    chances = odds / (1 + odds.sum(axis=2, keepdims=True))
    shares = chances.mean(axis=1) @ weights / weights.sum()

    # Draw many consumers, and keep the first who buy.
    n = 10 * n_surveyed
    t = rng.integers(n_markets, size=n)
    i = rng.integers(N_INCOMES, size=n)
    own = utility[t, i] + TRUTH["sigma:x"] * x[t] * rng.normal(size=(n, 1))
    ranks = np.argsort(-np.c_[own, np.zeros(n)] - rng.gumbel(size=(n, N_PRODUCTS + 1)))
    buyers = np.flatnonzero(ranks[:, 0] < N_PRODUCTS)[:n_surveyed]
    t, i, first, second = t[buyers], i[buyers], ranks[buyers, 0], ranks[buyers, 1]
    stays = second < N_PRODUCTS
    moments = [
        MicroMoment("income", income[t, i].mean(), lambda c, j, k: c["income"]),
        MicroMoment(
            "x of both",
            np.mean(x[t, first][stays] * x[t[stays], second[stays]]),
            lambda c, j, k: j["x"] * k["x"],
            given=lambda c, j, k: ~k.is_outside,
        ),
    ]
    survey = MicroDataset(len(buyers), moments, second_choices=True)

    columns = {"market": np.indices(x.shape)[0], "x": x, "price": price, "cost": cost}
    columns |= {"x2": x**2, "cost_x": cost * x, "rivals": x.sum(1)[:, None] - x}
    columns["cost_income"] = cost * income.mean(axis=1, keepdims=True)
    X = pd.DataFrame({name: values.ravel() for name, values in columns.items()})
    markets = np.repeat(np.arange(n_markets), N_INCOMES)
    agents = pd.DataFrame({"market": markets, "income": income.ravel()})
    return X, shares.ravel(), agents, survey


def run(design, seed):
    X, shares, agents, survey = simulate(design["markets"], design["surveyed"], seed)
    model = EZMPECDemand(
        market="market",
        characteristics=["x", "price"],
        endogenous=["price"],
        instruments=["cost", "x2", "cost_x", "rivals", "cost_income"],
        random=["x"],
        lognormal=["price"],
        demographics={"price": ["income"]},
        agents=agents,
        micro_data=[survey],
        share_bounds="exact",
        n_starts=1,
    ).fit(X, shares)
    errors = model.params_[TRUTH.index] - TRUTH
    lower, upper = model.conf_set_.intervals.loc[TRUTH.index].T.to_numpy()
    covered = (lower <= TRUTH) & (upper >= TRUTH)
    return {
        "converged": model.converged_,
        **errors.add_prefix("error "),
        **covered.add_prefix("covered "),
    }


def rows(design, samples):
    yield Row("converged", mean(samples["converged"]))
    for name in TRUTH.index:
        yield Row(f"{name}: bias", mean(samples[f"error {name}"]))
        yield Row(f"{name}: RMSE", rmse(samples[f"error {name}"]))
        yield Row(f"{name}: coverage", mean(samples[f"covered {name}"]))


SMALL = {"40 markets, 1,000 buyers": {"markets": 40, "surveyed": 1000}}
LARGE = {"400 markets, 10,000 buyers": {"markets": 400, "surveyed": 10_000}}
STUDIES = [
    Study("surveys", "Micro moments with second choices", SMALL, 200, run, rows),
    Study("large-surveys", "The same, with ten times the data", LARGE, 20, run, rows),
]
