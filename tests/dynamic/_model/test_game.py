"""The best response and its derivatives, against enumeration and differences."""

import itertools

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import special, stats

from skgames.dynamic import Situation, entry_payoff, solve_equilibrium
from skgames.dynamic._data.grid import Grid
from skgames.dynamic._data.state_space import StateSpace, make_states
from skgames.dynamic._data.transition import read_transition
from skgames.dynamic._model import averages, states
from skgames.dynamic._model import game as _game
from skgames.dynamic._model.best_response_jacobian import Derivative
from skgames.dynamic._model.markov_chain import Chain
from skgames.dynamic._model.present_values import Factorisation, KrylovIteration
from skgames.dynamic._model.transition import Transition

SIZES = [1.0, 2.5, 3.0]
MOVES = np.array([[0.7, 0.3, 0.0], [0.1, 0.5, 0.4], [0.2, 0.2, 0.6]])
SIZE = {"size": pd.DataFrame(MOVES, SIZES, SIZES)}
CASES = [(1, 3, "logit"), (2, 3, "logit"), (3, 2, "logit"), (3, 2, "probit")]


def rich_payoff(situation):
    """Terms in every combination of state, lags and rivals' actions."""
    own, size = situation.action, situation.state["size"]
    first = next(iter(situation.actions))
    return entry_payoff(situation) | {
        "crowding": own * situation.n_rivals * size,
        "deterrence": (own > 0) * situation.n_rivals * (situation.lagged_action == 0),
        "history": sum(situation.lagged_actions.values()) * situation.actions[first],
        "scrap": (own == 0) * situation.lagged_action,
        "constant": 1.0,
    }


def store_nothing(monkeypatch):
    monkeypatch.setattr(_game, "MAX_DENSE_STATES", 0)
    monkeypatch.setattr(states, "_storable", lambda *_: False)
    monkeypatch.setattr(averages, "_BLOCK_ENTRIES", 1)


@pytest.fixture(params=["dense", "factored"])
def storage(request, monkeypatch):
    if request.param == "factored":
        store_nothing(monkeypatch)


def random_game(n_players, n_actions, link, discount=0.9):
    players = tuple("ABCDEFGH"[:n_players])
    cells, matrix = read_transition(SIZE, ["size"], None)
    lags = tuple(f"lag_{player}" for player in players)
    endogenous = make_states(n_players, n_actions, dynamic=True, symmetric=False)
    grid = Grid(("size",), moving=cells)
    space = StateSpace(players, tuple(range(n_actions)), lags, endogenous, grid, 1)
    game = space.game(rich_payoff, link, discount, matrix[None])
    rng = np.random.default_rng(n_players)
    theta = 0.2 * rng.normal(size=len(game.payoff.terms))
    return game, theta, rng.normal(size=(*game.shape[:2], n_actions - 1))


def enumerate_game(game, theta, beliefs):
    """Return flow payoffs by (player, state, profile), and the chain, by loops."""
    n_players, n_states, n_actions = game.shape
    players = "ABCDEFGH"[:n_players]
    profiles = list(itertools.product(range(n_actions), repeat=n_players))
    coefficient = dict(zip(game.payoff.terms, theta, strict=True))
    flow = np.zeros((n_players, n_states, len(profiles)))
    chance = np.zeros(flow.shape[1:])
    onward = np.zeros((*chance.shape, n_states))
    for x, (z, lags) in enumerate(itertools.product(range(3), profiles)):
        for k, now in enumerate(profiles):
            chance[x, k] = np.prod([beliefs[j, x, a] for j, a in enumerate(now)])
            onward[x, k, k :: len(profiles)] = MOVES[z]
            for i, player in enumerate(players):
                situation = Situation(
                    player,
                    dict(zip(players, np.array(now), strict=True)),
                    dict(zip(players, np.array(lags), strict=True)),
                    {"size": SIZES[z]},
                    np.array(0),
                    tuple(range(n_actions)),
                )
                terms = rich_payoff(situation).items()
                flow[i, x, k] = sum(coefficient[name] * term for name, term in terms)
    return np.array(profiles), flow, chance, onward


@pytest.mark.parametrize("case", CASES)
def test_equilibrium_solves_every_players_bellman_equation(case, storage):
    game, theta, _ = random_game(*case)
    n_players, n_actions, link = case
    equilibrium = solve_equilibrium(
        dict(zip(game.payoff.terms, theta, strict=True)),
        players=list("ABC"[:n_players]),
        discount=0.9,
        transition=SIZE,
        payoff=rich_payoff,
        link=link,
        actions=range(n_actions),
    )
    beliefs = equilibrium._chain.probabilities
    profiles, flow, chance, onward = enumerate_game(game, theta, beliefs)
    for i in range(n_players):
        given = np.eye(n_actions)[profiles[:, i]]
        value = np.zeros(game.shape[1])
        for _ in range(300):
            worth = (chance * (flow[i] + 0.9 * onward @ value)) @ given / beliefs[i]
            if link == "logit":
                value, best = special.logsumexp(worth, 1), special.softmax(worth, 1)
            else:
                gain = worth[:, 1] - worth[:, 0]
                best = special.ndtr(np.c_[-gain, gain])
                value = worth[:, 0] + gain * best[:, 1] + stats.norm.pdf(gain)
        assert_allclose(beliefs[i], best, atol=1e-8)

    chain = np.einsum("xk,xky->xy", chance, onward)
    long_run = np.linalg.matrix_power(chain, 4096)[0]
    assert_allclose(equilibrium.ergodic_distribution(), long_run, atol=1e-9)
    number = (profiles > 0).sum(axis=1)
    entries = ((profiles[:, None] == 0) & (profiles > 0)).sum(axis=2)
    structure, mass = equilibrium.market_structure(), long_run[:, None] * chance
    assert_allclose(structure["active_firms"], mass.sum(axis=0) @ number)
    assert_allclose(structure["markets_with_1"], mass.sum(axis=0) @ (number == 1))
    assert_allclose(structure["entries"], np.vdot(mass, np.tile(entries, (3, 1))))
    assert_allclose(structure["entries"], structure["exits"])


