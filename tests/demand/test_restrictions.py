"""``fixed_params`` and ``param_bounds``, against models that need neither."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

from skgames import EZMPECDemand
from skgames.demand import Supply
from skgames.exceptions import BoundaryWarning
from tests.demand.rich_markets import SETTINGS, rich_markets
from tests.demand.simulator import nested_sales

pytestmark = pytest.mark.filterwarnings(
    "ignore:The .* nodes integrate", "ignore:The instruments barely"
)
METHODS = [
    {"share_bounds": "exact"},
    {"share_bounds": "exact", "solver": "slsqp"},
    {"method": "ez-mpec"},
    {"method": "empirical-bayes"},
    {"method": "flexible-bayes"},
]


@pytest.fixture(scope="module")
def logit():
    X, sales, _, settings = nested_sales(35, 20_000, seed=0, rho=0.0)
    return X, sales, settings | {"nests": None}


def fit(data, **settings):
    X, y, base = data
    return EZMPECDemand(**base | settings).fit(X, y)


def test_a_fixed_coefficient_is_an_offset_that_needs_no_instrument(logit):
    X, sales, _ = logit
    model = fit(
        logit, share_bounds="exact", instruments=[], fixed_params={"price": -1.2}
    )
    outside = 20_000 - X.assign(sales=sales).groupby("market")["sales"].transform("sum")
    y = np.log(sales / outside) + 1.2 * X["price"]
    x = np.column_stack([np.ones(len(X)), X["size"]])
    influence = np.linalg.pinv(x)
    residuals = (y - x @ influence @ y).to_numpy()
    assert_allclose(model.params_, [*influence @ y, -1.2])
    assert_allclose(
        model.std_errors_, [*np.linalg.norm(influence * residuals, axis=1), 0]
    )


@pytest.mark.parametrize("method", METHODS, ids=str)
def test_an_idle_bound_changes_nothing_and_a_tight_one_fixes(logit, method):
    free = fit(logit, **method)
    idle = fit(logit, **method, param_bounds={"price": (None, 0), "size": (-5, 5)})
    assert_allclose(idle.params_, free.params_, atol=1e-4)

    value = round(free.params_["price"] - 0.1, 2)
    with pytest.warns(BoundaryWarning, match="'price' sits on its bound"):
        tight = fit(logit, **method, param_bounds={"price": (None, value)})
    fixed = fit(logit, **method, fixed_params={"price": value})
    assert fixed.params_["price"] == value
    assert_allclose(tight.params_, fixed.params_, atol=1e-3)
    assert fixed.conf_set_.project("price") == (value, value)
    assert fixed.conf_set_.contains(fixed.params_)
    assert not fixed.conf_set_.contains(free.params_)
    lower, upper = tight.conf_set_.project("price")
    assert lower < upper == value
    assert tight.conf_set_.on_bound.loc["price"].tolist() == [False, True]


def test_a_bound_closes_an_infinite_end_of_the_set(simulate):
    X, y, settings = simulate(random_state=0)
    assert EZMPECDemand(**settings).fit(X, y).bounds_.loc["prices", "lower"] == -np.inf
    model = EZMPECDemand(**settings, param_bounds={"prices": (-9, None)}).fit(X, y)
    assert model.bounds_.loc["prices", "lower"] == -9
    assert model.estimated_set_.on_bound.loc["prices", "lower"]


@pytest.mark.parametrize("method", [METHODS[0], *METHODS[2:]], ids=str)
def test_rho_fixed_at_zero_is_the_logit(logit, method):
    nested = fit(logit, **method, nests="nest", fixed_params={"rho": 0})
    plain = fit(logit, **method)
    assert nested.params_["rho"] == 0
    assert_allclose(nested.params_.drop("rho"), plain.params_, atol=0.03)
    if "share_bounds" in method:
        assert_allclose(nested.std_errors_.drop("rho"), plain.std_errors_)
        assert nested.j_test() == pytest.approx(plain.j_test())


@pytest.fixture(scope="module")
def mixed():
    def utility(p, a):
        return -1.5 * p[["prices"]].to_numpy() + np.outer(p["x"], a["nodes0"])

    products, _, _ = rich_markets(utility, n_markets=40, n_agents=500)
    settings = SETTINGS | {"random": ["x"], "n_starts": 2}
    return products, products["shares"], settings


def test_a_spread_fixed_at_zero_drops_its_term(mixed):
    both = fit(mixed, random=["x", "prices"], fixed_params={"sigma:prices": 0})
    one = fit(mixed)
    gaps = (both.params_ - one.params_).dropna().abs()
    assert (gaps < 0.1 * one.std_errors_[gaps.index]).all()
    assert_allclose(both.std_errors_.drop("sigma:prices"), one.std_errors_, rtol=0.02)


@pytest.mark.parametrize("limits", [(None, 0.5), (1.5, None)])
def test_a_bounded_spread_stops_at_its_bound_whatever_its_sign(mixed, limits):
    value = limits[0] or limits[1]
    with pytest.warns(BoundaryWarning):
        model = fit(mixed, param_bounds={"sigma:x": limits}, init={"sigma:x": -1.0})
    fixed = fit(mixed, fixed_params={"sigma:x": value})
    assert_allclose(model.params_, fixed.params_, atol=1e-3)


@pytest.mark.parametrize("name", ["x", "prices", "sigma:x", "cost:cost"])
def test_a_parameter_of_a_joint_fit_fixed_at_its_estimate_moves_no_other(mixed, name):
    settings = {
        "supply": Supply("firm_ids", characteristics="cost", instruments="x"),
        "integration": "gauss-hermite",
    }
    free = fit(mixed, **settings)
    fixed = fit(mixed, **settings, fixed_params={name: free.params_[name]})
    assert_allclose(fixed.params_, free.params_, atol=1e-3)
    assert fixed.std_errors_[name] == 0
    moved = fit(mixed, **settings, fixed_params={name: 1.1 * free.params_[name]})
    assert moved.params_[name] == 1.1 * free.params_[name]
    assert moved.objective_ > free.objective_


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"fixed_params": {"prise": 1}}, "Did you mean 'price'"),
        ({"param_bounds": {"price": (1, -1)}}, "in that order"),
        ({"nests": "nest", "fixed_params": {"rho": 1}}, r"outside \[0, 0.99\]"),
        ({"fixed_params": {"intercept": 0, "size": 1, "price": -1}}, "Free at least"),
    ],
)
def test_faulty_restrictions_are_refused(logit, settings, message):
    with pytest.raises(ValueError, match=message):
        fit(logit, **settings)
