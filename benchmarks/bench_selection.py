"""Speed and memory of ContractionSelection: python -m benchmarks.bench_selection."""

from functools import partial

import numpy as np
from scipy import special

from skgames import ContractionSelection
from skgames.datasets import make_multinomial_selection, make_selection
from skgames.selection import SelectionOperator, thompson_distance

from ._timing import cpu_seconds, in_fresh_process, report
from .replications.selection_designs import insurers
from .replications.selection_offers import markets, taste_shifter

N_ATOMS = 40


def fit(data):
    """Fit, with standard errors."""
    model = ContractionSelection(**data.settings).fit(data.data, data.target)
    assert model.converged_
    return model.std_errors_


def time_many_alternatives(n_samples, n_alternatives=11, repeat=3):
    data = make_multinomial_selection(
        n_samples, n_alternatives=n_alternatives, n_cells=20
    )
    return cpu_seconds(partial(fit, data), repeat)[0]


def time_paper_design(n_samples, design=1, repeat=9):
    data = make_selection(n_samples, design=design)
    return cpu_seconds(partial(fit, data), repeat)[0]


def time_regression(n_rows, n_covariates, n_insurers=3, repeat=3, **settings):
    """Time a fit to design S, with the errors of the parameters and of a mean offer."""
    X, y = insurers(0, n_rows, n_covariates, n_insurers=n_insurers)

    def task():
        model = ContractionSelection(**settings).fit(X, y)
        assert model.converged_
        return model.std_errors_, model.offered_distribution(1).mean_interval()

    return cpu_seconds(task, repeat)[0]


def regression():
    report(
        "Regression, 5 covariates, 20,000 rows",
        time_regression(20_000, 5),
        "s",
        under=1,
    )
    report("  as a probit", time_regression(20_000, 5, repeat=1, link="probit"), "s")
    report("8 covariates, 100,000 rows", time_regression(100_000, 8, repeat=1), "s")
    seconds, peak = in_fresh_process(partial(time_regression, repeat=1), 1_000_000, 8)
    report("8 covariates, a million rows", seconds, "s", under=30)
    report("  peak memory", peak, "MB", under=1500)
    for size in (3, 5, 10, 20):
        seconds = time_regression(40_000, 5, size, repeat=1)
        report(f"{size} alternatives, 5 covariates, 40,000 rows", seconds, "s")


def time_shock(data, **settings):
    """Time a fit with its tests, and the errors of the parameters and mean offers."""

    def task():
        model = ContractionSelection(**data.settings | settings).fit(data.X, data.y)
        assert model.converged_
        ends = [model.offered_distribution(j).mean_interval() for j in range(3)]
        return model.std_errors_, ends

    return cpu_seconds(task, 1)[0]


def shock():
    data = taste_shifter(0, n_rows=20_000)
    report(
        "A common shock, 3 alternatives, 20,000 rows", time_shock(data), "s", under=5
    )
    seconds = time_shock(
        taste_shifter(0, loadings=0, n_rows=20_000), common_shock=False
    )
    report("  independent offers", seconds, "s")
    report(
        "  a shock to each of 1,000 markets", time_shock(markets(0, 1000)), "s", under=5
    )
    for n_rows in (5000, 80_000):
        seconds = time_shock(taste_shifter(0, n_rows=n_rows))
        report(f"A common shock, {n_rows:,} rows", seconds, "s")


def by_enumeration(outcomes):
    """Apply the logit operator once to equal masses, over every vector of outcomes."""
    shares = special.softmax(-np.array(np.meshgrid(*outcomes, indexing="ij")), axis=0)
    axes = set(range(len(outcomes)))
    return [1 / shares[j].mean(axis=tuple(axes - {j})) for j in axes]


def by_kernel(outcomes):
    return SelectionOperator(list(outcomes), outcome_coef=-1.0)(np.ones(outcomes.shape))


def cells():
    for design in range(1, 5):
        seconds = time_paper_design(2000, design)
        report(f"Design {design}, 2,000 rows, two types", seconds, "s", under=0.1)
    seconds = time_many_alternatives(60_000)
    report("11 alternatives, 20 cells, 60,000 rows", seconds, "s", under=5)
    for label, task in {
        "11 alternatives, 20 cells": time_many_alternatives,
        "design 1, two types": time_paper_design,
    }.items():
        seconds, peak = in_fresh_process(partial(task, repeat=1), 1_000_000)
        report(f"A million rows, {label}", seconds, "s", under=30)
        report("  peak memory", peak, "MB", under=1000)

    rng = np.random.default_rng(0)
    for size in (3, 4, 8, 16, 32, 64):
        outcomes = rng.uniform(0, 2, (size, N_ATOMS))
        seconds, ours = cpu_seconds(partial(by_kernel, outcomes), repeat=21)
        report(
            f"T once, {size} alternatives of {N_ATOMS} outcomes", 1e3 * seconds, "ms"
        )
        if size <= 4:
            seconds, exact = cpu_seconds(partial(by_enumeration, outcomes))
            report("  by enumeration", 1e3 * seconds, "ms")
            report(
                "  distance between the two",
                thompson_distance(ours, exact),
                "",
                under=1e-8,
            )
    for size in (4, 8, 16, 32):
        seconds = time_many_alternatives(5000 * size, size)
        report(f"Whole fit, {size} alternatives, 5,000 rows for each", seconds, "s")


if __name__ == "__main__":
    regression()
    shock()
    cells()
