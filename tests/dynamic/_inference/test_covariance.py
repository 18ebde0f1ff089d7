"""Influence functions and the paper's designs, on samples that are the population."""

from dataclasses import replace

import numpy as np
import pytest
from numpy.testing import assert_allclose

from skgames.datasets import make_dynamic_game
from skgames.dynamic import solve_equilibrium
from skgames.dynamic._data.grid import Location
from skgames.dynamic._data.moves import ExogenousMoves
from skgames.dynamic._data.panel import Panel
from skgames.dynamic._data.sample import Sample
from skgames.dynamic._estimation import mapping as _npl
from skgames.dynamic._estimation.searches import Method
from skgames.dynamic._estimation.starts import PooledLogit
from skgames.dynamic._results.fitted import Fitted
from skgames.solvers import Anderson

NPL = Method(("frequency",), (0,), False, 1e-11, 100, Anderson())


def population(equilibrium, method=NPL, moves=False, n_rows=5000):
    """Estimate from each state, profile and next state, weighted by probability."""
    space, game = equilibrium._space, equilibrium._game
    beliefs, states = equilibrium._chain.probabilities, game.states
    cell = np.arange(space.shape[1]) // states.size
    mass = equilibrium._ergodic[:, None] * equilibrium._chain.actions.joint
    mass = mass[..., None] * (game.transition.blocks[0, cell, None] if moves else 1)
    state, profile, following = np.nonzero(mass)
    rows = np.arange(len(state))
    own, taken = states.digits.T[state % states.size], states.digits.T[profile]
    panel = Panel(
        None, own, taken, rows, rows, rows, np.zeros(len(rows) - 1, bool), 0 * rows
    )
    sample = Sample.of(space, panel, Location.exact(cell[state]))
    sample = replace(sample, weights=n_rows * mass[mass > 0])
    if moves:  # the next periods are rows past the sample's
        path = space.grid.node_coordinates().take(np.append(cell[state], following))
        moves = ExogenousMoves(space.grid, path, rows, rows + len(rows))
        sample = replace(sample, moves=moves)
    solution = _npl.find_fixed_point(game, sample, beliefs, Anderson())
    return Fitted(None, space, game, sample, method, solution, None)


def standard_errors(estimate):
    return np.sqrt(estimate.sample.weights @ estimate._influence() ** 2)


@pytest.mark.parametrize(
    ("competition", "best_response", "mapping", "active_firms", "error"),
    [
        (1.0, 0.4623, 0.4192, 2.7669, 0.2026),
        (2.0, 0.9237, 0.8316, 1.9961, 0.3225),
        (2.4, 1.1168, 1.0093, 1.7672, 0.3473),
        (4.0, 1.6748, 1.6759, 1.2300, 0.2179),
    ],
)
def test_the_papers_designs(competition, best_response, mapping, active_firms, error):
    equilibrium = make_dynamic_game(1, competition=competition).equilibrium
    estimate = population(equilibrium)
    assert_allclose(estimate.solution.theta, equilibrium.params, atol=1e-6)
    found = [
        equilibrium.spectral_radius,
        estimate.spectral_radius,
        equilibrium.market_structure()["active_firms"],
        standard_errors(estimate)[1],
    ]
    assert_allclose(found, [best_response, mapping, active_firms, error], atol=1e-4)


def test_one_players_mapping_has_a_zero_jacobian():
    equilibrium = make_dynamic_game(1, n_players=1).equilibrium
    assert population(equilibrium).spectral_radius < 1e-6


def test_maximum_likelihood_is_more_precise():
    equilibrium = make_dynamic_game(1, competition=4.0).equilibrium
    errors = standard_errors(population(equilibrium, replace(NPL, efficient=True)))
    assert errors[1] == pytest.approx(0.168, abs=1e-3)
    assert (errors < standard_errors(population(equilibrium))).all()


@pytest.fixture(scope="module", params=["logit", "probit", "three actions"])
def equilibrium(request):
    game = make_dynamic_game(1, competition=1.5, n_players=2)
    model = {key: game.settings[key] for key in ("discount", "transition")}
    model["players"] = ["firm1", "firm2"]
    if request.param != "three actions":
        return solve_equilibrium(game.params / 2, link=request.param, **model)
    params = {"1:size": 0.5, "2:size": 1, "competition": 1.5, "entry_cost": 1}
    params |= {"switching_cost": 0.7}
    params |= {f"firm{i}:{a}:fixed_cost": a + i / 4 for i in (1, 2) for a in (1, 2)}
    return solve_equilibrium(params, actions=[0, 1, 2], **model)


@pytest.mark.parametrize(
    "changes",
    [{}, {"efficient": True}, {"n_steps": 1}, {"n_steps": 3, "relaxation": 0.6}],
    ids=str,
)
def test_influence_is_the_derivative_in_the_rows_weights(equilibrium, changes):
    estimate = population(equilibrium, replace(NPL, **changes), moves=True)
    assert_allclose(estimate.solution.theta, equilibrium.params, atol=1e-6)
    weights = estimate.sample.weights
    step = weights * np.random.default_rng(0).normal(size=len(weights))
    ahead, behind = (
        estimate.resampled(weights + h * step).solution.theta for h in (1e-4, -1e-4)
    )
    assert_allclose(
        step @ estimate._influence(), (ahead - behind) / 2e-4, rtol=1e-4, atol=1e-5
    )


def test_influence_of_the_logit_start(equilibrium):
    estimate = population(equilibrium)
    space, sample = estimate.space, estimate.sample
    rng = np.random.default_rng(0)
    step = sample.weights * rng.normal(size=len(sample.weights))
    weights = rng.normal(size=estimate.solution.index.shape)
    ahead, behind = (
        PooledLogit.fit(space, sample.resampled(sample.weights + h * step))
        for h in (1e-3, -1e-3)
    )
    change = (ahead.probabilities - behind.probabilities)[..., 1:] / 2e-3
    effects = PooledLogit.fit(space, sample).influence(sample, weights[..., None])
    rows = sample.by_row @ effects[:, sample.nearest].ravel()
    assert step @ rows == pytest.approx(np.vdot(weights, change), rel=1e-3)
