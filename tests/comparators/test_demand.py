import numpy as np
import pytest
from numpy.testing import assert_allclose
from sklearn.model_selection import GroupKFold, cross_val_score

from skgames import EZMPECDemand
from skgames.comparators import ExactShareMPEC, TwoStageLeastSquaresDemand
from skgames.datasets import load_tuna, make_demand


@pytest.mark.parametrize("zeros", ["drop", "replace"])
@pytest.mark.parametrize("comparator", [TwoStageLeastSquaresDemand, ExactShareMPEC])
def test_logit_equals_the_textbook_formula(comparator, zeros):
    sample = make_demand()
    X, y = sample.data.assign(one=1.0), sample.target
    outside = 500 - y.groupby(X["market_ids"]).transform("sum")
    keep = ((y > 0) & (outside > 0)) | (zeros == "replace")
    odds = np.log(y.clip(lower=0.5) / outside.clip(lower=0.5))[keep]
    x = X.loc[keep, ["one", "w1", "w2", "w3", "prices"]].to_numpy()
    z = X.loc[
        keep, ["one", "w1", "w2", "w3", *sample.settings["instruments"]]
    ].to_numpy()
    response = np.linalg.pinv(z @ np.linalg.lstsq(z, x)[0])
    beta = response @ odds
    model = comparator(**sample.settings, zeros=zeros).fit(X, y)
    assert_allclose(model.params_, beta, atol=1e-8)
    assert_allclose(
        model.std_errors_, np.linalg.norm(response * np.array(odds - x @ beta), axis=1)
    )
    assert "ignoring the bias" in model.conf_set_.method
    assert "biases the estimate" in str(model.summary())
    assert np.isfinite(model.score(X, y))


def test_dropping_tunas_zeros():
    model = TwoStageLeastSquaresDemand(
        market="market_ids", market_size="consumers", absorb="brand"
    )
    assert model.fit(*load_tuna(return_X_y=True)).params_["prices"] == pytest.approx(
        -4.14, abs=0.005
    )


@pytest.mark.filterwarnings("ignore:The .* nodes integrate")
def test_without_zeros_the_mpec_is_the_exact_share_estimator():
    sample = make_demand(30, random_coefficients=True)
    settings = sample.settings | {"random": ["prices"], "integration": ["nodes4"]}
    ours = EZMPECDemand(**settings, share_bounds="exact").fit(
        sample.data, sample.shares
    )
    mpec = ExactShareMPEC(**settings).fit(sample.data, sample.shares)
    assert_allclose(mpec.params_, ours.params_, atol=1e-5)
    assert mpec.conf_set_.method == "robust Wald"


def test_cross_validation_scores_the_zeros_too():
    sample = make_demand(n_consumers=100)
    X, model = sample.data, TwoStageLeastSquaresDemand(**sample.settings)
    scores = cross_val_score(
        model, X, sample.target, cv=GroupKFold(2), groups=X["market_ids"]
    )
    assert ((scores > -2) & (scores < 0)).all()


def test_replacing_zeros_needs_the_market_size():
    sample = make_demand()
    model = TwoStageLeastSquaresDemand(
        **sample.settings | {"market_size": None}, zeros="replace"
    )
    with pytest.raises(ValueError, match="name market_size"):
        model.fit(sample.data, sample.target / 500)
