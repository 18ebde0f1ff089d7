import warnings

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose, assert_array_equal
from scipy import optimize, special
from sklearn.exceptions import ConvergenceWarning

from skgames.comparators import (
    BresnahanReiss,
    HeckmanTwoStep,
    MyopicLogit,
    QuantileSelection,
    SeparateProbits,
)
from skgames.comparators._guard import guarded
from skgames.comparators._separation import separated_margins
from skgames.exceptions import FewClustersWarning, SeparationWarning


def sample(n_rows=600):
    """Return covariates, an action, and an outcome that is seen if it is taken."""
    rng = np.random.default_rng(0)
    x, z, shock, noise = rng.normal(size=(4, n_rows))
    acts = x + z + shock > 0
    outcome = pd.Series(1 + x + 0.5 * shock + noise).where(acts)
    return pd.DataFrame({"x": x, "z": z}), pd.DataFrame({"A": 1 * acts}), outcome


def fit(kind, X, actions, outcome):
    """Return a comparator of the action, and its coefficients, by bare term."""
    if kind in (HeckmanTwoStep, QuantileSelection):
        settings = {} if kind is HeckmanTwoStep else {"n_quantiles": 1, "rho": 0.5}
        model = kind(covariates=["x"], **settings).fit(X, outcome)
        return model, model.selection_params_
    model = kind().fit(X, actions)
    return model, model.params_.rename(lambda name: name.removeprefix("A:"))


comparators = pytest.mark.parametrize(
    "kind",
    [BresnahanReiss, SeparateProbits, MyopicLogit, HeckmanTwoStep, QuantileSelection],
)


@pytest.mark.parametrize("seed", range(10))
def test_separated_margins_match_a_program_for_each_row(seed):
    rng = np.random.default_rng(seed)
    margins = rng.choice([-1.0, 0.0, 1.0], (10, 5), p=[0.2, 0.5, 0.3])
    programs = [
        optimize.linprog(-row, -margins, np.zeros(10), bounds=(-1, 1))
        for row in margins
    ]
    expected = [program.fun < -1e-6 for program in programs]
    assert_array_equal(separated_margins(margins), expected)


def test_one_contrary_row_among_many_rules_out_separation():
    x = np.linspace(-1, 1, 10_000)
    margins = np.sign(x)[:, None] * np.c_[np.ones_like(x), x]
    assert separated_margins(margins).all()
    margins[7777] *= -1
    assert not separated_margins(margins).any()


@comparators
def test_a_dummy_that_predicts_some_rows_is_named_and_the_rest_is_right(kind):
    X, actions, outcome = sample()
    banned = (actions["A"] == 0) & (X["z"] < -1)
    with pytest.warns(SeparationWarning, match="terms '(A:)?ban' predict") as caught:
        model, params = fit(kind, X.assign(ban=banned), actions, outcome)
    assert len(caught) == 1
    assert not model.converged_

    # In the limit those rows are certain, and the others give the other coefficients.
    rest, expected = fit(kind, X[~banned], actions[~banned], outcome[~banned])
    assert_allclose(params.drop("ban"), expected, atol=1e-4)
    if hasattr(model, "std_errors_"):
        errors = model.std_errors_
        assert_allclose(errors[rest.params_.index], rest.std_errors_, rtol=1e-3)
        assert np.isinf(errors.drop(rest.params_.index)).all()


@comparators
def test_only_the_column_that_predicts_every_row_is_named(kind):
    X, actions, outcome = sample()
    hours = actions["A"] * np.linspace(5, 50, len(X))
    with pytest.warns(SeparationWarning, match="terms '(A:)?hours' predict"):
        fit(kind, X.assign(hours=hours), actions, outcome)


def test_two_columns_that_separate_only_together_are_both_named():
    X, actions, _ = sample()
    X["w"] = X["z"] + 0.1 * actions["A"] * (X["x"] > 0)
    with pytest.warns(SeparationWarning, match="terms 'z', 'w' predict"):
        BresnahanReiss().fit(X, actions)


def test_a_player_that_never_enters_is_named():
    X, actions, _ = sample()
    actions = actions.assign(B=1 * (np.arange(len(X)) % 3 == 0), C=0)
    with pytest.warns(SeparationWarning, match="terms 'C:fixed_cost' predict"):
        MyopicLogit().fit(X, actions)


def test_certain_selection_needs_no_correction():
    X, actions, outcome = sample()
    with pytest.warns(SeparationWarning):
        model, _ = fit(HeckmanTwoStep, X.assign(a=actions["A"]), actions, outcome)
    peer = sm.OLS(outcome, sm.add_constant(X[["x"]]), missing="drop").fit()
    assert_allclose(model.params_, [*peer.params, np.nan])


@comparators
def test_a_year_and_its_powers_are_no_alarm(kind):
    X, actions, outcome = sample()
    years = 2000.0 + np.arange(len(X)) % 20
    raw, params = fit(kind, X.assign(t=years, t2=years**2), actions, outcome)
    centred = X.assign(t=years - 2010, t2=(years - 2010) ** 2)
    _, expected = fit(kind, centred, actions, outcome)
    assert raw.converged_
    assert_allclose(params[["x", "z", "t2"]], expected[["x", "z", "t2"]], rtol=1e-6)


def test_an_outlier_in_the_far_tail_counts_in_a_probit():
    X, actions, _ = sample(5000)
    X.loc[0, "x"] = 30.0
    actions.loc[0, "A"] = 0
    margins = (2 * actions.to_numpy() - 1) * sm.add_constant(X).to_numpy()
    expected = optimize.minimize(
        lambda b: -special.log_ndtr(margins @ b).mean(), np.zeros(3), tol=1e-9
    )
    assert (margins @ expected.x).min() < -10
    assert_allclose(SeparateProbits().fit(X, actions).params_, expected.x, atol=1e-5)


def test_a_dummy_for_rows_that_are_already_certain_is_named():
    X, actions, _ = sample()
    X.loc[[0, 1], "x"] = [-60.0, 60.0]
    actions.loc[[0, 1], "A"] = [0, 1]
    with pytest.warns(ConvergenceWarning, match="flat in the terms 'A:rare',"):
        model = SeparateProbits().fit(X.assign(rare=X.index < 2), actions)
    expected = SeparateProbits().fit(X[2:], actions[2:])
    assert_allclose(model.std_errors_, [*expected.std_errors_, np.inf], rtol=1e-6)


def test_few_clusters_warn_and_one_gives_infinite_errors():
    X, actions, _ = sample()
    X["market"] = np.arange(len(X)) % 8
    with pytest.warns(FewClustersWarning, match="only 8 clusters"):
        model = MyopicLogit(market="market").fit(X, actions)
    options = {"groups": X["market"], "use_correction": False}
    peer = sm.Logit(actions, X[["x", "z"]].assign(cost=-1.0))
    expected = peer.fit(disp=False, cov_type="cluster", cov_kwds=options)
    assert_allclose(model.std_errors_, expected.bse, rtol=1e-6)
    with pytest.warns(FewClustersWarning, match="one cluster"):
        model.fit(X.assign(market=0), actions)
    assert np.isinf(model.std_errors_).all()


def test_the_guard_rewords_errors_and_keeps_only_others_warnings():
    with pytest.raises(ValueError, match="Mine cannot be fitted"), guarded("Mine"):
        np.linalg.inv(np.zeros((2, 2)))

    X, actions, _ = sample()
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        with guarded("Mine"):
            sm.Logit(actions, X).fit(disp=False, maxiter=1)
            warnings.warn("ours", UserWarning, stacklevel=1)
    assert [str(warning.message) for warning in caught] == ["ours"]
