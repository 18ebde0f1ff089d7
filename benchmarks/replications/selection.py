"""The Monte Carlo tables of Wu and Xin, and the coverage of our intervals."""

from functools import cache, partial

import numpy as np

from skgames import ContractionSelection
from skgames.comparators import HeckmanTwoStep, QuantileSelection
from skgames.datasets import make_multinomial_selection, make_selection
from skgames.selection import SelectionOperator

from . import selection_designs, selection_offers
from ._study import Row, Study, mean, rmse
from .selection_designs import mean_rows

DESIGNS = {f"design {design}": design for design in range(1, 5)}
X2 = np.linspace(0, 1, 5)
LEVELS = (np.arange(50) + 0.5) / 50

# The paper's parameters as combinations of ours, which measure from type 0.
PARAMETERS = {
    "gamma": {"outcome": -1.0},
    "beta": {"A:x1": 1.0},
    "kappa": {"B:type_1": -0.5},
    "xi_2": {"B:intercept": 1.0, "B:type_1": 0.5},
}
TRUTH = {"gamma": 1.0, "beta": 0.5, "kappa": 0.1, "xi_2": 0.5}

# By parameter: the biases in designs 1 to 4, then the root mean squared errors.
TABLE_1_SMALL = {
    "gamma": ([-0.1017, -0.1003, -0.1092, 0.0934], [0.2033, 0.1949, 0.2778, 0.8087]),
    "beta": ([-0.0058, -0.0049, -0.0011, 0.0005], [0.0621, 0.0627, 0.0639, 0.0613]),
    "kappa": ([-0.0224, -0.0185, -0.0194, -0.0194], [0.0540, 0.0521, 0.0522, 0.0512]),
    "xi_2": ([-0.0267, -0.0197, -0.0074, -0.0003], [0.0629, 0.0544, 0.0463, 0.0451]),
}
TABLE_1_LARGE = {
    "gamma": ([-0.0697, -0.0705, -0.0685, 0.0666], [0.1290, 0.1278, 0.1680, 0.4847]),
    "beta": ([-0.0013, -0.0013, 0.0015, 0.0038], [0.0371, 0.0379, 0.0367, 0.0363]),
    "kappa": ([-0.0095, -0.0072, -0.0076, -0.0103], [0.0362, 0.0351, 0.0339, 0.0350]),
    "xi_2": ([-0.0156, -0.0114, -0.0032, 0.0016], [0.0382, 0.0338, 0.0279, 0.0280]),
}
TABLE_4 = {
    "gamma": ([-0.0658, -0.0708, -0.0623, 0.0453], [0.1861, 0.1781, 0.2542, 0.8119])
}
# Tables 2 and 3: 1000 x IMSE in designs 1 to 4, averaged over the five values of x2.
IMSE = {
    "contraction A": [1.28, 1.38, 1.40, 2.14],
    "contraction B": [1.00, 0.92, 1.54, 1.16],
    "Heckman A": [2.86, 13.94, 10.50, 30.66],
    "Heckman B": [2.40, 20.00, 19.22, 80.28],
    "quantile A": [3.28, 13.78, 4.98, 25.82],
    "quantile B": [2.60, 19.64, 5.16, 69.72],
}
# Tables 5 and 7: the same, without x1 and with a logit fitted to the probit.
TABLE_5 = {"A": [1.46, 1.58, 1.64, 2.24], "B": [0.78, 0.72, 1.34, 1.08]}
TABLE_7 = {"A": [1.26, 1.34, 1.4, 2.14], "B": [1.02, 0.92, 1.54, 1.16]}
TABLE_6_SMALL = {
    "gamma": ([-0.0851, -0.0834, -0.097, 0.1083], [0.2016, 0.1927, 0.2779, 0.8239]),
    "beta": ([0.0009, 0.0028, 0.0053, 0.0053], [0.0633, 0.0642, 0.0653, 0.0626]),
    "kappa": ([-0.021, -0.0167, -0.0179, -0.0183], [0.0541, 0.0523, 0.0524, 0.0514]),
    "xi_2": ([-0.0193, -0.0116, -0.0013, 0.0047], [0.0626, 0.0544, 0.0473, 0.0468]),
}
TABLE_6_LARGE = {
    "gamma": ([-0.054, -0.054, -0.0569, 0.0813], [0.1245, 0.1228, 0.1657, 0.4951]),
    "beta": ([0.0052, 0.0062, 0.0079, 0.0086], [0.0381, 0.0391, 0.0382, 0.0376]),
    "kappa": ([-0.008, -0.0054, -0.0061, -0.0091], [0.0365, 0.0355, 0.0341, 0.0351]),
    "xi_2": ([-0.0083, -0.0034, 0.003, 0.0065], [0.0373, 0.0334, 0.0289, 0.0296]),
}
# The paper does not print its factor from logit to probit coefficients. This one
# makes the two links equally steep at a probability of one half.
LOGIT_SCALE = 4 / np.sqrt(2 * np.pi)
ITERATIONS = [3.8, 3.8, 3.4, 2.1]


