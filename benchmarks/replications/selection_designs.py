"""Selection with continuous covariates: bias, coverage and the rates of the warnings.

The simulators share no code with the package.
"""

import warnings
from functools import partial

import numpy as np
import pandas as pd
from scipy import stats

from skgames import ContractionSelection

from ._study import Row, Study, mean

COEF = -2.0
MEANS = np.array([0.0, 0.1, 0.2])
TASTES = np.array([0.0, 0.2, 0.4])
WARNINGS = {
    "mean": "The mean of",
    "scale": "The scale of",
    "offer shifters": "shifters disagree",
    "wide cells": "too wide",
    "thin cells": "too thin",
    "correlation": "appear to be correlated",
    "heavy tail": "heavy tail",
    "strong selection": "very strong",
    "any": "",
}


def choose(rng, offers, tastes):
    """Return each buyer's logit choice, and the price that she pays."""
    best = (COEF * offers + tastes + rng.gumbel(size=offers.shape)).argmax(axis=1)
    return pd.DataFrame({"choice": best, "price": offers[np.arange(len(best)), best]})


def lognormal(rng, size):
    """Draw from the lognormal law, rescaled to mean zero and variance one."""
    return (rng.lognormal(size=size) - np.exp(0.5)) / np.sqrt(np.e**2 - np.e)


def insurers(seed, n_rows, n_covariates, skewed=False, n_insurers=3):
    """Simulate insurers that price the same risks differently."""
    rng, shape = np.random.default_rng(seed), (n_rows, n_covariates)
    x = lognormal(rng, shape) if skewed else rng.normal(size=shape)
    tilts = [np.roll(np.linspace(-1, 1, n_insurers), k) for k in range(n_covariates)]
    offers = x @ (0.4 + 0.2 * np.array(tilts)) / np.sqrt(n_covariates)
    offers += np.resize(MEANS, n_insurers) + 0.25 * rng.normal(size=offers.shape)
    y = choose(rng, offers, np.resize(TASTES, n_insurers))
    return pd.DataFrame(x).add_prefix("x"), y


def shifters(seed, curve=0.0, spread=0.0, correlation=0.0, n_rows=5000):
    """Simulate two shifters of the offers, ``a`` and ``b``, and one of tastes."""
    rng = np.random.default_rng(seed)
    a, b, u = rng.normal(size=(3, n_rows, 1))
    noise = np.sqrt(correlation) * rng.normal(size=(n_rows, 1))
    noise = noise + np.sqrt(1 - correlation) * rng.normal(size=(n_rows, 3))
    offers = MEANS + a * [0.3, 0.5, 0.1] + b * [0.2, 0.0, -0.2] + curve * (a**2 - 1)
    offers += 0.3 * np.sqrt((1 + spread * b**2) / (1 + spread)) * noise
    X = pd.DataFrame(np.hstack([a, b, u]), columns=["a", "b", "u"])
    return X, choose(rng, offers, TASTES + 1.5 * u * [0, 1, -1])


def town_means(n_towns):
    levels = 0.2 * np.random.default_rng(0).normal(size=(n_towns, 3))
    return MEANS + levels - levels.mean(axis=0)


def towns(seed, n_towns=6, deviation=0.25, skewed=False, correlation=0.0, n_rows=5000):
    """Simulate offers that differ by town, with a taste shifter of three values."""
    rng, shape = np.random.default_rng(seed), (n_rows, 3)
    town, u = rng.integers(n_towns, size=n_rows), rng.integers(-1, 2, size=n_rows)
    noise = lognormal(rng, shape) if skewed else rng.normal(size=shape)
    noise = np.sqrt(1 - correlation) * noise
    noise += np.sqrt(correlation) * rng.normal(size=(n_rows, 1))
    offers = town_means(n_towns)[town] + deviation * noise
    X = pd.DataFrame({"town": pd.Categorical(town.astype(str)), "u": u})
    return X, choose(rng, offers, TASTES + 1.5 * np.outer(u, [0, 1, -1]))


def strong(seed, deviation, n_rows=3000):
    """Simulate three covariates, and offers that vary widely given them."""
    rng = np.random.default_rng(seed)
    x, tilts = rng.normal(size=(n_rows, 3)), [np.roll([-1, 0, 1], k) for k in range(3)]
    offers = max(1, 2 * deviation) * x @ (0.4 + 0.2 * np.array(tilts)) / np.sqrt(3)
    offers += MEANS + deviation * rng.normal(size=offers.shape)
    return pd.DataFrame(x).add_prefix("x"), choose(rng, offers, TASTES)


