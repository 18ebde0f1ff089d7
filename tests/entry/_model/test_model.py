"""The model against brute force, simulation, finite differences and general solvers."""

from itertools import product

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import optimize, special

from skgames.entry._estimation.cell_fit import Likelihood
from skgames.entry._model.capacity import Capacity
from skgames.entry._model.coordinates import Coordinates
from skgames.entry._model.equilibrium_sets import equilibrium_table
from skgames.entry._model.game import (
    Game,
    find_structure,
    list_contexts,
    list_outcomes,
)
from skgames.entry._model.inequalities import Sharp
from skgames.entry._model.market_shock import MarketShock
from skgames.entry._model.model import Model

KINDS = {
    "substitutes": (-np.inf, 0.0),
    "complements": (0.0, np.inf),
    "either sign": (-np.inf, np.inf),
}


def random_model(
    n_players, kind="substitutes", inequalities="sharp", *, by_rival=False, **options
):
    """Return a model in two cells and a point in it. The last parameter is sigma."""
    n_actions, link = options.get("n_actions", 2), options.get("link", "logit")
    rng = np.random.default_rng(options.get("seed", 0))
    rivals = list_outcomes(n_players - 1, n_actions)
    effects = rivals if by_rival else rivals.sum(axis=1, keepdims=True)
    own = 2 + effects.shape[1]
    design = np.zeros((2, n_players, len(rivals), n_actions - 1, n_players * own + 2))
    lower = np.append(np.full(n_players * own, -np.inf), 0.0)
    upper = np.full(len(lower), np.inf)
    for i in range(n_players):
        first = i * own
        design[:, i, ..., first : first + 2] = rng.normal(size=(2, 1, n_actions - 1, 2))
        design[:, i, ..., first + 2 : first + own] = effects[:, None]
        lower[first + 2 : first + own], upper[first + 2 : first + own] = KINDS[kind]
    features = np.array([[1.0, 0.0], [1.0, 1.0]])
    design[1] -= design[0]
    design, anonymous, sign = find_structure(features, design, lower, upper)
    scale = np.eye(len(lower) + 1)[-2]
    game = Game(
        features, design, scale, MarketShock.equally_likely(link, 3), anonymous, sign
    )
    coordinates = Coordinates.fit(game, np.full(2, 0.5), lower, upper)
    theta = rng.uniform(0.3, 1.2, len(lower)) * rng.choice([-1, 1], len(lower))
    theta = np.where((theta < lower) | (theta > upper), -theta, theta)
    return Model.build(game, coordinates, inequalities), coordinates.from_params(theta)


def simulate_equilibria(model, z, n=40_000):
    """Return, for draws of the first cell, which outcomes are stable and dominant."""
    game, rng = model.game, np.random.default_rng(1)
    shape = (n, game.n_players, 1, game.n_actions)
    if game.shock.link == "logit":
        shocks = rng.gumbel(size=shape)
    else:
        shocks = rng.normal(scale=0.5**0.5, size=shape)
    shocks[..., 1:] += rng.choice(game.shifts(z), size=(n, 1, 1, 1))
    best = (np.insert(game.payoffs(z)[0], 0, 0.0, axis=2) + shocks).argmax(axis=3)
    outcomes = list_outcomes(game.n_players, game.n_actions).T
    contexts = list_contexts(game.n_players, game.n_actions, game.anonymous)
    stable = best[:, np.arange(game.n_players)[:, None], contexts] == outcomes
    dominant = (best[..., None] == outcomes[:, None]).all(axis=2)
    return stable.all(axis=1), dominant.all(axis=1)


def assert_within_simulation_error(found, draws):
    error = np.sqrt(found * (1 - found) / len(draws))
    assert (abs(draws.mean(axis=0) - found) < 4.5 * error + 3 / len(draws)).all()


def all_subsets(n_outcomes, max_size=None):
    subsets = list_outcomes(n_outcomes, 2)[1:].astype(bool)
    return subsets[subsets.sum(axis=1) <= (max_size or n_outcomes)]


def polytope(model, mass, inequalities):
    """Write out every inequality ``rows @ q <= limits`` of one cell."""
    n_outcomes = model.game.n_actions**model.game.n_players
    identity = np.eye(n_outcomes)
    if inequalities == "abj":
        return identity, mass
    if inequalities == "abj+dominance":
        return np.vstack([identity, -identity]), mass * np.repeat([1, -1], n_outcomes)
    subsets = all_subsets(n_outcomes, None if inequalities == "sharp" else inequalities)
    return 1.0 * subsets, (subsets @ model.system.capacity.members.T) @ mass


