"""States that actions move, against published estimates and value iteration."""

import itertools
import warnings
from dataclasses import replace

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import sparse, special

from skgames import NPLGame, SpectralNPLGame
from skgames.datasets import fetch_burger_chains, fetch_bus_engines
from skgames.dynamic import solve_equilibrium
from skgames.dynamic._model import game as _game
from skgames.dynamic._model import states
from skgames.dynamic._model.best_response_jacobian import Derivative
from skgames.exceptions import SmallSampleWarning, SpecificationWarning

TRUTH = {"quality": 2.5, "rivalry": 0.3, "investment": 1.5}


def ladder(size):
    """Quality decays, or rises with investment: forced at 0, barred at the top."""
    up, down = np.eye(size, k=1), np.eye(size, k=-1)
    wait, invest = 0.6 * np.eye(size) + 0.4 * down, 0.3 * np.eye(size) + 0.7 * up
    wait[0], invest[-1] = 0.0, 0.0
    return np.array([wait, invest])


LADDERS = {"A": ladder(4), "B": ladder(3)}
ROLES = {"own_states": ["state_A", "state_B"], "market": "market", "time": "period"}


def payoff(situation):
    rival = "B" if situation.player == "A" else "A"
    threat = situation.own_states[rival] + situation.actions[rival]
    return {
        "quality": np.log1p(situation.own_state),
        "rivalry": -situation.own_state * threat,
        "investment": -situation.action,
    }


MODEL = {"discount": 0.9, "payoff": payoff}


def solve():
    return solve_equilibrium(TRUTH, players="AB", own_transition=LADDERS, **MODEL)


@pytest.fixture(scope="module")
def panel():
    return solve().simulate(8000, 6)


@pytest.fixture(params=["stored", "matrix-free"])
def storage(request, monkeypatch):
    if request.param == "matrix-free":
        monkeypatch.setattr(_game, "MAX_DENSE_STATES", 0)
        monkeypatch.setattr(states, "_storable", lambda *_: False)


@pytest.mark.real_data
@pytest.mark.parametrize("kind", [NPLGame, SpectralNPLGame])
@pytest.mark.parametrize(
    ("groups", "increments", "expected"),
    [
        (4, [1682, 2555, 55], [10.0749, 2.2931, -163.5843]),
        ([1, 2, 3, 4], [2844, 5217, 95], [9.7558, 2.6276, -300.2503]),
    ],
)
def test_rusts_buses(kind, groups, increments, expected):
    buses = fetch_bus_engines(groups=groups)
    assert list(np.bincount(buses.frame["increment"])) == increments
    model = kind(**buses.settings).fit(buses.data, buses.target)
    assert_allclose(
        [*model.params_, model.log_likelihood_], expected, atol=1e-4, rtol=0
    )


@pytest.mark.real_data
def test_mileage_as_an_exogenous_variable_is_noticed():
    X, y = fetch_bus_engines(groups=4, return_X_y=True)
    X["lag"] = y.groupby(X["bus"]).shift(fill_value=0)
    roles = {"lagged_actions": ["lag"], "market": "bus", "time": "month"}
    model = NPLGame(**roles, discount=0.95, fixed_params={"entry_cost": 0.0})
    with pytest.warns(SpecificationWarning, match="'mileage' depends on.*own_states"):
        model.fit(X, y)


@pytest.mark.real_data
@pytest.mark.parametrize(
    ("discount", "cost", "log_likelihood"),
    [(0.95, 0.1897, -931.954), (0.0, 4.009, -935.337)],
)
def test_uk_burgers(discount, cost, log_likelihood):
    data = fetch_burger_chains()
    model = NPLGame(**data.settings | {"discount": discount}).fit(
        data.data, data.target
    )
    assert model.params_["McD:store_cost"] == pytest.approx(cost, abs=2e-4)
    assert model.log_likelihood_ == pytest.approx(log_likelihood, abs=1e-3)


