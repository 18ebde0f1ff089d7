"""Micro moments beside pyblp, on one core: python -m benchmarks.bench_demand_micro.

Both packages start from the same values, take two steps of GMM and compute standard
errors. Each of pyblp's inversions starts from the last one, and its Hessian is not
checked at the end, which are the fastest settings that we found to reach the optimum.
Name "petrin" or "second" to run one problem. pyblp takes minutes on each.
"""

import sys
import warnings
from functools import partial

import numpy as np
import pandas as pd
import pyblp

from benchmarks._timing import cpu_seconds, in_fresh_process, report
from skgames import EZMPECDemand
from skgames.datasets import load_minivans
from skgames.demand import MicroDataset, MicroMoment

OPTIONS = {
    "optimization": pyblp.Optimization("bfgs", {"gtol": 1e-4}),
    "iteration": pyblp.Iteration("squarem", {"atol": 1e-12}),
    "delta_behavior": "last",
    "check_optimality": "gradient",
}
BODIES = ["mi", "sw", "su", "pv"]


def fit(X, y, settings):
    model = EZMPECDemand(**settings).fit(X, y)
    return model.objective_, model.params_.iloc[1], model.std_errors_.iloc[1]


def solve(problem, **options):
    results = problem.solve(**OPTIONS, **options)
    return results.objective.item(), results.beta[1, 0], results.beta_se[1, 0]


def conditional_mean(name, value, dataset, values, given):
    """Write a conditional mean as pyblp takes it: as the ratio of two parts."""
    parts = [
        pyblp.MicroPart(f"{name}: sum", dataset, lambda *a: values(*a) * given(*a)),
        pyblp.MicroPart(f"{name}: count", dataset, given),
    ]
    return pyblp.MicroMoment(
        name,
        value,
        parts,
        lambda v: v[0] / v[1],
        lambda v: [1 / v[1], -v[0] / v[1] ** 2],
    )


def our_petrin():
    data = load_minivans()
    return partial(fit, data.data, data.target, data.settings)


def their_petrin():
    data = load_minivans()
    settings = data.settings
    varying = [*settings["random"][1:], "prices", *BODIES]
    traits = [*settings["demographics"]["prices"], "family", "age", "fs", "mid", "high"]
    columns = settings["characteristics"], varying, settings["supply"].characteristics
    problem = pyblp.Problem(
        [pyblp.Formulation(" + ".join(names)) for names in columns],
        data.frame,
        pyblp.Formulation("0 + " + " + ".join(traits)),
        data.agents,
        costs_type="log",
    )

    # The same starting values, as matrices over the intercept and those columns.
    rows = ["intercept", *varying]
    init = settings["init"]
    sigma = np.diag([init.get(f"sigma:{row}", 0) for row in rows])
    pi = np.array([[init.get(f"pi:{row}:{t}", 0) for t in traits] for row in rows])

    def of_consumer(name):
        k = traits.index(name)
        return lambda t, p, a: np.tile(a.demographics[:, [k]], 1 + p.size)

    def of_product(name):
        k = rows.index(name)
        return lambda t, p, a: np.tile(np.append(0, p.X2[:, k]), (a.size, 1))

    (survey,) = settings["micro_data"]
    dataset = pyblp.MicroDataset(
        "survey", survey.n_observations, lambda t, p, a: np.ones((a.size, 1 + p.size))
    )
    functions = [(of_consumer(t), of_product(b)) for b in BODIES for t in ("age", "fs")]
    functions += [(of_product("intercept"), of_consumer(g)) for g in ("mid", "high")]
    moments = [
        conditional_mean(moment.name, moment.value, dataset, *pair)
        for moment, pair in zip(survey.moments, functions, strict=True)
    ]
    clustered = {"W_type": "clustered", "se_type": "clustered"}
    return partial(
        solve, problem, sigma=sigma, pi=pi, micro_moments=moments, **clustered
    )


