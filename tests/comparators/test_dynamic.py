import numpy as np
import pytest
from numpy.testing import assert_allclose
from sklearn.linear_model import LogisticRegression

from skgames import NPLGame
from skgames.comparators import MyopicLogit
from skgames.datasets import make_dynamic_game

IDS = {"market": "market", "time": "period"}


def test_one_myopic_firm_is_the_structural_model():
    game = make_dynamic_game(500, 4, n_players=1)
    X, y = game.data, game.target
    logit = MyopicLogit(lagged_actions=["lag_firm1"], **IDS).fit(X, y)
    model = NPLGame(**game.settings | {"discount": 0.0}).fit(X, y)
    assert list(logit.params_.index) == list(model.params_.index)
    assert_allclose(logit.params_, model.params_, atol=1e-7)
    assert_allclose(logit.std_errors_, model.std_errors_, rtol=1e-6)
    assert_allclose(logit.covariance_, model.covariance_, rtol=1e-5)
    assert logit.log_likelihood_ == pytest.approx(model.log_likelihood_)


def test_two_firms_match_a_stacked_logistic_regression():
    X, y = make_dynamic_game(2000, n_players=2, competition=2.0, return_X_y=True)
    logit = MyopicLogit(lagged_actions=["lag_firm1", "lag_firm2"], **IDS).fit(X, y)
    one = np.ones(len(X))
    design = np.r_[
        np.c_[X["size"], -np.log1p(y["firm2"]), X["lag_firm1"] - 1, -one, 0 * one],
        np.c_[X["size"], -np.log1p(y["firm1"]), X["lag_firm2"] - 1, 0 * one, -one],
    ]
    peer = LogisticRegression(C=1e12, fit_intercept=False, tol=1e-10, max_iter=1000)
    peer.fit(design, y.to_numpy().T.ravel())
    assert_allclose(logit.params_, peer.coef_[0], atol=1e-4)
    with pytest.raises(ValueError, match="collinear"):
        logit.fit(X.assign(constant=1), y)


def test_spellings_categories_and_name_clashes():
    X, y = make_dynamic_game(500, 2, n_players=2, return_X_y=True)
    lags = ["lag_firm1", "lag_firm2"]
    logit = MyopicLogit(lagged_actions=lags, **IDS)
    large = X["size"] > 3
    expected = logit.fit(X.assign(size=1.0 * large), y).params_
    words = np.array(["out", "In"])
    spelt = X.assign(
        size=np.where(large, "town", "hamlet"), **{n: words[X[n]] for n in lags}
    )
    logit.fit(spelt, y.map(["No", "Yes"].__getitem__))
    assert logit.params_.index[0] == "size[town]"
    assert_allclose(logit.params_, expected)
    with pytest.raises(ValueError, match="'competition'"):
        logit.fit(X.rename(columns={"size": "competition"}), y)


def test_a_market_named_by_two_columns_is_one_cluster():
    X, y = make_dynamic_game(200, 4, n_players=1, return_X_y=True)
    logit = MyopicLogit(lagged_actions=["lag_firm1"], **IDS)
    expected = logit.fit(X, y).std_errors_
    split = X.assign(state=X["market"] // 5, market=X["market"] % 5)
    logit.set_params(market=["state", "market"]).fit(split, y)
    assert_allclose(logit.std_errors_, expected)
