"""Players that cannot enter every market, in wide tables and in long ones."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.special import expit

from benchmarks.replications.entry import OUTCOMES, population
from benchmarks.replications.entry_firms_simulator import Firms
from skgames import EntryGameBounds
from skgames.datasets import fetch_discount_stores
from skgames.metrics import make_interval_scorer

PLAYERS = ["F0", "F1", "F2"]
COMMON = {"shared": ["m", "interaction"], "interaction_by": "log", "n_starts": 1}
WIDE = COMMON | {
    "covariates": {p: ["m", f"z{p}"] for p in PLAYERS},
    "available": {p: f"can{p}" for p in PLAYERS},
}
LONG = COMMON | {"market": "market", "player": "firm", "covariates": ["m", "z"]}


def tables(n_markets=1500, discrete=False, **design):
    """Return one sample as a shuffled long table, and as a wide one with blanks."""
    design = Firms(3, n_markets, link="logit", **design)
    X, y = design.sample(0)
    if discrete:
        X = X.assign(m=np.sign(X["m"]), z=np.sign(X["z"]))
        y = design.play(X, np.random.default_rng(1))
    rows = X.assign(y=y, firm=X["firm"].astype(str)).set_index(["market", "firm"])
    z, actions = rows["z"].unstack(), rows["y"].unstack()
    wide = z.add_prefix("z").join(z.notna().add_prefix("can"))
    wide["m"] = rows["m"].groupby("market").first()
    X = X.sample(frac=1, random_state=0)
    return (X, y[X.index]), (wide, actions)


@pytest.fixture(scope="module", params=[False, True], ids=["by market", "over cells"])
def fits(request):
    long, wide = tables(8000 if request.param else 1500, discrete=request.param)
    games = EntryGameBounds(**LONG).fit(*long), EntryGameBounds(**WIDE).fit(*wide)
    return games, long, wide


def test_long_and_wide_tables_give_the_same_fit(fits):
    (one, other), long, wide = fits
    assert list(one.params_.index[:4]) == ["F0:intercept", "m", "F0:z", "interaction"]
    assert_allclose(one.params_, other.params_, atol=1e-6)
    assert_allclose(one.specification_test_, other.specification_test_, rtol=1e-5)
    assert_allclose(one.conf_set_.project("m"), other.conf_set_.project("m"), atol=1e-5)
    assert one.score(*long) == pytest.approx(other.score(*wide))
    assert_allclose(
        one.counterfactual(remove="F1"), other.counterfactual(remove="F1"), 1e-5
    )

    X = long[0][long[0]["market"] < 4]
    at = X["market"].to_numpy(), X["firm"].cat.codes.to_numpy()
    assert_allclose(
        one.predict_proba(X)[:, 1], other.predict_proba(wide[0][:4])[at], 1e-5
    )
    bounds = np.array(other.predict_bounds(wide[0][:4]))
    assert_allclose(np.array(one.predict_bounds(X))[..., 0], bounds[:, *at], 1e-5)
    assert one.predict(X).shape == (len(X),)


def test_the_truth_is_in_the_set_and_the_absent_stay_out(fits):
    (_, game), _, (X, y) = fits
    truth = [0.5, 0.5, 0.7, -0.7, 0.5, 0.7, 0.5, 0.7]
    assert game.conf_set_.contains(truth)
    assert_allclose(game.params_, truth, atol=0.25)
    assert game.predict_proba(X)[y.isna()].max() < 1e-9
    alone = X[:1].assign(canF0=True, canF1=False, canF2=False, zF0=1.0, zF1=np.nan)
    p = game.params_
    expected = expit(p["F0:intercept"] + p["m"] * alone["m"] + p["F0:zF0"])
    assert_allclose(game.predict_proba(alone)[:, 0], expected)


def test_what_the_absent_hold_does_not_matter(fits):
    (_, game), _, (X, y) = fits
    words = X.filter(like="can").map({True: "yes", False: "no"}.get)
    other = EntryGameBounds(**WIDE).fit(X.fillna(-999.0).assign(**words), y.fillna(0))
    assert_allclose(other.params_, game.params_)


def test_long_tables_have_an_interval_score():
    long, _ = tables(600)
    game = EntryGameBounds(**LONG).fit(*long)
    assert -0.5 < make_interval_scorer()(game, *long) < 0


@pytest.mark.parametrize("inequalities", ["sharp", "abj+dominance"])
def test_monopoly_markets_identify_what_one_cell_cannot(inequalities):
    X = pd.DataFrame({"a": [1, 1, 0], "b": [1, 0, 1]})
    a, b = expit([0.3, -0.2])
    rows = [population(0.3, -0.2, -1.0).iloc[0], [1 - a, a, 0, 0], [1 - b, 0, b, 0]]
    probabilities = pd.DataFrame(np.array(rows), columns=OUTCOMES)
    game = EntryGameBounds(
        available={"A": "a", "B": "b"},
        shared=["interaction"],
        inequalities=inequalities,
    )
    game.fit_probabilities(X, probabilities)
    assert_allclose(
        game.bounds_.filter(like="intercept", axis=0).T, [[0.3, -0.2]] * 2, atol=1e-4
    )
    assert game.criterion([0.3, -1.0, -0.2]) < 1e-9
    with pytest.raises(ValueError, match="is not available"):
        game.fit_probabilities(X[::-1].reset_index(drop=True), probabilities)


def test_absent_players_among_three_actions():
    rng = np.random.default_rng(0)
    X = pd.DataFrame({"x": rng.integers(2, size=3000), "a": rng.random(3000) < 0.5})
    chosen = (np.outer(X["x"], [0, 1, -1]) + rng.gumbel(size=(3000, 3))).argmax(axis=1)
    y = pd.DataFrame(
        {"A": np.where(X["a"], chosen, np.nan), "B": np.where(X["a"], 0, chosen)}
    )
    game = EntryGameBounds(
        actions=[0, 1, 2],
        available={"A": "a", "B": "b"},
        shared=["intercept", "x", "interaction"],
        inequalities="abj",
        fixed_params={"interaction:1": 0, "interaction:2": 0},
    ).fit(X.assign(b=~X["a"]), y)
    lone = EntryGameBounds(actions=[0, 1, 2]).fit(X[["x"]], chosen)
    assert_allclose(
        game.params_[["1:x", "2:x"]], lone.params_.filter(like=":x"), atol=1e-5
    )


def test_errors_name_the_player_and_the_setting():
    (rows, entered), (X, y) = tables(300)
    with pytest.raises(ValueError, match=r"missing values \(NaN\).*available="):
        EntryGameBounds(**WIDE | {"available": None}).fit(X.fillna(0), y)
    with pytest.raises(ValueError, match=r"column 'F0' of y.*available="):
        EntryGameBounds(**WIDE).fit(X.fillna(0).assign(canF0=True), y)
    with pytest.raises(ValueError, match=r"'F0' enters in rows.*'canF0'"):
        EntryGameBounds(**WIDE).fit(X, y.fillna(1))
    with pytest.raises(ValueError, match="'zF0'"):
        EntryGameBounds(**WIDE).fit(X.assign(canF0=True), y.fillna(0))
    with pytest.raises(ValueError, match="available in no market"):
        EntryGameBounds(**WIDE).fit(X.assign(canF0=False), y.assign(F0=0))
    with pytest.raises(ValueError, match="'either' is for"):
        EntryGameBounds(**LONG, interaction="either").fit(rows, entered)


def test_a_market_column_cannot_later_differ_by_player(fits):
    (game, _), (X, _), _ = fits
    with pytest.raises(ValueError, match="described whole markets"):
        game.predict(X.assign(m=X["z"]))


@pytest.mark.real_data
@pytest.mark.filterwarnings("ignore::skgames.exceptions.RejectedModelWarning")
def test_the_discount_stores_as_a_long_table():
    X, y = fetch_discount_stores(return_X_y=True, download_if_missing=False)
    common = ["population", "SPC", "urban"]
    rows = X.join(y).reset_index(names="county_id")
    rows = rows.melt([*X, "county_id"], list(y), "chain", "open")
    rows["dBenton"] = rows["dBenton"].where(rows["chain"] == "WalMart")
    game = EntryGameBounds(
        market="county_id",
        player="chain",
        covariates={
            "WalMart": [*common, "dBenton", "southern"],
            "Kmart": [*common, "MidWest"],
        },
        shared=[*common, "interaction"],
        link="probit",
    ).fit(rows.drop(columns="open"), rows["open"])
    assert game.log_likelihood_ == pytest.approx(-1278.215, abs=1e-3)
    assert_allclose(
        game.params_[["interaction", "WalMart:dBenton"]], [-0.391, -1.064], atol=1e-3
    )
