import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal

from skgames.datasets import make_multinomial_selection, make_selection


@pytest.mark.parametrize(
    ("design", "median"),
    [
        (1, 0.1 + 0.5 + 0.1),
        (2, 0.1 + 0.25 + 0.1),
        (3, np.exp(0.35 * 1.1)),
        (4, 0.175 / -1.9),
    ],
)
def test_designs_have_the_papers_prices_and_choices(design, median):
    data = make_selection(40_000, design=design)
    X, logs = data.data, np.log(data.offered)
    assert logs["B"][(X["x2"] == 0.5) & (data.types == 1)].median() == pytest.approx(
        median, rel=0.03
    )
    assert X["z"][data.types == 0].max() == 0
    full = np.column_stack(
        [logs["B"] - logs["A"], -X["x1"], np.ones(len(X)), data.types]
    )
    probit = sm.Probit(data.target["choice"] == "B", full).fit(disp=False)
    assert (np.abs(probit.params - data.params.to_numpy()) < 3.5 * probit.bse).all()


def test_only_the_chosen_price_is_kept():
    data = make_multinomial_selection(500, outside=True)
    chosen = pd.get_dummies(data.target["choice"])[data.offered.columns]
    assert data.target["price"].isna().any()
    assert_allclose(data.offered.where(chosen).max(axis=1), data.target["price"])


@pytest.mark.parametrize("make", [make_selection, make_multinomial_selection])
def test_the_seed_fixes_the_sample(make):
    assert_frame_equal(make(50, random_state=3).frame, make(50, random_state=3).frame)
    assert not make(50, random_state=4).frame.equals(make(50, random_state=3).frame)