@pytest.mark.parametrize(
    ("n_players", "kind", "by_rival", "link"),
    [
        (2, "substitutes", False, "probit"),
        (2, "complements", False, "logit"),
        (2, "either sign", False, "logit"),
        (3, "substitutes", True, "logit"),
        (3, "either sign", True, "probit"),
        (4, "complements", False, "logit"),
        (4, "substitutes", False, "logit"),
        (6, "substitutes", False, "logit"),
    ],
)
def test_equilibrium_sets_match_simulation(n_players, kind, by_rival, link):
    model, z = random_model(n_players, kind, by_rival=by_rival, link=link)
    _, members = equilibrium_table(n_players, model.game.anonymous, model.game.sign)
    stable, _ = simulate_equilibria(model, z)
    bits = 1 << np.arange(2**n_players, dtype=np.uint64)
    draws = (stable @ bits)[:, None] == members @ bits
    mass = model.events(z).values
    assert draws.any(axis=1).all()
    assert_allclose(mass.sum(axis=1), 1.0, atol=1e-13)
    assert_within_simulation_error(mass[0], draws)


@pytest.mark.parametrize(("n_players", "n_actions"), [(2, 2), (4, 2), (2, 3), (3, 3)])
def test_singleton_bounds_match_simulation(n_players, n_actions):
    model, z = random_model(
        n_players, "either sign", "abj+dominance", by_rival=True, n_actions=n_actions
    )
    draws = np.hstack(simulate_equilibria(model, z))
    assert_within_simulation_error(model.events(z).values[0], draws)


SYSTEMS = [
    (2, "substitutes", "sharp", {}),
    (2, "complements", "sharp", {"link": "probit"}),
    (3, "substitutes", "sharp", {}),
    (3, "complements", "sharp", {}),
    (3, "either sign", "sharp", {"by_rival": True}),
    (3, "substitutes", 2, {}),
    (3, "complements", 2, {}),
    (3, "substitutes", "abj", {}),
    (3, "substitutes", "abj+dominance", {"by_rival": True}),
    (2, "complements", "abj", {"n_actions": 3}),
    (2, "substitutes", "abj+dominance", {"n_actions": 3}),
]


def random_shares(model, seed, zeros):
    rng = np.random.default_rng(seed)
    shares = rng.dirichlet(np.full(model.game.n_actions**model.game.n_players, 2), 2)
    shares[:, 1 : 1 + zeros] = 0
    return shares / shares.sum(axis=1, keepdims=True)


@pytest.mark.parametrize(
    ("n_players", "kind", "inequalities", "options"),
    [*SYSTEMS, (5, "substitutes", "sharp", {})],
)
def test_derivatives_match_finite_differences(n_players, kind, inequalities, options):
    model, z = random_model(n_players, kind, inequalities, **options)
    likelihood = Likelihood(model, random_shares(model, 0, 1), np.array([0.3, 0.7]))

    def differences(function):
        steps = 1e-5 * np.eye(len(z))
        return np.stack([(function(z + h) - function(z - h)) / 2e-5 for h in steps], -1)

    expected = differences(lambda point: model.events(point).values)
    assert_allclose(model.events(z).jacobian(), expected, atol=1e-8)
    expected = differences(lambda point: likelihood.divergence(point)[0])
    assert_allclose(likelihood.divergence(z)[1], expected, atol=1e-6)


@pytest.mark.parametrize("zeros", [0, 2])
@pytest.mark.parametrize(("n_players", "kind", "inequalities", "options"), SYSTEMS)
def test_nearest_point_is_optimal(n_players, kind, inequalities, options, zeros):
    """The objective is concave, so a linear program certifies its maximum."""
    for seed in range(3):
        model, z = random_model(n_players, kind, inequalities, seed=seed, **options)
        mass, shares = model.events(z).values, random_shares(model, seed, zeros)
        found = model.system.nearest(mass, shares).probabilities[0]
        rows, limits = polytope(model, mass[0], inequalities)
        ratios = shares[0] / np.where(shares[0] > 0, found, 1.0)
        ones = np.ones((1, len(found)))
        best = optimize.linprog(-ratios, rows, limits + 1e-12, ones, 1.0)
        assert_allclose(-best.fun, 1.0, atol=1e-7)
        floors = [
            (q - 1e-9 if p else 0, 1) for p, q in zip(shares[0], found, strict=True)
        ]
        assert optimize.linprog(0 * ratios, rows, limits, ones, 1.0, floors).success


