"""Which model of the offers the settings and the table ask for."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.special import softmax
from sklearn.model_selection import KFold, cross_val_predict

from benchmarks.replications.selection_designs import choose, insurers, towns
from skgames import ContractionSelection
from skgames.datasets import make_multinomial_selection, make_selection
from skgames.exceptions import DataWarning
from skgames.selection._model import model as cell_model


def test_the_default_gives_a_discrete_number_dummies_and_utility_its_exact_column():
    rng = np.random.default_rng(0)
    group, income = rng.integers(4, size=6000), rng.lognormal(size=6000)
    means = 0.3 * np.cos(np.outer(group, [1, 2, 3]))
    offers = means + 0.25 * rng.normal(size=means.shape)
    y = choose(rng, offers, np.outer(income, [0, 0.5, -0.5]))
    X = pd.DataFrame({"group": group, "income": income})
    model = ContractionSelection(utility=["income"]).fit(X, y)
    assert model.confidence_set(alpha=0.003).contains([-2, 0, 0.5, 0, -0.5])
    assert (model.offered_mean(X) - means).abs().mean(axis=None) < 0.03
    assert np.isfinite(model.predict_proba(X[:1].assign(group=7))).all()


def test_default_bins_leave_utility_its_exact_column():
    rng = np.random.default_rng(0)
    group, income = rng.integers(2, size=1500), rng.lognormal(size=1500).round(1)
    offers = np.outer(group, [0, 1]) + 0.25 * rng.normal(size=(1500, 2))
    X = pd.DataFrame({"group": group, "income": income})
    y = choose(rng, offers, np.outer(income, [0, 1]))
    model = ContractionSelection(utility=["income"], link=lambda v: softmax(v, axis=1))
    rich = model.fit(X, y).predict_proba(pd.DataFrame({"group": 1, "income": [3, 4]}))
    assert rich[1, 1] > rich[0, 1] + 0.05
    assert abs(model.params_["1:income"] - 1) < 3 * model.std_errors_["1:income"]


def test_many_discrete_columns_take_regression():
    rng = np.random.default_rng(0)
    x = rng.integers(2, size=(3000, 12))
    offers = x @ rng.normal(0, 0.15, (12, 3)) + 0.25 * rng.normal(size=(3000, 3))
    model = ContractionSelection().fit(x, choose(rng, offers, 0.0))
    assert model.offer_params_ is not None
    assert model.conf_set_.contains([-2, 0, 0])


@pytest.mark.parametrize("role", ["cells", "covariates"])
@pytest.mark.parametrize("labels", [np.array(list("pqr")), pd.Categorical([1, 2, 7])])
@pytest.mark.filterwarnings("ignore:Column .g. of X is a Categorical of numbers")
def test_categories_in_utility_equal_their_dummies(role, labels):
    X, y = towns(0, n_rows=2500)
    codes = X.pop("u").to_numpy() + 1
    named, by_hand = X.assign(g=labels[codes]), X.assign(a=codes == 1, b=codes == 2)
    model = ContractionSelection(utility=["g"], **{role: ["town"]}).fit(named, y)
    other = ContractionSelection(utility=["a", "b"], **{role: ["town"]}).fit(by_hand, y)
    assert model.params_.index[3] == f"1:g[{labels[2]}]"
    assert_allclose(model.predict_proba(named[:9]), other.predict_proba(by_hand[:9]))
    assert "base level of 'g'" in str(model.summary())
    with pytest.raises(ValueError, match="holds 'new'"):
        model.predict(named[:1].assign(g="new"))


@pytest.mark.parametrize("role", ["cells", "covariates"])
def test_a_utility_column_far_from_zero_moves_only_the_intercepts(role):
    X, y = towns(0, n_rows=1500)
    X["v"] = X.index % 2
    settings = {role: ["town"], "utility": {0: ["v"], 1: ["u"], 2: ["u"]}}
    moved = X.assign(u=X["u"] + 1e7, v=X["v"] - 3e6)
    near, far = (ContractionSelection(**settings).fit(x, y) for x in (X, moved))
    change = pd.DataFrame(np.eye(6), near.params_.index, near.params_.index)
    for j in (1, 2):
        change.loc[f"{j}:intercept", [f"{j}:u", "0:v"]] = -1e7, -3e6
    assert_allclose(far.params_, change @ near.params_, rtol=1e-4)
    assert_allclose(far.covariance_, change @ near.covariance_ @ change.T, rtol=1e-3)
    assert_allclose(far.predict_proba(moved[:9]), near.predict_proba(X[:9]), atol=1e-5)


def test_digits_in_cells_stay_labels():
    X, y = make_multinomial_selection(n_cells=12, return_X_y=True)
    digits = X.assign(region=X["region"].str.replace("r", "1"))
    fits = [ContractionSelection(cells=["region"]).fit(x, y) for x in (X, digits)]
    assert_allclose(*(model.params_ for model in fits))


def test_kernels_that_are_not_kept_give_the_same_fit(monkeypatch):
    X, y = towns(0, n_rows=2500)
    model = ContractionSelection(cells=["town"], utility=["u"])
    expected = model.fit(X, y).std_errors_
    monkeypatch.setattr(cell_model, "MAX_KERNEL_SIZE", 0)
    assert_allclose(model.fit(X, y).std_errors_, expected)


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"cells": ["x0"]}, "one or the other"),
        ({"n_bins": 3}, "one or the other"),
        ({"n_types": 2, "proxy": "x1"}, "latent types needs cells"),
        ({"link": lambda v: softmax(v, axis=1)}, "your own needs cells"),
        ({"outcome_transform": np.square}, "not increasing needs cells"),
        ({"weights": "x1"}, "'x1' of X are negative"),
        ({"outcome_coef": -500.0}, "units of the outcomes"),
        ({"scale_covariates": ["x2"]}, "not a column"),
    ],
)
def test_refuses_bad_settings(settings, message):
    with pytest.raises(ValueError, match=message):
        ContractionSelection(covariates=["x0"], **settings).fit(*insurers(0, 300, 2))


@pytest.mark.filterwarnings("ignore::skgames.exceptions.IdentificationWarning")
@pytest.mark.parametrize(
    "data",
    [
        make_selection(latent=False),
        make_multinomial_selection(3000, n_alternatives=2, outside=True),
    ],
)
def test_cross_val_predict_fits_the_ranks_and_says_so(data):
    model, X, y = ContractionSelection(**data.settings), data.data, data.target
    with pytest.warns(DataWarning, match="look like ranks"):
        found = cross_val_predict(model, X, y, cv=2, method="predict_proba")
    ranks = y.assign(price=y["price"].rank())
    model.set_params(outcome_transform=None)
    if "outcome_transform" in data.settings:
        ranks = y.assign(price=np.log(y["price"].rank()))
    exact = [
        model.fit(X.iloc[a], ranks.iloc[a]).predict_proba(X.iloc[b])
        for a, b in KFold(2).split(X)
    ]
    assert_allclose(found, np.vstack(exact), atol=2e-3)


@pytest.mark.filterwarnings("ignore::UserWarning")
def test_default_pooling_leaves_utility_its_exact_column():
    X, y = towns(0, n_rows=1500)
    keep = (X["u"] < 1) | (y["choice"] != 2)
    model = ContractionSelection(utility=["u"]).fit(X[keep], y[keep])
    assert model.cells_.index.has_duplicates
    shares = model.predict_proba(X[:2].assign(town=X["town"][0], u=[0, 1]))
    assert shares[1, 1] > shares[0, 1] + 0.2


def test_a_whole_outcome_of_zero_has_no_logarithm():
    rows = np.arange(300)
    with pytest.raises(ValueError, match="needs positive"):
        ContractionSelection(outcome_transform="log").fit(
            rows[:, None] % 2, np.c_[rows % 3, rows % 7]
        )


def test_rows_of_zero_weight_may_hold_other_levels():
    X, y = towns(0, n_rows=2500)
    X = X.assign(
        g=np.where(X.index < 50, "out", X["u"].astype(str) + "x"),
        w=1.0 * (X.index >= 50),
    )
    model = ContractionSelection(cells=["town"], utility=["g"], weights="w").fit(X, y)
    assert model.score(X, y) == pytest.approx(model.score(X[50:], y[50:]))
    assert model.offered_distribution(1, X).mean() == pytest.approx(
        model.offered_distribution(1).mean()
    )
