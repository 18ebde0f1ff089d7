"""The assumption that an equilibrium exists, with an effect for each rival."""

from itertools import product

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from skgames import EntryGameBounds
from tests.entry._model.test_model import random_model

PLAYERS = list("ABC")


@pytest.mark.parametrize(
    ("n_players", "kind"), [(3, "substitutes"), (2, "either sign"), (3, "either sign")]
)
def test_the_constraints_hold_exactly_where_an_equilibrium_is_certain(n_players, kind):
    verdicts = []
    for seed in range(25):
        model, z = random_model(n_players, kind, by_rival=True, seed=seed)
        existence = model.with_existence().existence
        verdicts.append(existence.values(z).min() >= 0)
        assert verdicts[-1] == (model.no_equilibrium(z) < 1e-15)
        if len(existence.values(z)) < 16:
            steps = 1e-6 * np.eye(len(z))
            rises = [existence.values(z + h) - existence.values(z - h) for h in steps]
            assert_allclose(
                existence.jacobian(z), np.transpose(rises) / 2e-6, atol=1e-6
            )
    assert 0 < sum(verdicts) < len(verdicts)


def is_cyclic(params):
    """Tell whether each player minds the next one most, or each the one before."""
    gaps = [
        params[f"{own}:interaction:{after}"] - params[f"{own}:interaction:{before}"]
        for own, after, before in ("ABC", "BCA", "CAB")
    ]
    return min(gaps) > 1e-6 or max(gaps) < -1e-6


@pytest.mark.parametrize("method", ["goodman", "profile"])
def test_no_cycle_is_estimated_or_in_the_set(method):
    """Equal effects lie on the edge of the cycles, where the constraints bind."""
    rng = np.random.default_rng(1)
    X = pd.DataFrame(rng.choice([-1.0, 1.0], (6000, 3)), columns=["zA", "zB", "zC"])
    alone = 0.5 + 0.8 * X.to_numpy() + rng.logistic(size=(6000, 3))
    outcomes = np.array(list(product([0, 1], repeat=3)))
    rivals = outcomes.sum(axis=1, keepdims=True) - outcomes
    stable = ((alone[:, None] - 0.8 * rivals > 0) == outcomes).all(axis=2)
    y = pd.DataFrame(outcomes[stable.argmax(axis=1)], columns=PLAYERS)
    game = EntryGameBounds(
        covariates={p: ["z" + p] for p in PLAYERS},
        interaction_by="rival",
        conf_method=method,
        n_starts=2,
    ).fit(X, y)
    truth = pd.Series([0.5, 0.8, -0.8, -0.8] * 3, game.params_.index)
    assert game.converged_
    assert not is_cyclic(game.params_)
    assert_allclose(game.params_, truth, atol=0.35)
    assert game.conf_set_.contains(truth)

    cycle = ["A:interaction:B", "B:interaction:C", "C:interaction:A"]
    certain = 0 * truth
    certain[truth.index.str.endswith("intercept")] = 30
    certain[cycle] = -60
    assert not game.conf_set_.contains(certain)
    assert not game.conf_set_.contains(truth - 0.01 * truth.index.isin(cycle))
    lower, upper = game.conf_set_.project("A:zA")
    assert 0 < lower < 0.8 < upper < 2
    if method == "goodman":  # The fit is the same under both.
        assert_allclose(
            game.set_params(n_starts=20).fit(X, y).params_, truth, atol=0.35
        )