def test_equilibrium_solves_both_bellman_equations(storage):
    equilibrium = solve()
    active = equilibrium.probabilities.to_numpy().T.reshape(2, 4, 3)
    sides = [(active[0], active[1], "AB"), (active[1].T, active[0].T, "BA")]
    for own, rival, order in sides:
        mine, theirs = (LADDERS[firm] for firm in order)
        x, r = np.indices(own.shape)
        flow = (
            2.5 * np.log1p(x)
            - 0.3 * x * (r + rival)
            - 1.5 * np.arange(2)[:, None, None]
        )
        flow[~mine.any(axis=2)] = -np.inf
        moves = np.einsum("bxr,brs->xrs", [1 - rival, rival], theirs)
        value = np.zeros(own.shape)
        for _ in range(300):
            worth = flow + 0.9 * np.einsum("axy,xrs,ys->axr", mine, moves, value)
            value = special.logsumexp(worth, axis=0)
        assert_allclose(own, special.softmax(worth, axis=0)[1], atol=1e-8)
    chain = np.zeros((4, 3, 4, 3))
    for a, b in itertools.product(range(2), repeat=2):
        chance = np.abs((1 - a - active[0]) * (1 - b - active[1]))
        chain += np.einsum("xr,xy,rs->xrys", chance, LADDERS["A"][a], LADDERS["B"][b])
    long_run = np.linalg.matrix_power(chain.reshape(12, 12), 512)[0]
    assert_allclose(equilibrium.ergodic_distribution(), long_run, atol=1e-8)
    mean = equilibrium.market_structure()["A:own_state"]
    assert mean == pytest.approx(long_run @ np.arange(4).repeat(3))


def test_derivatives_match_differences(storage):
    equilibrium, rng = solve(), np.random.default_rng(0)
    game = equilibrium._game.at(equilibrium._coefficients)
    free = game.feasible.all(axis=2)[..., None]
    u, v, noise = free * rng.normal(size=(3, *equilibrium._index.shape))
    index = equilibrium._index + noise

    def respond(index, shift=0.0):
        own = states.OwnStates(
            2, 2, True, ((LADDERS["A"] + shift)[None], LADDERS["B"][None])
        )
        moved = replace(game, states=own)
        return np.vdot(v, moved.respond(game.shocks.probabilities(index)))

    derivative = Derivative(game, index)
    back, weights = derivative.pull_back(v[..., None])
    slope = (respond(index + 1e-4 * u) - respond(index - 1e-4 * u)) / 2e-4
    assert np.vdot(back, u) == pytest.approx(slope, abs=1e-5)
    shift = np.zeros((2, 4, 4))
    shift[0, 2, [1, 2]], shift[1, 1, [0, 3]] = [1, -1], [-2, 2]
    slope = (respond(index, 1e-4 * shift) - respond(index, -1e-4 * shift)) / 2e-4
    effect = derivative.on_own_transition(weights, 0)
    assert np.vdot(effect, shift) == pytest.approx(slope, abs=1e-5)


@pytest.mark.parametrize("changes", [{}, {"efficient": True}, {"n_steps": 2}], ids=str)
def test_parameters_are_recovered_and_barred_actions_never_predicted(panel, changes):
    X, y = panel
    model = NPLGame(**ROLES, **MODEL, own_transition=LADDERS, **changes).fit(X, y)
    assert model.conf_set_.contains(TRUTH)
    assert model.std_errors_.max() < 0.3
    invests = model.predict_proba(X)[:, 0]
    assert set(invests[X["state_A"] == 3]) == {0.0}
    assert_allclose(invests[X["state_A"] == 0], 1.0)


def test_an_estimated_transition_enters_the_standard_errors():
    wear = 0.5 * (np.eye(8) + np.eye(8, k=1))
    wear[-1, -1] = 1.0
    moves = np.array([wear, np.tile(wear[0], (8, 1))])
    truth = {"renewal": 3.0, "wear": 0.3}
    settings = {
        "discount": 0.95,
        "payoff": lambda s: {
            "renewal": -s.action,
            "wear": s.own_state * (s.action - 1),
        },
    }
    X, y = solve_equilibrium(
        truth, players="A", own_transition=moves, **settings
    ).simulate(400, 20)
    model = NPLGame(**ROLES | {"own_states": "state_A"}, **settings).fit(X, y)
    assert_allclose(model.own_transition_["A"][:, :4], moves[:, :4], atol=0.12)
    assert model.conf_set_.contains(truth)
    fitted = model._fitted
    rows = fitted._influence()
    step = np.sign(np.bincount(X["market"], rows[:, 1]))
    ahead, behind = (fitted.resampled(1 + h * step).params for h in (1e-3, -1e-3))
    assert_allclose(step[X["market"]] @ rows, (ahead - behind) / 2e-3, rtol=0.03)