@cache
def true_quantiles(design):
    """Return the offered prices at LEVELS, by alternative and value of x2."""
    data = make_selection(1_000_000, design=design, random_state=2**31)
    cells = data.offered.groupby(data.data["x2"])
    return {
        (name, x2): prices[name].quantile(LEVELS).to_numpy()
        for x2, prices in cells
        for name in "AB"
    }


def imse(design, name, cdf):
    """Integrate the squared error of ``cdf(x2, prices)``, in thousandths."""
    truth = true_quantiles(design)
    return 1e3 * np.mean([(cdf(x2, truth[name, x2]) - LEVELS) ** 2 for x2 in X2])


def run_parameters(design, seed, n_samples=2000, excluded=True, link="probit"):
    data = make_selection(
        n_samples, design=design, excluded=excluded, random_state=seed
    )
    model = ContractionSelection(**data.settings | {"link": link})
    model.fit(data.data, data.target)
    scale = LOGIT_SCALE if link == "logit" else 1.0
    result = {
        "converged": model.converged_,
        "strong": model.identification_ == "strong",
    }
    for name, weights in PARAMETERS.items():
        if excluded or name != "beta":
            weights = {key: weight / scale for key, weight in weights.items()}
            lower, upper = model.conf_set_.project(weights)
            result[name] = (
                sum(w * model.params_[k] for k, w in weights.items()) - TRUTH[name]
            )
            result[f"{name} covered"] = lower <= TRUTH[name] <= upper
    return result


def parameter_rows(table, design, samples):
    for name, (biases, errors) in table.items():
        yield Row(f"{name}: bias", mean(samples[name]), biases[design - 1])
        yield Row(f"{name}: RMSE", rmse(samples[name]), errors[design - 1])
        yield Row(f"{name}: coverage", mean(samples[f"{name} covered"]))
    yield Row("converged", mean(samples["converged"]))
    yield Row("called strongly identified", mean(samples["strong"]))


def run_distributions(design, seed):
    data = make_selection(design=design, random_state=seed)
    X, y = data.data, data.target
    model = ContractionSelection(**data.settings).fit(X, y)

    def offered(name, x2):
        return model.offered_distribution(name, X[X["x2"] == x2])

    result = {
        f"contraction {name}": imse(
            design, name, lambda x2, at, name=name: offered(name, x2).cdf(at)
        )
        for name in "AB"
    }
    points, levels = true_quantiles(design)["B", 0.5][5::10], LEVELS[5::10]
    for label, simultaneous in (("pointwise", False), ("simultaneous", True)):
        band = offered("B", 0.5).cdf_band(points, simultaneous=simultaneous)
        inside = (band["lower"] <= levels) & (levels <= band["upper"])
        result[f"{label} band covers"] = inside.all() if simultaneous else inside.mean()
    rows = (X["x1"] == 0) & (X["x2"] == 0.5) & (data.types == 0)
    prices = [np.log(y["price"][rows & (y["choice"] == name)]) for name in "AB"]
    operator = SelectionOperator(
        prices, outcome_coef=-1.0, intercepts=[0, 0.6], link="probit"
    )
    return result | {
        "iterations": operator.solve(tol=1e-5).n_iter,
        "rho*": model.rho_star_,
    }


def run_variant(design, seed, excluded=True, link="probit"):
    data = make_selection(design=design, excluded=excluded, random_state=seed)
    X = data.data
    model = ContractionSelection(**data.settings | {"link": link}).fit(X, data.target)

    def cdf(name, x2, prices):
        return model.offered_distribution(name, X[X["x2"] == x2]).cdf(prices)

    return {name: imse(design, name, partial(cdf, name)) for name in "AB"}


def variant_rows(table, design, samples):
    for name, values in samples.items():
        yield Row(f"{name}: 1000 x IMSE", mean(values), table[name][design - 1])


