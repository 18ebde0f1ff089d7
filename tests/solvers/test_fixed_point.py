import pickle

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.optimize import root
from sklearn.base import clone

from skgames.solvers import Anderson, FixedPointProblem, Iteration, Spectral

STEP_LENGTHS = ["barzilai-borwein", "la-cruz", "varadhan-roland"]
ROOT_FINDERS = [Anderson(), *(Spectral(step_length=name) for name in STEP_LENGTHS)]
SOLVERS = [Iteration(), Iteration(relaxation=0.7), *ROOT_FINDERS]


def linear(eigenvalues, seed=0):
    rng = np.random.default_rng(seed)
    basis = np.linalg.qr(rng.normal(size=(len(eigenvalues),) * 2))[0]
    matrix = basis * eigenvalues @ basis.T
    solution = rng.normal(size=len(eigenvalues))
    return FixedPointProblem(lambda x: solution + matrix @ (x - solution)), solution


def logistic(rate):
    return FixedPointProblem(lambda x: rate * x * (1 - x))


@pytest.mark.parametrize("solver", SOLVERS, ids=repr)
@pytest.mark.parametrize("seed", range(3))
def test_agrees_with_scipy_and_keeps_an_exact_record(solver, seed):
    weights = np.random.default_rng(seed).normal(size=(6, 6)) / 8
    calls = []

    def mapping(x):
        calls.append(x)
        return np.cos(weights @ x.ravel() + 1).reshape(2, 3)

    result = solver.find_fixed_point(FixedPointProblem(mapping), np.zeros((2, 3)))
    assert (result.converged, result.status) == (True, "converged")
    assert result.n_eval == len(calls)
    assert len(result.history) == result.n_iter + 1
    assert result.violation == np.abs(result.x - mapping(result.x)).max()
    expected = root(lambda x: x - mapping(x).ravel(), np.zeros(6)).x
    assert_allclose(result.x.ravel(), expected, atol=1e-7)


@pytest.mark.parametrize("solver", ROOT_FINDERS, ids=repr)
@pytest.mark.parametrize("span", [(-3, 0.5), (1.5, 4)])
def test_root_finders_reach_unstable_fixed_points(solver, span):
    problem, solution = linear(np.linspace(*span, 20))
    assert not Iteration().find_fixed_point(problem, np.zeros(20)).converged
    assert_allclose(
        solver.find_fixed_point(problem, np.zeros(20)).x, solution, atol=1e-7
    )


def test_anderson_solves_a_linear_saddle_in_as_many_steps_as_gmres():
    problem, solution = linear([-2, -0.5, 0.3, 1.6, 3])
    result = Anderson().find_fixed_point(problem, np.zeros(5))
    assert result.n_iter <= 6
    assert_allclose(result.x, solution, atol=1e-7)


@pytest.mark.parametrize(
    ("name", "length"),
    list(zip(STEP_LENGTHS, [5 / 17, 2 / 5, np.sqrt(2 / 17)], strict=True)),
)
def test_step_lengths_match_their_formulas(name, length):
    slopes, seen = np.array([1.0, 4.0]), []

    def mapping(x):
        seen.append(x)
        return x - slopes * x

    solver = Spectral(step_length=name, line_search=False, max_iter=2)
    solver.find_fixed_point(FixedPointProblem(mapping), [0.4, 0.1])
    assert_allclose(seen[2], seen[1] - length * slopes * seen[1])


def test_line_search_rescues_steps_that_overshoot():
    problem = FixedPointProblem(lambda x: x - np.arctan(x))
    assert not Spectral(line_search=False).find_fixed_point(problem, [3.0]).converged
    assert Spectral().find_fixed_point(problem, [3.0]).converged


@pytest.mark.parametrize(
    ("problem", "status"),
    [
        (logistic(3.2), "cycle of period 2"),
        (logistic(3.02), "cycle of period 2"),
        (logistic(3.5), "cycle of period 4"),
        (logistic(2.97), "slow convergence"),
        (logistic(3.9), "no convergence"),
        (FixedPointProblem(lambda x: 0.99 * x), "slow convergence"),
        (FixedPointProblem(lambda x: -0.999 * x), "slow convergence"),
        (FixedPointProblem(lambda x: -1.5 * x), "divergence"),
    ],
)
def test_iteration_says_why_it_failed(problem, status):
    result = Iteration().find_fixed_point(problem, [0.4])
    assert not result.converged
    assert result.status.startswith(status)


@pytest.mark.parametrize("solver", SOLVERS, ids=repr)
@pytest.mark.parametrize("value", [np.nan, np.inf])
def test_non_finite_values_never_converge(solver, value):
    always = FixedPointProblem(lambda x: np.full_like(x, value))
    result = solver.find_fixed_point(always, [1.0])
    assert not result.converged
    assert "non-finite" in result.status

    later = FixedPointProblem(lambda x: np.where(x == 1, 2.0, value))
    result = solver.find_fixed_point(later, [1.0])
    assert (result.converged, result.x[0], result.violation) == (False, 1, 1)


@pytest.mark.parametrize("solver", SOLVERS, ids=repr)
def test_mapping_is_called_inside_the_box_only(solver):
    def mapping(x):
        assert np.all((x >= 0.2) & (x <= [2, 3]))
        return np.sqrt(x)

    problem = FixedPointProblem(mapping, lower=0.2, upper=np.array([2.0, 3.0]))
    assert_allclose(solver.find_fixed_point(problem, [0.9, 9.0]).x, 1, atol=1e-7)


@pytest.mark.parametrize("solver", SOLVERS, ids=repr)
def test_a_mapping_without_fixed_point_fails(solver):
    result = solver.find_fixed_point(FixedPointProblem(lambda x: x + 1, 0, 5), [0.0])
    assert not result.converged
    assert result.violation == pytest.approx(1)


@pytest.mark.parametrize("solver", SOLVERS, ids=repr)
def test_a_mapping_that_works_in_place_is_safe(solver):
    solver = pickle.loads(pickle.dumps(clone(solver)))
    start = np.ones(1)
    result = solver.find_fixed_point(FixedPointProblem(lambda x: np.cos(x, x)), start)
    assert_allclose(result.x, 0.7390851332, atol=1e-7)
    assert start[0] == 1


@pytest.mark.parametrize(
    ("solver", "mapping", "start", "message"),
    [
        (Iteration(relaxation=0), np.cos, [0.0], "relaxation"),
        (Spectral(step_length="newton"), np.cos, [0.0], "step_length"),
        (Anderson(memory=0), np.cos, [0.0], "memory"),
        (Anderson(tol=-1), np.cos, [0.0], "tol"),
        (Anderson(), np.cos, [np.nan], "x0"),
        (Anderson(), np.sum, [0.0, 1.0], "shape"),
    ],
)
def test_bad_input_is_named(solver, mapping, start, message):
    with pytest.raises(ValueError, match=message):
        solver.find_fixed_point(FixedPointProblem(mapping), start)
