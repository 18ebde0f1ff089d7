"""Tables as people have them: categories, rounded shares, and rows in another order."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from skgames import EZMPECDemand
from skgames.comparators import ExactShareMPEC, TwoStageLeastSquaresDemand
from skgames.demand import BLPInstruments
from skgames.exceptions import DataWarning

LABELS = {
    "text": (lambda k: np.array(["N", "S", "W"])[k], ["g[S]", "g[W]"]),
    "integers": (
        lambda k: pd.Categorical(np.array(["1", "2", "7"])[k]),
        ["g[2]", "g[7]"],
    ),
}


@pytest.mark.parametrize(
    ("estimator", "kind"),
    [
        (EZMPECDemand, "text"),
        (TwoStageLeastSquaresDemand, "integers"),
        (ExactShareMPEC, "text"),
    ],
)
def test_categories_equal_dummies(simulate, estimator, kind):
    X, y, settings = simulate()
    (label, names), k = LABELS[kind], np.arange(len(X)) % 3
    coded, spelt = X.assign(g=label(k)), X.assign(a=k == 1, b=k == 2)
    found = estimator(**settings | {"characteristics": ["prices", "g"]}).fit(coded, y)
    right = estimator(**settings | {"characteristics": ["prices", "a", "b"]}).fit(
        spelt, y
    )
    assert list(found.params_.index) == ["intercept", "prices", *names]
    assert_allclose(found.params_, right.params_)
    assert_allclose(found.predict(coded[1:3]), right.predict(spelt[1:3]))
    assert "base level of 'g'" in str(found.summary())
    with pytest.raises(ValueError, match="holds 'E' in rows"):
        found.predict(coded.assign(g="E"))


def test_categories_as_instruments_tastes_and_demographics(simulate):
    X, y, settings = simulate(30, 10**12, instruments=8, random_coefficients=True)
    agents = pd.DataFrame({"age": ["old", "young"], "young": [0, 1]})
    X = X.assign(g=np.where(X["w1"] > 0, "yes", "no"), dummy=X["w1"] > 0)
    settings |= {"random": (), "integration": "auto", "agents": agents}

    def fit(column, trait):
        instruments = [*settings["instruments"], column]
        changes = {"instruments": instruments, "demographics": {column: trait}}
        model = EZMPECDemand(**settings | changes, share_bounds="exact", n_starts=1)
        return model.fit(X, y).params_

    assert fit("g", "age").index[-1] == "pi:g[yes]:age[young]"
    assert_allclose(fit("g", "age"), fit("dummy", "young"))
    sums = BLPInstruments(
        market="market_ids", characteristics=["g", "dummy"]
    ).fit_transform(X)
    assert_allclose(sums["blp_rival_g[yes]"], sums["blp_rival_dummy"])


def test_a_column_called_intercept_must_hold_ones(simulate):
    X, y, settings = simulate()
    model = EZMPECDemand(**settings | {"characteristics": ["intercept", "prices"]})
    assert len(model.fit(X.assign(intercept=1), y).params_) == 2
    with pytest.raises(ValueError, match="the name of the constant term"):
        model.fit(X.assign(intercept=X["w1"]), y)


def test_numpy_scalars_serve_as_settings(simulate):
    X, y, settings = simulate()
    options = {
        "fit_intercept": True,
        "correlated": False,
        "gmm_steps": 2,
        "n_starts": 1,
    }
    options |= {"alpha": 0.2, "method": "ez-mpec", "random_state": 0, "cluster": 0}
    as_numpy = {name: np.array([value])[0] for name, value in options.items()}
    found, right = (
        EZMPECDemand(**settings, **o).fit(X, y) for o in (as_numpy, options)
    )
    assert_allclose(found.params_, right.params_)


@pytest.mark.parametrize("estimator", [EZMPECDemand, TwoStageLeastSquaresDemand])
def test_rounded_shares_are_flagged_and_counted_ones_are_not(simulate, estimator):
    X, y, settings = simulate(60, 10_000)
    shares = y / 10_000
    for rounded, message in [
        (shares.round(2), "rounded to 2 decimals"),
        (shares.round(3).astype("float32"), "rounded to 3 decimals"),
        ((100 * shares).round(), "rounded percentages"),
    ]:
        with pytest.warns(DataWarning, match=message):
            estimator(**settings).fit(X, rounded)
    estimator(**settings).fit(X, shares)
    estimator(**settings).fit(X.assign(consumers=3333.3), shares)  # a design effect
    estimator(**settings).fit(X, np.random.default_rng(0).poisson(100 * shares + 3))


@pytest.fixture(scope="module")
def fitted(simulate):
    X, y, settings = simulate(30, 10**9)
    X = X.drop(columns="product_ids")
    return X, EZMPECDemand(**settings, share_bounds="exact").fit(X, y)


@pytest.mark.parametrize("seed", range(2))
@pytest.mark.parametrize(
    "change",
    [
        lambda X: X,
        lambda X: X.assign(prices=X["prices"] * 1.1, w1=0),
        lambda X: X.assign(
            prices=X.groupby("market_ids")["prices"].transform(
                lambda p: p.to_numpy()[::-1]
            )
        ),
        lambda X: X[X["w2"] > 0].convert_dtypes(),
    ],
)
def test_rows_get_their_own_shocks_in_any_order(fitted, seed, change):
    X, model = fitted
    changed = change(X).sample(frac=1, random_state=seed)
    right = model.predict(changed, xi=model.xi_[changed.index])
    for table in (changed, changed.reset_index(drop=True)):
        assert_allclose(model.predict(table, xi="fitted"), right)


def test_rows_that_only_their_position_matches_warn(fitted):
    X, model = fitted
    changed = X.assign(**(X.drop(columns=["market_ids", "consumers"]) + 1))
    with pytest.warns(DataWarning, match="in the order in which they come"):
        model.predict(changed, xi="fitted")
    assert_allclose(
        model.predict(changed[::-1], xi="fitted"),
        model.predict(changed, xi=model.xi_)[::-1],
    )
    with pytest.raises(ValueError, match=r"no fitted shock .* in product"):
        model.predict(changed[::-1].reset_index(drop=True), xi="fitted")
