"""However a table spells its dates, actions and categories, the fit is the same."""

import io
import re
import warnings

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from sklearn.base import clone
from sklearn.metrics import get_scorer

from skgames import EntryGameBounds, NPLGame
from skgames.exceptions import AmbiguousInputWarning, DataWarning
from tests.cases import family_case  # noqa: F401
from tests.spellings import ACTIONS, TIME


def some(items, seed, size):
    return [
        items[k] for k in np.random.default_rng(seed).permutation(len(items))[:size]
    ]


@pytest.mark.parametrize(
    ("case", "seed"), [("NPLGame", 0), ("SpectralNPLGame", 1)], indirect=["case"]
)
def test_dates_with_a_gap(case, seed):
    kept = case.X["period"] != 3
    X, y = case.X[kept], case.y[kept]
    expected = case.new().fit(X, y).params_
    linked = X.assign(period=X["period"] - (X["period"] > 3))
    with pytest.raises(ValueError, match="previous row"):  # so the gap matters
        case.new().fit(linked, y)
    for freq, spell in some(list(TIME.values()), seed, 8):
        start = "2019-12-29" if freq == "D" else "2019-09-01"
        dates = spell(pd.period_range(start, periods=6, freq=freq))
        found = case.new().fit(X.assign(period=dates[X["period"].to_numpy()]), y)
        assert_allclose(found.params_, expected, rtol=1e-6)


@pytest.mark.parametrize("case", ["EntryGameBounds", "NPLGame"], indirect=True)
@pytest.mark.parametrize("seed", range(2))
def test_actions_in_words_and_any_letter_case(case, seed):
    rng, frame = np.random.default_rng(seed), case.frame
    for name in [*case.y, *case.X.filter(like="lag_")]:
        words = np.array(ACTIONS[rng.integers(len(ACTIONS))], str)[frame[name]]
        frame[name] = np.where(
            rng.random(len(frame)) < 0.3, np.char.upper(words), words
        )
    X, y = case.split(frame)
    model = case.new().fit(X, y)
    assert_allclose(model.params_, case.fitted.params_, rtol=1e-6)
    assert model.score(X, y) == pytest.approx(case.fitted.score(case.X, case.y))


@pytest.mark.parametrize("case", ["EntryGameBounds", "NPLGame"], indirect=True)
def test_actions_with_statas_value_labels(case):
    frame = case.frame
    labelled = [*case.y, *case.X.filter(like="lag_")]
    frame[labelled] = 2 - frame[labelled]
    file = io.BytesIO()
    labels = {name: {1: "1. Yes", 2: "2. No"} for name in labelled}
    frame.to_stata(file, write_index=False, value_labels=labels)
    file.seek(0)
    X, y = case.split(pd.read_stata(file))
    model = case.new().fit(X, y)
    assert_allclose(model.params_, case.fitted.params_, rtol=1e-6)
    assert ((model.predict(X) == "1. Yes") == case.fitted.predict(case.X)).all()
    assert model.summary().diagnostics["Staying out"] == "2. No"


@pytest.mark.parametrize("game", [EntryGameBounds, NPLGame])
@pytest.mark.parametrize("actions", [None, ["out", "in"]])
def test_scikit_learns_scorers_read_a_lone_players_words(game, actions):
    rng = np.random.default_rng(0)
    X = pd.DataFrame({"size": rng.integers(5, size=1000)})
    entered = 1 * (X["size"] - 3 + rng.logistic(size=1000) > 0).rename("A")
    words = entered.map({0: "out", 1: "in"})
    by_numbers = game().fit(X, entered)
    by_words = game(actions=actions).fit(X, words)
    assert by_words.classes_.tolist() == ["in", "out"]
    for name in ("roc_auc", "neg_log_loss", "accuracy"):
        expected = get_scorer(name)(by_numbers, X, entered)
        assert get_scorer(name)(by_words, X, words) == pytest.approx(expected)


def with_covariates(case, names):
    """The case's estimator, with further columns in its payoff or utility."""
    model, kind = case.new(), type(case.estimator).__name__
    if kind == "ContractionSelection":
        return model.set_params(utility={"A": ["x1", *names]})
    if kind == "EntryGameBounds":
        return model.set_params(covariates=["size", *names])
    if kind == "EZMPECDemand":
        return model.set_params(characteristics=[*model.characteristics, *names])
    return model  # every column without a role is a state