@pytest.mark.parametrize(("n_players", "kind", "inequalities", "options"), SYSTEMS)
def test_cuts_agree_with_the_linear_program(n_players, kind, inequalities, options):
    model, z = random_model(n_players, kind, inequalities, **options)
    model, rng, verdicts = model.take([0]), np.random.default_rng(0), []
    mass = model.events(z).values
    rows, limits = polytope(model, mass[0], inequalities)
    inside = model.system.nearest(mass, random_shares(model, 0, 0)[:1]).probabilities
    for _ in range(40):
        centre = rng.dirichlet(inside[0] * 10 ** rng.uniform(1, 3.5))[None]
        low, high = np.clip(
            centre + [[-1], [1]] * rng.uniform(0, 0.04, (2, inside.size)), 0, 1
        )
        ones = np.ones_like(centre)
        program = optimize.linprog(0 * low, rows, limits, ones, 1.0, np.c_[low, high])
        cuts = model.system.cuts(mass, low[None], high[None], 1e-9)
        assert program.success == (len(cuts) == 0)
        assert (cuts.slack(mass) < 0).all()
        if program.success:  # no inequality may exclude a member
            near = model.system.tightest(mass, low[None], high[None], 50)
            assert (near.slack(mass) > -1e-9).all()
        verdicts.append(program.success)
    assert 0 < sum(verdicts) < len(verdicts)


@pytest.mark.parametrize("kind", ["substitutes", "complements"])
@pytest.mark.parametrize("n_players", [3, 4])
def test_minimum_cuts_match_brute_force(n_players, kind):
    subsets = all_subsets(2**n_players)
    for seed in range(4):
        model, z = random_model(n_players, kind, seed=seed)
        mass, members = model.events(z).values, model.system.capacity.members
        by_cuts = Sharp(Capacity(members, max_enumerated=1))
        shares = random_shares(model, seed, seed % 2)
        capacities = mass @ (subsets @ members.T).T
        expected = (shares @ subsets.T - capacities).max()
        assert_allclose(by_cuts.criterion(mass, shares), expected, atol=2e-8)
        found = by_cuts.nearest(mass, shares).probabilities
        assert (found @ subsets.T <= capacities + 1e-8).all()
        if n_players == 3 or kind == "substitutes":
            enumerated = model.system.nearest(mass, shares).probabilities
            assert_allclose(found, enumerated, atol=1e-8)


def test_minimum_cuts_match_enumeration_for_five_players():
    model, z = random_model(5)
    mass, shares = model.events(z).values, random_shares(model, 0, 3)
    listed = Sharp(Capacity(model.system.capacity.members, max_enumerated=10))
    found, expected = (s.nearest(mass, shares) for s in (model.system, listed))
    assert_allclose(found.probabilities, expected.probabilities, atol=1e-8)


@pytest.mark.parametrize("inequalities", ["sharp", "abj+dominance"])
def test_largest_mean_matches_the_linear_program(inequalities):
    model, z = random_model(3, inequalities=inequalities)
    mass, scores = model.events(z).values, np.random.default_rng(0).normal(size=8)
    rows, limits = polytope(model, mass[0], inequalities)
    expected = -optimize.linprog(-scores, rows, limits, np.ones((1, 8)), 1.0).fun
    assert_allclose(model.system.largest(mass, scores).values[0], expected, atol=1e-9)


def test_two_player_likelihood_has_its_closed_form():
    for seed, zeros in product(range(5), (0, 1)):
        model, z = random_model(2, seed=seed)
        shares = random_shares(model, seed, zeros)
        enter = special.expit(model.game.payoffs(z) + model.game.shifts(z))
        (a, a_beside), (b, b_beside) = enter.transpose(1, 2, 0, 3)
        none, both = ((1 - a) * (1 - b)).mean(1), (a_beside * b_beside).mean(1)
        only_a, only_b = (a * (1 - b_beside)).mean(1), (b * (1 - a_beside)).mean(1)
        one = 1 - none - both
        split = one * shares[:, 2] / shares[:, 1:3].sum(axis=1)
        expected = np.c_[none, np.clip(split, one - only_a, only_b), both]
        found = model.system.nearest(model.events(z).values, shares).probabilities
        assert_allclose(found[:, [0, 2, 3]], expected, atol=1e-12)
