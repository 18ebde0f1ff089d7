"""Four models beside pyblp, on one core: python -m benchmarks.bench_demand_pyblp.

Both packages start from the same values and must reach the same optimum. pyblp gets
the fastest settings that we found to do so: each inversion starts from the last one and
stops at 1e-12, by Newton's method where there are nests, and the Hessian is not checked
at the end.
"""

import sys
import warnings
from functools import partial

import numpy as np
import pyblp

from benchmarks._timing import cpu_seconds, report
from skgames import EZMPECDemand
from skgames.datasets import load_automobiles, load_cereal
from skgames.demand import Supply

CEREAL = ["intercept", "prices", "sugar", "mushy"]
DEMOGRAPHICS = ["income", "income_squared", "age", "child"]
# The starting values of Nevo (2000), as in pyblp's tutorial. A zero is held at zero.
SIGMA = [0.3302, 2.4526, 0.0163, 0.2441]
PI = [
    [5.4819, 0, 0.2037, 0],
    [15.8935, -1.2, 0, 2.6342],
    [-0.2506, 0, 0.0511, 0],
    [1.2650, 0, -0.8091, 0],
]
CARS = ["intercept", "hpwt", "air", "mpd", "space"]
COSTS = ["log_hpwt", "air", "log_mpg", "log_space", "trend"]
# The estimates of Berry, Levinsohn and Pakes (1995), as in pyblp's tutorial.
CAR_SIGMA, CAR_PI = [3.612, 4.628, 1.818, 1.050, 2.056], -43.501

TURN, TOTAL = 3, 60  # the seconds of our fits in each turn, and of pyblp's in all
SQUAREM = pyblp.Iteration("squarem", {"atol": 1e-12})
NEWTON = pyblp.Iteration("hybr", {"xtol": 1e-12}, compute_jacobian=True)
BFGS = pyblp.Optimization("bfgs", {"gtol": 1e-5})
BOUNDED = pyblp.Optimization("l-bfgs-b", {"gtol": 1e-5, "ftol": 0})


def ours(X, y, instruments, random, sigma, agents, init=(), **settings):
    model = EZMPECDemand(
        market="market_ids",
        endogenous=["prices"],
        instruments=instruments,
        random=random,
        agents=agents,
        integration=[f"nodes{k}" for k in range(len(random))],
        share_bounds="exact",
        init={f"sigma:{n}": s for n, s in zip(random, sigma, strict=True)} | dict(init),
        **settings,
    ).fit(X, y)
    return model.objective_, model.params_.iloc[0], model.std_errors_.iloc[0]


def theirs(formulas, products, agents, sigma, traits=None, costs="linear", **options):
    formulas = [
        f if isinstance(f, pyblp.Formulation) else pyblp.Formulation(f)
        for f in formulas
    ]
    traits = traits and pyblp.Formulation(traits)
    problem = pyblp.Problem(formulas, products, traits, agents, costs_type=costs)
    options = {"iteration": SQUAREM, "optimization": BFGS} | options
    found = problem.solve(
        np.diag(sigma),
        method="1s",
        delta_behavior="last",
        check_optimality="gradient",
        **options,
    )
    return found.objective.item(), found.beta[0, 0], found.beta_se[0, 0]


def nevo():
    data, shifts, init = load_cereal(), {name: [] for name in CEREAL}, {}
    for row, column in np.argwhere(PI):
        shifts[CEREAL[row]].append(DEMOGRAPHICS[column])
        init[f"pi:{CEREAL[row]}:{DEMOGRAPHICS[column]}"] = PI[row][column]
    settings = {
        "characteristics": ["prices"],
        "absorb": "product_ids",
        "demographics": shifts,
    }
    linear = pyblp.Formulation("0 + prices", absorb="C(product_ids)")
    formulas = [linear, "1 + prices + sugar + mushy"]
    traits = "0 + " + " + ".join(DEMOGRAPHICS)
    return (
        partial(
            ours,
            data.data,
            data.target,
            data.instruments,
            CEREAL,
            SIGMA,
            data.agents,
            init,
            **settings,
        ),
        partial(
            theirs, formulas, data.frame, data.agents, SIGMA, traits, pi=np.array(PI)
        ),
    )


