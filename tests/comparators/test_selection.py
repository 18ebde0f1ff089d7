import os
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose
from scipy import special, stats

from skgames.comparators import HeckmanTwoStep, QuantileSelection
from skgames.comparators._rotated_quantiles import selected_ranks
from skgames.datasets import load_mroz, make_selection
from skgames.exceptions import IdentificationWarning


def normal_design(n, rho):
    rng = np.random.default_rng(0)
    X = pd.DataFrame(rng.normal(size=(n, 2)), columns=["x", "z"])
    error, shock = rng.multivariate_normal([0, 0], [[1, rho], [rho, 1]], n).T
    return X, (1 + 0.5 * X["x"] + error).where(X["z"] + shock > 0)


@pytest.mark.parametrize("unit", [1.0, 1e6])
def test_heckman_equals_wooldridges_example(unit):
    X, y = load_mroz(return_X_y=True)
    X["nwifeinc"] *= unit
    model = HeckmanTwoStep(covariates=["educ", "exper", "expersq"]).fit(X, y["lwage"])
    assert_allclose(
        model.params_,
        [-0.5781032, 0.1090655, 0.0438873, -0.0008591, 0.0322619],
        atol=5e-7,
    )
    assert_allclose(
        model.std_errors_,
        [0.3050062, 0.0155230, 0.0162611, 0.0004389, 0.1336246],
        atol=5e-7,
    )
    assert model.sigma_ == pytest.approx(0.6636287, abs=5e-7)


@pytest.mark.parametrize("model", [HeckmanTwoStep(), QuantileSelection(n_quantiles=19)])
def test_recovers_a_normal_design(model):
    X, y = normal_design(3000, 0.7)
    model.set_params(covariates=["x"]).fit(X, y)
    row = pd.DataFrame({"x": [1.0], "z": [0.0]})
    assert model.rho_ == pytest.approx(0.7, abs=0.12)
    assert model.predict(row)[0] == pytest.approx(1.5, abs=0.12)
    assert_allclose(
        model.offered_cdf(row, [0.5, 1.5, 2.5])[0], special.ndtr([-1, 0, 1]), atol=0.07
    )


def test_without_dependence_it_is_quantile_regression():
    X, y = normal_design(601, 0.0)
    model = QuantileSelection(covariates=["x"], n_quantiles=3, rho=0.0).fit(X, y)
    peer = sm.QuantReg(y.dropna(), sm.add_constant(X[["x"]])[y.notna()])
    assert_allclose(
        model.params_, [peer.fit(q).params for q in (0.25, 0.5, 0.75)], atol=1e-3
    )


@pytest.mark.parametrize("rho", [-0.98, -0.3, 0.6, 0.98])
def test_selected_ranks_are_the_gaussian_copula(rho):
    index = np.array([-2.0, 0.1, 1.5])
    law = stats.multivariate_normal(cov=[[1, -rho], [-rho, 1]])
    expected = [law.cdf([special.ndtri(0.3), x]) / special.ndtr(x) for x in index]
    assert_allclose(selected_ranks(0.3, index, rho), expected, atol=1e-6)


def test_bad_input():
    X, y = normal_design(200, 0.0)
    with pytest.warns(IdentificationWarning, match="normality alone"):
        HeckmanTwoStep().fit(X, y)
    with pytest.raises(ValueError, match="rows with NaN"):
        HeckmanTwoStep().fit(X, y.fillna(0))
    with pytest.raises(ValueError, match="collinear"):
        HeckmanTwoStep(covariates=["x"]).fit(X.assign(twice=2 * X["z"]), y)


@pytest.mark.parametrize(
    "model", [HeckmanTwoStep(), QuantileSelection(n_quantiles=3, rho=0.1)]
)
def test_categories_equal_their_dummies(model):
    X, y = make_selection(600, latent=False, return_X_y=True)
    price, group = y["price"].where(y["choice"] == "A"), np.arange(600) % 3
    named = X.assign(g=pd.Categorical(group.astype(str)))
    found = model.set_params(covariates=["x2", "g"]).fit(named, price).predict(named)
    by_hand = X.assign(a=group == 1, b=group == 2)
    assert "g[2]" in model.selection_params_
    model.set_params(covariates=["x2", "a", "b"]).fit(by_hand, price)
    assert_allclose(found, model.predict(by_hand))


@pytest.mark.parametrize("name", ["intercept", "lambda"])
def test_refuses_a_column_named_like_a_term(name):
    X, y = make_selection(600, latent=False, return_X_y=True)
    with pytest.raises(ValueError, match=f"called '{name}'"):
        HeckmanTwoStep(covariates=[name]).fit(
            X.rename(columns={"x2": name}), y["price"].where(y["choice"] == "A")
        )


@pytest.mark.real_data
def test_two_step_on_womenwk():
    women = pd.read_stata(Path(os.environ["SKGAMES_DATA"]) / "womenwk.dta")
    X = women[["education", "age", "married", "children"]]
    model = HeckmanTwoStep(covariates=["education", "age"]).fit(X, women["wage"])
    assert_allclose(
        model.params_.iloc[1:], [0.9825259, 0.2118695, 4.0016155], atol=1e-6
    )
