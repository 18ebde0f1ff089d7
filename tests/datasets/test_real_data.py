import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from skgames import datasets


@pytest.mark.real_data
@pytest.mark.parametrize(
    ("fetch", "shape", "players"),
    [
        (datasets.fetch_airlines, (7882, 3), ["LCC", "OA"]),
        (datasets.fetch_discount_stores, (2065, 6), ["WalMart", "Kmart"]),
        (
            datasets.fetch_six_carriers,
            (2742, 21),
            ["AA", "DL", "UA", "AL", "LCC", "WN"],
        ),
        (datasets.fetch_wholesale_clubs, (19320, 5), ["active1", "active2", "active3"]),
    ],
)
def test_games(fetch, shape, players):
    X, y = fetch(return_X_y=True)
    assert X.shape == shape
    assert X.notna().all(axis=None)
    assert list(y) == players
    assert y.isin([0, 1]).all(axis=None)


@pytest.mark.real_data
def test_club_transition_is_the_normalised_counts():
    transition = datasets.fetch_wholesale_clubs().transition
    assert_allclose(transition[0], [13320 / 13449, 129 / 13449, 0, 0, 0])
    assert_allclose(transition.sum(axis=1), 1)


@pytest.mark.real_data
def test_hospitals_are_the_complete_rows():
    hospitals = datasets.fetch_hospitals()
    sizes = hospitals.data.groupby(hospitals.settings["market"]).size()
    assert (sizes.sum(), len(sizes), sizes.max()) == (8628, 1457, 103)
    assert np.isfinite(hospitals.data[hospitals.settings["covariates"]]).all(axis=None)
    assert set(hospitals.target) == {0, 1}


@pytest.mark.real_data
def test_tyre_dealers_by_town():
    X, y = datasets.fetch_tyre_dealers(return_X_y=True)
    assert X.shape == (202, 10)
    assert np.bincount(y.clip(upper=5)).tolist() == [45, 39, 39, 24, 13, 42]


@pytest.mark.real_data
def test_european_cars_give_the_known_least_squares():
    cars = datasets.fetch_european_cars()
    X = cars.data
    outside = X["market_size"] - cars.target.groupby(X["market"]).transform("sum")
    columns = cars.settings["instruments"] + cars.settings["characteristics"]
    design = pd.get_dummies(X[columns], drop_first=True, dtype=float)
    design["log_odds"] = np.log(cars.target / outside)
    within = design - design.groupby(X["co"]).transform("mean")
    log_odds = within.pop("log_odds")
    slopes = np.linalg.lstsq(within, log_odds)[0]
    assert_allclose(slopes[:3], [0.904737, 0.567797, -0.046837], atol=1e-6)


def test_tuna_has_41_percent_zeros():
    X, y = datasets.load_tuna(return_X_y=True)
    assert X["market_ids"].nunique() == 106
    assert (y == 0).mean() == pytest.approx(0.41, abs=0.005)
    assert (y.groupby(X["market_ids"]).transform("sum") <= X["consumers"]).all()


@pytest.mark.parametrize(
    "name", ["Catsup", "Cracker", "Ketchup", "Tuna", "Yogurt", "Heating", "Fishing"]
)
def test_price_paid_is_the_offer_of_the_chosen_alternative(name):
    panel = datasets.load_scanner_panel(name)
    assert set(panel.target["choice"]) == set(panel.offered)
    for alternative, rows in panel.target.groupby("choice"):
        assert rows["price"].equals(panel.offered.loc[rows.index, alternative])


def test_cereal_and_mroz():
    cereal = datasets.load_cereal()
    assert (len(cereal.data), len(cereal.instruments)) == (94 * 24, 20)
    assert len(cereal.agents) == 94 * 20
    _, y = datasets.load_mroz(return_X_y=True)
    assert y["lwage"].notna().equals(y["inlf"] == 1)
    assert y["inlf"].sum() == 428