def test_rows_need_an_order_only_if_a_transition_is_estimated(panel):
    X = panel[0][:6000].drop(columns="period")
    shuffled, y = X.sample(frac=1, random_state=0), panel[1]
    model = NPLGame(**ROLES | {"time": None}, **MODEL, own_transition=LADDERS)
    expected = model.fit(X, y.loc[X.index]).params_
    assert_allclose(model.fit(shuffled, y.loc[shuffled.index]).params_, expected)
    with pytest.raises(ValueError, match="name the column of dates"):
        model.fit(shuffled.assign(size=shuffled.index % 2), y.loc[shuffled.index])


def test_sparse_matrices_are_read():
    matrices = {
        firm: list(map(sparse.csr_array, both)) for firm, both in LADDERS.items()
    }
    found = solve_equilibrium(TRUTH, players="AB", own_transition=matrices, **MODEL)
    assert_allclose(found.probabilities, solve().probabilities)


def test_an_action_that_is_never_taken_is_noticed(panel):
    with pytest.warns(SpecificationWarning, match="never takes the action"):
        NPLGame(**ROLES, **MODEL).fit(*panel)


def test_matrices_in_the_wrong_order_are_noticed(panel):
    swapped = [np.eye(4, k=1) + np.diag([0, 0, 0, 1]), np.eye(4)]
    with pytest.warns(SpecificationWarning) as caught:
        NPLGame(**ROLES, **MODEL, own_transition=swapped).fit(*panel)
    assert any("no chance" in str(warning.message) for warning in caught)


@pytest.mark.parametrize(
    ("edit", "changes", "message"),
    [
        ({"state_A": 0.5}, {}, "must be 0, 1, 2"),
        ({"state_B": 3}, {}, "covers 0 to 2"),
        ({"state_A": 3}, {}, "infeasible"),
        ({}, {"own_transition": [np.eye(4)]}, "2 square matrices"),
        ({}, {"own_transition": 2 * ladder(4)}, "sum to one"),
        ({}, {"own_transition": 0 * ladder(4)}, "No action is feasible"),
        ({}, {"own_transition": {"A": ladder(4)}}, "the keys"),
        ({}, {"lagged_actions": ["state_A", "state_B"]}, "not both"),
        ({}, {"symmetric": True}, "no own states"),
        ({}, {"own_transition": None, "market": None}, "Name the column of market"),
        ({"state_A": 5000}, {"own_transition": None}, "wider classes"),
    ],
)
def test_bad_own_states_are_explained(panel, edit, changes, message):
    settings = ROLES | MODEL | {"own_transition": LADDERS} | changes
    with pytest.raises(ValueError, match=message):
        NPLGame(**settings).fit(panel[0].assign(**edit), panel[1])


@pytest.mark.real_data
def test_estimating_the_buses_transition_needs_their_order():
    buses = fetch_bus_engines()
    X, y = buses.data.drop(columns="month"), buses.target
    model = NPLGame(**buses.settings | {"own_transition": None, "time": None})
    assert model.fit(X, y).params_.iloc[0] == pytest.approx(9.76, abs=0.64)
    with pytest.warns(SmallSampleWarning, match="above the largest"):
        beyond = model.predict_proba(X[:1].assign(mileage=85))
    assert_allclose(
        beyond, model.predict_proba(X[:1].assign(mileage=X["mileage"].max()))
    )
    for rows in (X[::-1], X.sample(frac=1, random_state=0)):
        with pytest.raises(ValueError, match="name the column of dates"):
            model.fit(rows, y[rows.index])


@pytest.mark.real_data
def test_two_steps_from_the_buses_frequencies_are_flagged():
    buses = fetch_bus_engines()
    with pytest.warns(SpecificationWarning, match="One more step"):
        NPLGame(**buses.settings, n_steps=1, init="frequency").fit(
            buses.data, buses.target
        )


def test_types_with_a_stock_that_only_grows_are_flagged(panel):
    X = panel[0].query("market < 300")
    y = panel[1].loc[X.index]
    stock = y.groupby(X["market"]).cumsum() - y
    X = X.assign(state_A=stock["A"].clip(0, 3), state_B=stock["B"].clip(0, 3))
    X = X.query("period > 1")
    grow = [np.eye(4), np.eye(4, k=1) + np.diag([0, 0, 0, 1])]
    model = NPLGame(**ROLES, discount=0.5, own_transition=grow, n_types=2, tol=1e-3)
    with warnings.catch_warnings(record=True, action="always") as caught:
        model.fit(X, y.loc[X.index])
    assert any("no type visits" in str(warning.message) for warning in caught)
