import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose

from skgames import EntryGameBounds
from skgames.comparators import OutcomeFrequencies, SeparateProbits
from skgames.datasets import make_entry_game


def test_frequencies_match_a_cross_tabulation():
    X, y = make_entry_game(return_X_y=True)
    found = OutcomeFrequencies(covariates=["size"]).fit(X, y).probabilities_
    expected = pd.crosstab(X["size"], [y["A"], y["B"]], normalize="index")
    assert_allclose(found, expected[found.columns])


def test_the_gap_to_the_game_is_its_deviance():
    X, y = make_entry_game(return_X_y=True)
    game = EntryGameBounds().fit(X, y)
    gap = OutcomeFrequencies().fit(X, y).score(X, y) - game.score(X, y)
    assert 2 * len(X) * gap == pytest.approx(game.specification_test_.statistic)


def test_new_cells_and_new_outcomes():
    X, y = [[0], [0], [1], [1]], [[0, 0], [1, 0], [1, 1], [1, 1]]
    plain = OutcomeFrequencies().fit(X, y)
    assert_allclose(plain.predict_outcome_proba([[7]]), [[0.25, 0.25, 0, 0.5]])
    assert plain.score([[1]], [[0, 0]]) == -np.inf
    smoothed = OutcomeFrequencies(smoothing=1).fit(X, y)
    assert smoothed.score([[1]], [[0, 0]]) == pytest.approx(np.log(1 / 6))


def test_separate_probits_match_statsmodels():
    X, y = make_entry_game(link="probit", return_X_y=True)
    named = X.assign(size=X["size"].map({0: "little", 1: "vast"}))
    covariates = {"A": ["size", "presence_A"], "B": ["presence_B"]}
    model = SeparateProbits(covariates=covariates).fit(
        named, y.map(["No", "Yes"].__getitem__)
    )
    design = sm.add_constant(X[covariates["A"]].join(y["B"]))
    expected = sm.Probit(y["A"], design).fit(disp=0)
    assert model.params_.index[1] == "A:size[vast]"
    assert_allclose(model.params_[:4], expected.params, atol=1e-7)
    assert_allclose(model.std_errors_[:4], expected.bse, atol=1e-7)
    assert "A:interaction" not in model.set_params(rivals=False).fit(named, y).params_
