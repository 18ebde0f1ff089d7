"""Price derivatives, margins and equilibria, against finite differences and profits."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

from skgames.demand._model.block_algebra import block_diagonal
from skgames.demand._model.ownership import Ownership
from skgames.demand._model.padding import Padding
from skgames.demand._model.pricing import equilibrium, margins
from skgames.demand._model.substitution import Demand
from skgames.demand._model.supply import Costs, SupplyModel
from tests.demand.small_models import (
    KINDS,
    SIZES,
    differences,
    random_model,
    random_sigma,
)

N_ROWS = SIZES.sum()


class Curved:
    """The price and its log in mean utility, and its root under the first taste."""

    def __init__(self, model):
        self.used = [0, 1, 2, 3, 3][: 2 + model.n_terms]
        if model.lognormal:  # whose two terms share a column
            self.used[3] = 2
        if model.pair_data:
            self.used[-1] = 2

    def values(self, p):
        return np.column_stack([p, np.log(p), np.sqrt(p) / 3, 0 * p])[:, self.used]

    def slopes(self, p):
        return np.column_stack([p**0, 1 / p, 1 / np.sqrt(p) / 6, 0 * p])[:, self.used]


@pytest.fixture(params=KINDS, ids=str)
def market(request):
    """Demand, its ownership, and the latter as one matrix over all rows."""
    rng = np.random.default_rng(0)
    model = random_model(rng, *request.param)
    delta, prices = rng.normal(-2, 1, N_ROWS), rng.uniform(2, 4, N_ROWS)
    beta, sigma = np.array([-1.5, -1.0]), random_sigma(rng, model, 0.5)
    demand = Demand(model, delta, beta, sigma, prices, Curved(model))
    firms, weights = rng.integers(3, size=N_ROWS), rng.uniform(0, 0.4, (3, 3))
    np.fill_diagonal(weights, 1)
    owned = [stack.take(firms) for stack in model.markets.stacks]
    owners = [Ownership(weights[f[:, :, None], f[:, None, :]], f) for f in owned]
    return demand, owners, weights[np.ix_(firms, firms)]


def dense(stacks):
    return block_diagonal(stacks).toarray()


def test_elasticities_and_diversion(market):
    demand = market[0]
    # A shorter step would drown the response to a tiny product's price in rounding.
    slopes = differences(lambda prices: demand.at(prices).shares, demand.prices, 1e-4)
    elasticities = slopes * demand.prices / demand.shares[:, None]
    assert_allclose(dense(demand.elasticities()), elasticities, rtol=1e-6, atol=1e-7)
    diversion = -slopes.T / np.diag(slopes)[:, None]
    np.fill_diagonal(diversion, slopes.sum(axis=0) / np.diag(slopes))
    assert_allclose(dense(demand.diversion_ratios()), diversion, atol=1e-5)


def test_no_seller_gains_by_changing_an_equilibrium_price(market):
    demand, owners, weights = market
    costs = demand.prices - margins(demand, owners)
    assert_allclose(
        equilibrium(demand.at(demand.prices + 1), costs, owners), demand.prices
    )
    after = demand.at(equilibrium(demand, costs + 0.3, owners))
    gains = differences(
        lambda prices: weights @ ((prices - costs - 0.3) * demand.at(prices).shares),
        after.prices,
    )
    assert_allclose(np.diag(gains), 0, atol=1e-8)


@pytest.mark.parametrize("log", [False, True])
def test_derivative_of_the_implied_costs(market, log):
    demand, owners, _ = market
    implied = margins(demand, owners)
    prices = demand.prices + implied.max()  # so that costs have a logarithm
    floor = np.quantile(prices - implied, 0.1)
    by_price = demand.design.slopes(demand.prices)
    supply = SupplyModel(prices, by_price, owners, np.empty(0), log, floor + 0.01)

    def costs(theta):
        shares = demand.model.invert(demand.evaluated.log, theta[2:], demand.delta)
        return Costs(supply, shares, theta[:2], theta[2:])

    theta = np.append(demand.beta, demand.sigma)
    expected = differences(lambda theta: costs(theta).transformed, theta)
    assert not expected.any(axis=1).all()  # some costs are on the floor
    assert_allclose(costs(theta).jacobian(), expected, atol=1e-6)


def test_padding_changes_no_cost(market):
    demand, owners, _ = market
    by_price, theta = demand.design.slopes(demand.prices), (demand.beta, demand.sigma)
    supply = SupplyModel(demand.prices, by_price, owners, np.empty(0), False, -np.inf)
    padding = Padding(demand.model, demand.evaluated.log)
    assert not padding.real.all()
    shares = padding.model.invert(padding.log_shares, demand.sigma)
    found = Costs(padding.supply(supply), shares, *theta)
    expected = Costs(supply, demand.evaluated, *theta)
    assert_allclose(found.values, expected.values)
    assert_allclose(found.jacobian(), expected.jacobian(), atol=1e-9)
