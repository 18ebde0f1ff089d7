import numpy as np
import pytest
from numpy.testing import assert_allclose

from skgames import EZMPECDemand
from skgames.datasets import make_demand


@pytest.mark.parametrize(
    ("n_consumers", "zeros"), [(500, 0.133), (1000, 0.095), (5000, 0.040)]
)
def test_zeros_are_as_frequent_as_in_the_papers_table_1(n_consumers, zeros):
    sample = make_demand(4000, n_consumers=n_consumers)
    assert (sample.target == 0).mean() == pytest.approx(zeros, abs=0.007)
    assert len(sample.settings["instruments"]) + 4 == 42


@pytest.mark.parametrize("random_coefficients", [False, True])
@pytest.mark.filterwarnings("ignore:The .* nodes integrate")  # they are the true ones
def test_without_shocks_the_true_shares_give_the_true_parameters(random_coefficients):
    sample = make_demand(random_coefficients=random_coefficients, xi_scale=0.0)
    model = EZMPECDemand(
        **sample.settings, share_bounds="exact", init=sample.params * 1.2
    )
    assert_allclose(
        model.fit(sample.data, sample.shares).params_, sample.params, atol=1e-6
    )
    assert list(model.params_.index) == list(sample.params.index)


def test_each_market_has_its_own_consumers():
    X, y = make_demand(2, 3, [10, 10**6], return_X_y=True)
    assert X["consumers"].tolist() == [10] * 3 + [10**6] * 3
    assert y[:3].sum() <= 10 < y[3:].sum()
    assert not np.allclose(X, make_demand(2, 3, [10, 10**6], random_state=1).data)
    with pytest.raises(ValueError, match="n_consumers"):
        make_demand(2, 3, [10, 20, 30])