@pytest.mark.parametrize("case", CASES)
def test_design_is_the_response_as_a_linear_function(case, storage):
    game, theta, index = random_game(*case)
    beliefs = game.shocks.probabilities(index)
    design, offset, _ = game.evaluate(game.chain(beliefs))
    assert_allclose(design @ theta + offset, game.at(theta).respond(beliefs), atol=1e-8)


def test_factored_chain_equals_dense_when_split_into_blocks(monkeypatch):
    rng = np.random.default_rng(0)
    beliefs = rng.dirichlet([1, 1], size=(8, 3 * 256))
    model = (states.DistinctFirms(8, 2, True), Transition(MOVES[None]), 0.9)
    dense = Chain(beliefs, *model, Factorisation)
    store_nothing(monkeypatch)
    factored = Chain(beliefs, *model, KrylovIteration)
    flow, tables = rng.normal(size=(768, 2)), rng.normal(size=(8, 3, 256, 2))
    for call in [
        lambda c: c.actions.given_own(tables),
        lambda c: c.actions.given_own_adjoint(beliefs[..., None] ** [1, 2], 3),
        lambda c: c.present_value(flow),
        lambda c: c.present_value(flow, adjoint=True),
    ]:
        assert_allclose(call(factored), call(dense), atol=1e-9)


@pytest.mark.parametrize("discount", [0.0, 0.9])
@pytest.mark.parametrize("case", CASES)
def test_derivative_matches_differences_away_from_equilibrium(case, discount, storage):
    game, theta, index = random_game(*case, discount)
    game = game.at(theta)
    derivative = Derivative(game, index)
    u, v = np.random.default_rng(0).normal(size=(2, *index.shape))

    def respond(index, game=game):
        return game.respond(game.shocks.probabilities(index))

    moved = (respond(index + 1e-4 * u) - respond(index - 1e-4 * u)) / 2e-4
    rhs = (u - moved)[..., None]
    assert_allclose(derivative.solve(rhs)[..., 0], u, atol=1e-5)
    back, weights = derivative.pull_back(v[..., None])
    assert_allclose(np.vdot(back, u), np.vdot(v, moved), atol=1e-5)
    solved, again = derivative.solve_adjoint(v[..., None] - back)
    assert_allclose(solved[..., 0], v, atol=1e-5)
    if discount == 0:
        return
    on_transition = derivative.on_transition(weights)
    assert_allclose(derivative.on_transition(again), on_transition, atol=1e-3)

    shift = np.array([[[1, -1, 0], [0, 2, -2], [-1, 0, 1]]])
    ahead, behind = (game.with_transition(MOVES + h * shift) for h in (1e-5, -1e-5))
    expected = np.vdot(v, respond(index, ahead) - respond(index, behind)) / 2e-5
    assert_allclose(np.vdot(on_transition, shift), expected, atol=1e-3)


@pytest.mark.parametrize("case", CASES[1:])
def test_likelihood_derivatives(case):
    shocks = random_game(*case)[0].shocks
    rng = np.random.default_rng(0)
    index, step = 3 * rng.normal(size=(2, 20, case[1] - 1))
    counts = rng.integers(5, size=(20, case[1])).astype(float)
    _, gradient, curvature = shocks.likelihood(index, counts)
    ahead, behind = (shocks.likelihood(index + h * step, counts) for h in (1e-6, -1e-6))
    assert_allclose((ahead[0] - behind[0]) / 2e-6, np.vdot(gradient, step), rtol=1e-6)
    change = (curvature @ step[..., None])[..., 0]
    assert_allclose((behind[1] - ahead[1]) / 2e-6, change, atol=1e-6)
    assert_allclose(shocks.invert(shocks.probabilities(index / 2)), index / 2)


@pytest.mark.parametrize(
    ("payoff", "error", "message"),
    [
        (lambda s: [s.action], TypeError, "must return a dict"),
        (lambda s: {"a": np.ones(3)}, ValueError, "elementwise"),
        (lambda s: {"a": np.where(s.action, np.inf, 0)}, ValueError, "not finite"),
        ("entry", TypeError, "must be a function"),
    ],
)
def test_bad_payoffs_are_explained(payoff, error, message):
    with pytest.raises(error, match=message):
        solve_equilibrium({"a": 1}, players=["A", "B"], discount=0.9, payoff=payoff)
