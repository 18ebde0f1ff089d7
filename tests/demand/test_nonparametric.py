import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from skgames.demand import nonparametric_bounds
from skgames.demand._nonparametric import choice_patterns


def choices(valuations, prices):
    surplus = valuations[:, None, :] - prices
    return np.pad(surplus, ((0, 0), (0, 0), (0, 1))).argmax(axis=2)


@pytest.mark.parametrize("n_products", [1, 2, 3])
def test_partition_equals_the_patterns_on_a_fine_grid(n_products):
    rng = np.random.default_rng(n_products)
    prices = rng.integers(0, 4, size=(6, n_products)) + 0.0  # with many ties
    axes = [np.arange(-4, 8, 0.25) + 0.01 * (k + 1) for k in range(n_products)]
    grid = np.stack(np.meshgrid(*axes), axis=-1).reshape(-1, n_products)
    expected = np.unique(choices(grid, prices), axis=0)
    assert sorted(choice_patterns(prices / 10).tolist()) == expected.tolist()


def test_one_product_is_bounded_by_its_neighbours_and_hoeffdings_radius():
    prices, counts = [[1.0], [2.0], [4.0]], [[800], [600], [200]]
    radius = np.sqrt(np.log(2 / (1 - 0.9 ** (1 / 3))) / 2000)
    assert_allclose(
        nonparametric_bounds(prices, counts, 1000, [3.0]),
        [[0.2 - radius, 0.6 + radius]],
    )
    assert_allclose(
        nonparametric_bounds(prices, counts, 1000, [5.0]), [[0, 0.2 + radius]]
    )


def test_two_products_and_one_market():
    prices = pd.DataFrame({"a": [1.0], "b": [1.0]})
    arguments = (
        prices,
        pd.DataFrame({"a": [30], "b": [50]}),
        100,
        {"b": 1.0, "a": 2.0},
    )
    found = nonparametric_bounds(*arguments, share_bounds="exact")
    assert_allclose(found.loc[["a", "b"]], [[0, 0.3], [0.5, 0.8]])
    total = nonparametric_bounds(*arguments, weights=[1, 1], share_bounds="exact")
    assert_allclose(total.loc["total"], [0.5, 0.8])


def test_sampling_error_rejects_exact_shares_but_not_the_bounds():
    rng = np.random.default_rng(0)
    prices, new = rng.uniform(0, 1, size=(25, 2)), np.array([[0.5, 0.5]])
    picks = [choices(rng.exponential(size=(2000, 2)), p[None])[:, 0] for p in prices]
    counts = np.array([np.bincount(pick, minlength=3)[:2] for pick in picks])
    truth = np.mean(choices(rng.exponential(size=(200_000, 2)), new) == 0)
    with pytest.raises(ValueError, match="reject the model"):
        nonparametric_bounds(prices, counts, 2000, new[0], share_bounds="exact")
    wide = nonparametric_bounds(prices, counts, 2000, new[0]).loc[0]
    narrow = nonparametric_bounds(
        prices, counts, 2000, new[0], share_bounds="binomial"
    ).loc[0]
    assert 0.2 < wide.lower < narrow.lower < truth < narrow.upper < wide.upper < 0.65


@pytest.mark.parametrize(
    ("counts", "size", "new", "message"),
    [
        ([[0.3, 0.5]], 100, [1, 1], "whole numbers"),
        ([[70, 50]], 100, [1, 1], "add up to at most"),
        ([[30]], 100, [1, 1], "counts must too"),
        ([[30, 50]], 100, [1], "new_prices must hold"),
        (pd.DataFrame({"b": [30], "a": [50]}), 100, [1, 1], "the same columns"),
    ],
)
def test_bad_input(counts, size, new, message):
    with pytest.raises(ValueError, match=message):
        nonparametric_bounds(pd.DataFrame({"a": [1.0], "b": [1.0]}), counts, size, new)


def test_an_oversized_partition_is_refused():
    prices = np.random.default_rng(0).random((200, 8))
    with pytest.raises(ValueError, match="partition"):
        nonparametric_bounds(prices, np.ones((200, 8)), 100, np.ones(8))