def run_comparators(design, seed):
    X, y = make_selection(design=design, random_state=seed, return_X_y=True)
    result = {}
    for label, kind in (("Heckman", HeckmanTwoStep), ("quantile", QuantileSelection)):
        for name in "AB":
            model = kind(covariates=["x2"], selection=["x1", "x2"])
            model.fit(X, np.log(y["price"]).where(y["choice"] == name))

            def cdf(x2, prices, model=model):
                return model.offered_cdf(X[:1].assign(x2=x2), np.log(prices))[0]

            result[f"{label} {name}"] = imse(design, name, cdf)
    return result


def distribution_rows(design, samples):
    for name, values in samples.items():
        if name in IMSE:
            yield Row(f"{name}: 1000 x IMSE", mean(values), IMSE[name][design - 1])
        else:
            yield Row(
                name,
                mean(values),
                ITERATIONS[design - 1] if name == "iterations" else None,
            )


def run_beyond(design, seed):
    simulation, settings = design
    data = make_multinomial_selection(4000, random_state=seed, **simulation)
    model = ContractionSelection(**data.settings | settings).fit(data.data, data.target)
    ends = model.conf_set_.intervals
    covered = data.params.between(ends["lower"], ends["upper"])
    return {
        "outcome: bias": model.params_["outcome"] + 1,
        "outcome: coverage": covered["outcome"],
        "others: coverage": covered.iloc[1:].mean(),
        "infinite standard errors": np.isinf(model.std_errors_).any(),
        "converged": model.converged_,
    }


def run_unmoved(n_cells, seed):
    X, y = make_multinomial_selection(n_cells=1, random_state=seed, return_X_y=True)
    model = ContractionSelection().fit(X.assign(region=X.index % n_cells), y)
    return {
        "called weak": model.identification_ == "weak",
        "warned": model.identification_ != "strong",
    }


SMALL = {"n_alternatives": 3, "n_cells": 5}
STUDIES = [
    Study(
        "parameters",
        "Table 1, N = 2000",
        DESIGNS,
        300,
        run_parameters,
        partial(parameter_rows, TABLE_1_SMALL),
    ),
    Study(
        "parameters-5000",
        "Table 1, N = 5000",
        DESIGNS,
        200,
        partial(run_parameters, n_samples=5000),
        partial(parameter_rows, TABLE_1_LARGE),
    ),
    Study(
        "no-exclusion",
        "Table 4, N = 2000: no excluded variable",
        DESIGNS,
        200,
        partial(run_parameters, excluded=False),
        partial(parameter_rows, TABLE_4),
    ),
    Study(
        "distributions",
        "Tables 2 and 3: the offered cdfs, and 95% bands",
        DESIGNS,
        200,
        run_distributions,
        distribution_rows,
    ),
    Study(
        "comparators",
        "Tables 2 and 3: the comparators",
        DESIGNS,
        20,
        run_comparators,
        distribution_rows,
    ),
    Study(
        "no-exclusion-cdf",
        "Table 5: the offered cdfs with no excluded variable",
        DESIGNS,
        100,
        partial(run_variant, excluded=False),
        partial(variant_rows, TABLE_5),
    ),
    Study(
        "wrong-link",
        "Table 6, N = 2000: a logit fitted to the probit",
        DESIGNS,
        100,
        partial(run_parameters, link="logit"),
        partial(parameter_rows, TABLE_6_SMALL),
    ),
    Study(
        "wrong-link-5000",
        "Table 6, N = 5000",
        DESIGNS,
        100,
        partial(run_parameters, n_samples=5000, link="logit"),
        partial(parameter_rows, TABLE_6_LARGE),
    ),
    Study(
        "wrong-link-cdf",
        "Table 7: the offered cdfs from a logit fitted to the probit",
        DESIGNS,
        100,
        partial(run_variant, link="logit"),
        partial(variant_rows, TABLE_7),
    ),
    Study(
        "beyond",
        "Other models, N = 4000: coverage of 95% intervals",
        {
            "probit, outside option": (
                {"link": "probit", "outside": True},
                {},
            ),
            "two instruments": (
                SMALL | {"n_types": 2},
                {"proxy": "z1", "instrument": "z2"},
            ),
            "three types": (SMALL | {"n_types": 3}, {}),
        },
        200,
        run_beyond,
        mean_rows,
    ),
    Study(
        "unmoved",
        "Outcomes that do not move across cells, N = 5000",
        {"2 cells": 2, "10 cells": 10},
        200,
        run_unmoved,
        mean_rows,
    ),
    *selection_designs.STUDIES,
    *selection_offers.STUDIES,
]
