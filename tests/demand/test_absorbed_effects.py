"""The recovered effects equal the coefficients of dummies."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

from skgames import EZMPECDemand
from skgames.exceptions import UndeterminedParameterWarning


@pytest.mark.filterwarnings("ignore:The .* nodes integrate", "ignore:The instruments")
@pytest.mark.parametrize("is_mixed", [False, True])
def test_effects_and_their_covariance_are_those_of_dummies(cereal, is_mixed):
    settings = cereal.settings | {"cluster": "city_ids"}
    if is_mixed:
        settings |= {"agents": cereal.agents, "integration": ["nodes1"], "n_starts": 1}
        settings |= {"random": ["prices"]}
    X = cereal.data.assign(season="Q" + cereal.data["quarter"].astype(str))
    absorbed = EZMPECDemand(**settings | {"absorb": ["product_ids", "season"]})
    absorbed.fit(X, cereal.target)
    terms = ["prices", "product_ids", "season"]
    dummies = EZMPECDemand(**settings | {"absorb": None, "characteristics": terms})
    dummies.fit(X, cereal.target)

    # A product's effect is the intercept, its dummy, and the mean effect of a season.
    effects, covariance = absorbed.absorbed_effects(return_covariance=True)
    names = dummies.params_.index
    combine = 1.0 * np.array([names == f"product_ids[{p}]" for p in effects.index])
    combine += (names == "intercept") + (names == "season[Q2]") / 2
    assert_allclose(effects, combine @ dummies.params_, atol=1e-5)
    expected = combine @ dummies.covariance_.to_numpy() @ combine.T
    assert_allclose(covariance, expected, atol=1e-5)
    half = dummies.params_["season[Q2]"] / 2
    assert_allclose(absorbed.absorbed_effects("season"), [-half, half], atol=1e-6)


def test_effects_that_are_not_determined_give_a_warning(cereal):
    model = EZMPECDemand(**cereal.settings | {"absorb": ["product_ids", "firm_ids"]})
    model.fit(cereal.data, cereal.target)
    with pytest.warns(UndeterminedParameterWarning, match="nested in another"):
        model.absorbed_effects()
    with pytest.raises(ValueError, match="not an absorbed column"):
        model.absorbed_effects("city_ids")