def second_choice_data(n_markets=20, n_products=40, n_agents=300, seed=0):
    """Simulate markets, with the exact means of a survey that asks second choices."""
    rng = np.random.default_rng(seed)
    x, z, cost, xi = rng.normal(size=(4, n_markets, n_products, 1))
    prices = 3 + 0.5 * cost + 0.1 * xi
    nodes0, nodes1, income = rng.normal(size=(3, n_markets, 1, n_agents))
    utility = -2 + x * (1 + 0.8 * nodes0) + z * 0.6 * nodes1 + 0.3 * xi
    odds = np.exp(utility + prices * (-1 + 0.2 * income))
    first = odds / (1 + odds.sum(axis=1, keepdims=True))

    # A buyer of j would turn to k with the chance P_k / (1 - P_j).
    def with_second(column):
        others = (first * column).sum(axis=1, keepdims=True) - first * column
        return column * others / (1 - first)

    values = [income * prices, with_second(x), with_second(z)]
    means = [(first * value).sum() / first.sum() for value in values]
    products = {"x": x, "z": z, "prices": prices, "shares": first.mean(axis=2)}
    products |= {"demand_instruments0": cost, "demand_instruments1": cost * x}
    products = pd.DataFrame({name: v.ravel() for name, v in products.items()})
    products["market_ids"] = np.repeat(np.arange(n_markets), n_products)
    agents = {"nodes0": nodes0, "nodes1": nodes1, "income": income}
    agents = pd.DataFrame({name: v.ravel() for name, v in agents.items()})
    agents["market_ids"] = np.repeat(np.arange(n_markets), n_agents)
    return products, agents.assign(weights=1 / n_agents), means


def our_second_choices(**size):
    products, agents, means = second_choice_data(**size)
    functions = {
        "income x price": lambda c, first, second: c["income"] * first["prices"],
        "x of both": lambda c, first, second: first["x"] * second["x"],
        "z of both": lambda c, first, second: first["z"] * second["z"],
    }
    moments = list(map(MicroMoment, functions, means, functions.values()))
    settings = {
        "market": "market_ids",
        "characteristics": ["prices", "x", "z"],
        "endogenous": ["prices"],
        "instruments": ["demand_instruments0", "demand_instruments1"],
        "random": ["x", "z"],
        "demographics": {"prices": ["income"]},
        "agents": agents,
        "integration": ["nodes0", "nodes1"],
        "micro_data": [MicroDataset(2000, moments, second_choices=True)],
        "share_bounds": "exact",
        "gmm_steps": 2,
        "init": {"sigma:x": 0.5, "sigma:z": 0.5, "pi:prices:income": 0.1},
    }
    return partial(fit, products, products["shares"], settings)


def their_second_choices(**size):
    products, agents, means = second_choice_data(**size)
    formulas = ["1 + prices + x + z", "0 + x + z + prices"]
    problem = pyblp.Problem(
        list(map(pyblp.Formulation, formulas)),
        products,
        pyblp.Formulation("0 + income"),
        agents,
    )

    def ones(t, p, a):
        return np.ones((a.size, p.size, 1 + p.size))

    def income_by_price(t, p, a):
        return np.outer(a.demographics, p.X2[:, 2])[:, :, None] * ones(t, p, a)

    def of_both(k, t, p, a):
        return np.outer(p.X2[:, k], np.append(0, p.X2[:, k])) * ones(t, p, a)

    dataset = pyblp.MicroDataset("survey", 2000, ones)
    functions = [income_by_price, partial(of_both, 0), partial(of_both, 1)]
    moments = [
        pyblp.MicroMoment(f"mean {k}", mean, pyblp.MicroPart(f"part {k}", dataset, f))
        for k, (mean, f) in enumerate(zip(means, functions, strict=True))
    ]
    start = {"sigma": np.diag([0.5, 0.5, 0]), "pi": np.c_[[0, 0, 0.1]]}
    return partial(solve, problem, micro_moments=moments, **start)


PROBLEMS = {
    "petrin": ("Petrin's full model", our_petrin, their_petrin),
    "second": ("Second choices", our_second_choices, their_second_choices),
}


def time_ours(name):
    warnings.simplefilter("ignore")
    return cpu_seconds(PROBLEMS[name][1]())


def main(names):
    pyblp.options.verbose = False
    warnings.filterwarnings("ignore", module="pyblp")
    for name in names or PROBLEMS:
        label, _, theirs = PROBLEMS[name]
        (our_time, our_optimum), megabytes = in_fresh_process(time_ours, name)
        report(f"{label}: skgames", our_time, "s")
        report(f"{label}: skgames, memory", megabytes, "MB", under=2000)
        their_time, their_optimum = cpu_seconds(theirs(), repeat=1)
        report(f"{label}: pyblp {pyblp.__version__}", their_time, "s")
        report(f"{label}: speed-up", their_time / our_time, "x", over=30)
        print("  objective, a coefficient and its error:", our_optimum, their_optimum)
        np.testing.assert_allclose(our_optimum, their_optimum, rtol=1e-4)


if __name__ == "__main__":
    main(sys.argv[1:])