def cars():
    data, sigma = load_automobiles(), [2.0, 2.0, 1.0]
    agents = data.agents.rename(columns={"importance_weights": "weights"})
    agents["weights"] /= agents.groupby("market_ids")["weights"].transform("sum")
    random = ["intercept", "hpwt", "space"]
    settings = {"characteristics": ["prices", *CARS[1:]]}
    formulas = ["1 + prices + hpwt + air + mpd + space", "1 + hpwt + space"]
    return (
        partial(
            ours,
            data.data,
            data.target,
            data.instruments,
            random,
            sigma,
            agents,
            **settings,
        ),
        partial(theirs, formulas, data.frame, agents, sigma),
    )


def cars_with_supply():
    data = load_automobiles()
    X = data.frame.join(np.log(data.frame[["hpwt", "mpg", "space"]]).add_prefix("log_"))
    agents = data.agents.assign(poverty=1 / data.agents["income"])
    settings = {
        "characteristics": CARS[1:],
        "demographics": {"prices": ["poverty"]},
        "supply": Supply(
            "firm_ids",
            characteristics=COSTS,
            instruments=data.supply_instruments,
            log=True,
            min_cost=0.001,
        ),
        "init": {"pi:prices:poverty": CAR_PI},
    }
    linear = " + ".join(CARS[1:])
    options = {"pi": np.c_[[0] * 5 + [CAR_PI]], "costs_bounds": (0.001, None)}
    options["optimization"] = BOUNDED  # unbounded, it goes to another local optimum
    formulas = [linear, f"{linear} + prices", " + ".join(COSTS)]
    renamed = agents.rename(columns={"importance_weights": "weights"})
    return (
        partial(
            ours, X, data.target, data.instruments, CARS, CAR_SIGMA, agents, **settings
        ),
        partial(
            theirs,
            formulas,
            X,
            renamed,
            [*CAR_SIGMA, 0],
            "0 + poverty",
            "log",
            **options,
        ),
    )


def nested():
    data = load_cereal()
    X = data.frame.assign(nesting_ids=data.frame["mushy"])
    X["demand_instruments20"] = X.groupby(["market_ids", "mushy"])["prices"].transform(
        "size"
    )
    instruments = [*data.instruments, "demand_instruments20"]
    agents = data.agents.assign(nodes0=data.agents["nodes1"])
    settings = {"characteristics": ["prices"], "fit_intercept": False, "nests": "mushy"}
    return (
        partial(
            ours,
            X,
            data.target,
            instruments,
            ["prices"],
            [1.0],
            agents,
            {"rho": 0.7},
            **settings,
        ),
        partial(
            theirs,
            ["0 + prices"] * 2,
            X,
            agents,
            [1.0],
            rho=0.7,
            iteration=NEWTON,
            optimization=BOUNDED,
        ),
    )


MODELS = {
    "nevo": ("Nevo's full model", nevo),
    "cars": ("Automobiles, demand", cars),
    "supply": ("Automobiles, with supply", cars_with_supply),
    "nested": ("Random-coefficients nested logit", nested),
}


def in_turns(fit, solve):
    """Return the mean time and the result of each, so that both meet the same load."""
    repeat = max(round(TURN / cpu_seconds(fit)[0]), 1)
    ours, theirs = [cpu_seconds(fit, 1) for _ in range(repeat)], []
    while sum(seconds for seconds, _ in theirs) < TOTAL:
        theirs.append(cpu_seconds(solve, 1))
        ours += [cpu_seconds(fit, 1) for _ in range(repeat)]
    return [(np.mean([s for s, _ in runs]), runs[-1][1]) for runs in (ours, theirs)]


def main(names):
    pyblp.options.verbose = False
    warnings.filterwarnings("ignore", module="pyblp")
    warnings.filterwarnings("ignore", "The .* nodes integrate")  # both use the same
    for name in names or MODELS:
        label, build = MODELS[name]
        fit, solve = build()
        (our_time, our_optimum), (their_time, their_optimum) = in_turns(fit, solve)
        report(f"{label}: skgames", our_time, "s")
        report(f"{label}: pyblp {pyblp.__version__}", their_time, "s")
        np.testing.assert_allclose(our_optimum, their_optimum, rtol=1e-5)
        report(f"{label}: speed-up", their_time / our_time, "x")


if __name__ == "__main__":
    main(sys.argv[1:])
