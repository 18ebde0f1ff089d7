import pytest
from numpy.testing import assert_allclose

from skgames.datasets import make_dynamic_game, make_unstable_duopoly


@pytest.mark.parametrize(
    ("competition", "active", "entries"),
    [
        (1.0, [0.4993, 0.5222, 0.5536, 0.5797, 0.6103], 0.6917),
        (2.0, [0.3222, 0.3552, 0.3975, 0.4363, 0.4827], 0.7473),
        (4.0, [0.1239, 0.1457, 0.1871, 0.2689, 0.4968], 0.5492),
    ],
)
def test_table_1_of_the_paper(competition, active, entries):
    """The paper simulates 50,000 markets, so allow three of its standard errors."""
    game = make_dynamic_game(1, competition=competition)
    structure = game.equilibrium.market_structure()
    assert_allclose(structure.filter(like=":active"), active, atol=0.007)
    assert structure["entries"] == pytest.approx(entries, abs=0.011)


def test_the_duopoly_is_the_published_equilibrium():
    game = make_unstable_duopoly(1)
    expected = [[0.6153, 0.3123, 0.8309, 0.6060], [0.5281, 0.8398, 0.3031, 0.5776]]
    assert_allclose(game.equilibrium.probabilities.T, expected, atol=1e-4)
    assert list(game.params.index) == ["profit", "competition", "entry_cost"]


@pytest.mark.parametrize("make", [make_dynamic_game, make_unstable_duopoly])
def test_the_seed_decides_the_sample(make):
    X, y = make(30, 2, random_state=1, return_X_y=True)
    assert len(X) == len(y) == 60
    assert X.join(y).equals(make(30, 2, random_state=1).frame)
    assert not y.equals(make(30, 2, random_state=2).target)