def fit(X, y, **settings):
    """Return the model, and which kinds of warning its fit gave."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        model = ContractionSelection(**settings).fit(X, y)
    texts = [str(warning.message) for warning in caught]
    return model, {
        f"warned: {kind}": any(phrase in text for text in texts)
        for kind, phrase in WARNINGS.items()
    }


def accuracy(model, alternatives):
    lower, upper = model.conf_set_.project("outcome")
    result = {
        "coefficient: bias, %": 100 * (model.params_["outcome"] / COEF - 1),
        "coefficient: coverage": lower <= COEF <= upper,
    }
    for j in alternatives:
        lower, upper = model.offered_distribution(j).mean_interval(open_ended=False)
        result[f"mean offer {j}: coverage"] = lower <= MEANS[j] <= upper
    return result | {"converged": model.converged_}


def run_insurers(design, seed):
    model, warned = fit(*insurers(seed, *design))
    return accuracy(model, range(3)) | {"warned": warned["warned: any"]}


def run_strong(deviation, seed):
    model, warned = fit(*strong(seed, deviation))
    result = accuracy(model, range(3))
    covered = [result.pop(f"mean offer {j}: coverage") for j in range(3)]
    silent = not warned["warned: any"]
    return result | {
        "mean offers: coverage": np.mean(covered),
        "warned: heavy tail": warned["warned: heavy tail"],
        "warned: strong selection": warned["warned: strong selection"],
        "coefficient: silent miss": silent and not result["coefficient: coverage"],
        "mean offers: silent miss": silent * (1 - np.mean(covered)),
    }


def run_warnings(design, seed):
    simulate, settings = design
    model, warned = fit(*simulate(seed), utility=["u"], **settings)
    return warned | accuracy(model, [1])


def run_heavy_tail(deviation, seed):
    """Compare the mean's interval with those from tamed weights, and the median's."""
    X, y = towns(seed, deviation=deviation, skewed=True)
    model, warned = fit(X, y, cells=["town"], utility=["u"])
    offered = model.offered_distribution(1)
    values, weights = offered.values, offered.masses
    order, size = np.argsort(weights), int(3 * np.sqrt(len(weights)))
    edge = weights[order[-size - 1]]
    shape, _, scale = stats.genpareto.fit(weights[order[-size:]] / edge - 1, floc=0)
    smoothed, levels = weights.copy(), (np.arange(size) + 0.5) / size
    smoothed[order[-size:]] = edge * (1 + stats.genpareto.ppf(levels, shape, 0, scale))
    truncated = np.minimum(weights, weights.mean() * np.sqrt(len(weights)))

    def center_and_error(masses):
        center = np.average(values, weights=masses)
        return center, np.linalg.norm(masses * (values - center)) / masses.sum()

    margin = (
        np.ptp(offered.mean_interval(open_ended=False))
        / 2
        / center_and_error(weights)[1]
    )
    result = {"warned": warned["warned: heavy tail"]}
    for name, masses in {
        "as fitted": weights,
        "truncated": truncated,
        "Pareto smoothed": smoothed,
    }.items():
        center, error = center_and_error(masses)
        result[f"mean, {name}: coverage"] = abs(center - MEANS[1]) <= margin * error
    result["silent miss"] = not (
        result["warned"] or result["mean, as fitted: coverage"]
    )
    draws = lognormal(np.random.default_rng(0), 50_000)
    truth = np.add.outer(town_means(6)[:, 1], deviation * draws)
    for q, band in offered.quantile_band([0.25, 0.5]).iterrows():
        result[f"quantile {q}: coverage"] = (
            band["lower"] <= np.quantile(truth, q) <= band["upper"]
        )
    return result


def run_workers(n_rows, seed):
    """Heckman's kind of data: only ``children`` shifts work and not the wage."""
    rng = np.random.default_rng(seed)
    school, children = rng.normal(size=n_rows), rng.poisson(1.0, n_rows)
    wage = 1 + 0.5 * school + 0.6 * rng.normal(size=n_rows)
    works = wage + 0.3 * school - children + rng.logistic(size=n_rows) > 0
    model = ContractionSelection(covariates=[0], utility=[0, 1], outside=0).fit(
        np.column_stack([school, children]),
        np.column_stack([works, np.where(works, wage, np.nan)]),
    )
    least, most = model.conf_set_.project("outcome")
    lower, upper = model.offered_distribution(1).mean_interval()
    return {
        "coefficient: bias": model.params_["outcome"] - 1,
        "coefficient: coverage": least <= 1 <= most,
        "mean offer: coverage": lower <= 1 <= upper,
        "rests on taste shifters": model.identification_ == "taste shifters",
        "converged": model.converged_,
    }


def mean_rows(design, samples):
    return [Row(name, mean(values)) for name, values in samples.items()]


REGRESSION, CELLS = {"covariates": ["a", "b"]}, {"cells": ["town"]}
STUDIES = [
    *(
        Study(
            f"covariates-{n_rows}",
            f"Three insurers with {n_rows:,} rows, by the default",
            {
                f"{k} {'skewed' if skewed else 'normal'}": (n_rows, k, skewed)
                for k in (1, 3, 5, 8, 15)
                for skewed in (False, True)
            },
            200,
            run_insurers,
            mean_rows,
        )
        for n_rows in (2000, 20_000)
    ),
    Study(
        "warnings",
        "How often each warning fires, N = 5000",
        {
            "regression, correct": (shifters, REGRESSION),
            "curved mean": (partial(shifters, curve=0.05), REGRESSION),
            "curved scale": (partial(shifters, spread=0.5), REGRESSION),
            "regression, correlation 0.5": (
                partial(shifters, correlation=0.5),
                REGRESSION,
            ),
            "bins of a covariate": (shifters, {"cells": ["a", "b"]}),
            "cells, correct": (towns, CELLS),
            "cells, correlation 0.5": (partial(towns, correlation=0.5), CELLS),
            "100 cells": (
                partial(towns, n_towns=100, deviation=0.5),
                CELLS | {"outcome_coef": COEF},
            ),
        },
        100,
        run_warnings,
        mean_rows,
    ),
    Study(
        "heavy-tail",
        "Lognormal offers, N = 5000",
        {"deviation 0.5": 0.5},
        100,
        run_heavy_tail,
        mean_rows,
    ),
    Study(
        "strong",
        "Very strong selection, N = 3000",
        {f"deviation {deviation}": deviation for deviation in (0.4, 0.6, 1.0)},
        100,
        run_strong,
        mean_rows,
    ),
    Study(
        "exclusion",
        "Heckman's exclusion, with a coefficient of 1",
        {"2,000 rows": 2000, "8,000 rows": 8000},
        100,
        run_workers,
        mean_rows,
    ),
]
