"""Time and memory of the demand estimators: python -m benchmarks.bench_demand."""

import statistics
import tracemalloc
from functools import partial

import numpy as np
import pyblp

from benchmarks._timing import cpu_seconds, in_fresh_process, report
from skgames import EZMPECDemand
from skgames.datasets import load_cereal, make_demand

RANDOM = ["intercept", "prices", "sugar", "mushy"]
DEMOGRAPHICS = ["income", "income_squared", "age", "child"]
# The starting values of Nevo (2000), as in pyblp's tutorial. A zero is held at zero.
SIGMA = [0.3302, 2.4526, 0.0163, 0.2441]
PI = [
    [5.4819, 0, 0.2037, 0],
    [15.8935, -1.2, 0, 2.6342],
    [-0.2506, 0, 0.0511, 0],
    [1.2650, 0, -0.8091, 0],
]


def nevo_ours(cereal):
    start = {f"sigma:{name}": s for name, s in zip(RANDOM, SIGMA, strict=True)}
    demographics = {name: [] for name in RANDOM}
    for row, column in np.argwhere(PI):
        demographics[RANDOM[row]].append(DEMOGRAPHICS[column])
        start[f"pi:{RANDOM[row]}:{DEMOGRAPHICS[column]}"] = PI[row][column]
    model = EZMPECDemand(
        market="market_ids",
        characteristics=["prices"],
        endogenous=["prices"],
        instruments=cereal.instruments,
        absorb="product_ids",
        random=RANDOM,
        demographics=demographics,
        agents=cereal.agents,
        integration=[f"nodes{k}" for k in range(4)],
        share_bounds="exact",
        init=start,
    ).fit(cereal.data, cereal.target)
    return model.params_["prices"], model.std_errors_["prices"], model.objective_


def nevo_pyblp(cereal):
    pyblp.options.verbose = False
    problem = pyblp.Problem(
        (
            pyblp.Formulation("0 + prices", absorb="C(product_ids)"),
            pyblp.Formulation("1 + prices + sugar + mushy"),
        ),
        cereal.frame,
        pyblp.Formulation("0 + " + " + ".join(DEMOGRAPHICS)),
        cereal.agents,
    )
    bfgs = pyblp.Optimization("bfgs", {"gtol": 1e-5})
    found = problem.solve(np.diag(SIGMA), np.array(PI), optimization=bfgs, method="1s")
    return found.beta.item(), found.beta_se.item(), found.objective.item()


def fit(sample):
    model = EZMPECDemand(**sample.settings).fit(sample.data, sample.target)
    if not model.converged_:
        raise RuntimeError("The fit did not converge, so its time means nothing.")
    return model


def typical_seconds(n_samples, **design):
    samples = (make_demand(**design, random_state=seed) for seed in range(n_samples))
    return statistics.median(cpu_seconds(partial(fit, s), 1)[0] for s in samples)


def fit_large():
    sample = make_demand(1000, 100, 5000)
    return cpu_seconds(partial(fit, sample), 1)[0], (sample.target == 0).mean()


def main():
    for n in (500, 1000, 5000):
        seconds = typical_seconds(21, n_consumers=n)
        report(f"Table 1's design, n = {n}: median fit", seconds, "s", under=0.05)
    for n in (500, 5000):
        seconds = typical_seconds(9, n_consumers=n, random_coefficients=True)
        report(f"Random coefficients, n = {n}: median fit", seconds, "s", under=0.5)

    for n_markets in (50, 500, 5000):
        report(
            f"{n_markets} markets: fit", typical_seconds(3, n_markets=n_markets), "s"
        )
        sample = make_demand(n_markets)
        tracemalloc.start()
        fit(sample)
        peak = tracemalloc.get_traced_memory()[1] / 1e6
        tracemalloc.stop()
        report(f"{n_markets} markets: memory allocated by the fit", peak, "MB")

    (seconds, zeros), peak = in_fresh_process(fit_large)
    label = f"1,000 markets of 100 products, {zeros:.0%} zeros"
    report(f"{label}: fit", seconds, "s", under=20)
    report(f"{label}: process", peak, "MB", under=1000)

    cereal = load_cereal()
    ours, our_optimum = cpu_seconds(partial(nevo_ours, cereal), 5)
    theirs, their_optimum = cpu_seconds(partial(nevo_pyblp, cereal), 1)
    np.testing.assert_allclose(our_optimum, their_optimum, rtol=1e-5)
    report("Nevo's full model: skgames", ours, "s")
    report(f"Nevo's full model: pyblp {pyblp.__version__}", theirs, "s")
    report(
        "Nevo's full model: speed-up to the same optimum", theirs / ours, "x", over=50
    )


if __name__ == "__main__":
    main()
