"""Markets with consumers of their own, in the columns that pyblp reads too."""

import numpy as np
import pandas as pd
import pyblp

from tests.demand.simulator import choice_probabilities

pyblp.options.verbose = False

INSTRUMENTS = [f"demand_instruments{k}" for k in range(6)]
SETTINGS = {
    "market": "market_ids",
    "product": "product_ids",
    "characteristics": ["prices", "x"],
    "endogenous": ["prices"],
    "instruments": INSTRUMENTS,
    "share_bounds": "exact",
}


def rich_markets(own_utility, n_markets=20, n_agents=20, rho=0.0, seed=0):
    """Return products with their shares, agents, and each market's choices.

    ``own_utility(products, agents)`` is all of utility but ``1 + x + xi``.
    """
    rng = np.random.default_rng(seed)
    products, agents, choices = [], [], []
    for t in range(n_markets):
        size = rng.integers(4, 8)
        x, cost, xi, place = rng.normal(0, [[1], [0.5], [0.2], [1]], (4, size))
        mean_income = rng.normal(0, 0.5)
        p = pd.DataFrame({"market_ids": t, "product_ids": np.arange(size), "x": x})
        p = p.assign(prices=3 + cost + 0.3 * xi, cost=cost, place=place)
        p = p.assign(firm_ids=np.arange(size) % 3, group=np.arange(size) % 2)
        siblings = p.groupby("group")["x"].transform("sum") - x
        instruments = cost, cost**2, x**2, cost * mean_income, siblings, place**2
        p[INSTRUMENTS] = np.column_stack(instruments)
        a = pd.DataFrame(
            rng.normal(size=(n_agents, 3)), columns=["nodes0", "home", "z"]
        )
        a = a.assign(market_ids=t, weights=1 / n_agents, income=a["z"] + mean_income)
        utility = (1 + x + xi)[:, None] + own_utility(p, a)
        choices.append(choice_probabilities(utility, p["group"].to_numpy(), rho))
        products.append(p.assign(shares=choices[-1].mean(axis=1)))
        agents.append(a)
    return (
        pd.concat(products, ignore_index=True),
        pd.concat(agents, ignore_index=True),
        choices,
    )


def solve(problem, **options):
    """Run pyblp to a tight optimum."""
    options.setdefault("optimization", pyblp.Optimization("bfgs", {"gtol": 1e-6}))
    return problem.solve(check_optimality="gradient", delta_behavior="last", **options)


def evaluate(problem, **options):
    """Return pyblp's results at the given parameters, after one step."""
    stay = pyblp.Optimization("return")
    return solve(problem, optimization=stay, method="1s", **options)
