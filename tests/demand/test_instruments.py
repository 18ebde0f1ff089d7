import pandas as pd
import pytest
from sklearn.pipeline import make_pipeline
from sklearn.utils.estimator_checks import check_estimator

from skgames import EZMPECDemand
from skgames.demand import BLPInstruments, DifferentiationInstruments


@pytest.mark.parametrize(
    "transformer", [BLPInstruments(), DifferentiationInstruments()]
)
def test_scikit_learn_checks(transformer):
    by_row = {"check_methods_subset_invariance": "instruments sum over other rows"}
    check_estimator(transformer, expected_failed_checks=by_row, on_skip=None)


def test_counts_of_products_and_thresholds_from_fit():
    X = pd.DataFrame({"t": list("abaab"), "f": [1, 1, 1, 2, 2], "x": [0, 0, 1, 5, 1.0]})
    counts = BLPInstruments(
        market="t", firm="f", characteristics="intercept"
    ).fit_transform(X)
    assert counts["blp_own_intercept"].tolist() == [1, 0, 1, 0, 0]
    assert counts["blp_rival_intercept"].tolist() == [1, 1, 1, 2, 1]
    local = DifferentiationInstruments(market="t", characteristics="x").fit(X)
    assert local.thresholds_["x"] == pytest.approx((2 * (1 + 25 + 16 + 1) / 8) ** 0.5)
    assert local.transform(X)["local_rival_x"].tolist() == [1, 1, 1, 0, 1]
    assert not local.transform(X.assign(x=10 * X["x"]))["local_rival_x"].any()
    with pytest.raises(ValueError, match="already has a column 'local_rival_x'"):
        local.fit(local.transform(X))


def test_in_a_pipeline(simulate):
    X, y, settings = simulate(ragged=True)
    settings["instruments"] = [*settings["instruments"], "quadratic_rival_w1"]
    step = DifferentiationInstruments(
        market="market_ids", characteristics="w1", kind="quadratic"
    )
    piped = make_pipeline(step, EZMPECDemand(**settings)).fit(X, y)
    direct = EZMPECDemand(**settings).fit(step.transform(X), y)
    assert piped.score(X, y) == direct.score(step.transform(X), y)
    assert list(step.get_feature_names_out()) == [*X, "quadratic_rival_w1"]