@pytest.mark.parametrize(
    "spell",
    [
        pytest.param(lambda k: np.array(["N", "S", "W"])[k], id="text"),
        pytest.param(lambda k: pd.Categorical(np.array(list("127"))[k]), id="digits"),
    ],
)
def test_categories_equal_dummies_made_by_hand(case, spell):
    level = case.X[case.group].to_numpy() % 3
    base, *others = spell(np.arange(3))
    dummies = {f"g[{name}]": 1 * (level == k) for k, name in enumerate(others, 1)}
    expected = with_covariates(case, dummies).fit(case.X.assign(**dummies), case.y)
    X = case.X.assign(g=spell(level))
    found = with_covariates(case, ["g"]).fit(X, case.y)
    pd.testing.assert_series_equal(
        found.params_, expected.params_, rtol=1e-5, atol=1e-5
    )
    assert re.search(f"base level of 'g' is '?{base}", " ".join(found._notes()))
    with pytest.raises(ValueError, match=r"'g'.*'elsewhere'"):
        found.predict(X.assign(g="elsewhere"))


@pytest.mark.parametrize(
    "case", ["EZMPECDemand", "NPLGame", "ContractionSelection"], indirect=True
)
def test_ids_that_differ_in_letter_case_are_distinct(case):
    ids = case.X[case.group]
    keys = np.where(ids % 2 == 0, "key", "KEY") + (ids // 2).astype(str)
    with pytest.warns(AmbiguousInputWarning, match=f"case, in column '{case.group}'"):
        model = case.new().fit(case.X.assign(**{case.group: keys}), case.y)
    assert_allclose(model.params_, case.fitted.params_, rtol=1e-5, atol=1e-5)


@pytest.mark.parametrize("case", ["EntryGameBounds", "NPLGame"], indirect=True)
def test_a_categorical_is_a_number_where_a_setting_names_its_slope(case):
    X = case.X.astype({"size": "category"})
    known = {"fixed_params": {case.slope: 0.5}}
    model = case.new(**known).fit(X, case.y)
    expected = case.new(**known).fit(case.X, case.y)
    pd.testing.assert_series_equal(model.params_, expected.params_)
    assert_allclose(model.predict_proba(X), expected.predict_proba(case.X))


@pytest.mark.parametrize("case", ["NPLGame"], indirect=True)
@pytest.mark.parametrize("form", [np.asarray, pd.DataFrame, lambda m: {"size": m}])
def test_a_categorical_is_a_number_where_its_transition_is_given(case, form):
    X = case.X.astype({"size": "category"})
    with pytest.warns(AmbiguousInputWarning, match="'size'.*one slope.*dummy"):
        model = case.new(transition=form(case.fitted.transition_)).fit(X, case.y)
    pd.testing.assert_series_equal(model.params_, case.fitted.params_, rtol=1e-6)


@pytest.mark.parametrize("code", [-99, 9999])
def test_codes_for_missing_values(case, code):
    X = case.X.copy()
    X.loc[7::50, case.covariate] = code
    with (
        warnings.catch_warnings(action="error"),
        pytest.raises(DataWarning, match=f"{code} in column '{case.covariate}'"),
    ):
        case.new().fit(X, case.y)


def test_a_column_named_like_a_built_in_term(case):
    built_in = {name.rpartition(":")[2] for name in case.fitted.params_.index}
    for name in sorted(built_in - set(case.X)):
        X = case.X.assign(**{name: case.X[case.group] % 2})
        try:
            model = with_covariates(case, [name]).fit(X, case.y)
        except ValueError as error:
            assert f"'{name}'" in str(error) or f":{name}'" in str(error)  # noqa: PT017
        else:
            plain = with_covariates(case, ["z"]).fit(
                X.rename(columns={name: "z"}), case.y
            )
            assert model.params_.index.is_unique
            assert_allclose(model.params_, plain.params_)


def test_numpy_scalars_as_settings(case):
    settings = {
        name: np.array(value)[()]
        for name, value in case.estimator.get_params().items()
        if isinstance(value, bool | int | float | str)
    }
    model = clone(case.estimator).set_params(**settings).fit(case.X, case.y)
    case.assert_same_fit(model)
