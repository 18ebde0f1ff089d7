from dataclasses import replace

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import optimize, sparse

from skgames.solvers import SLSQP, Ipopt, NonlinearProgram, TrustConstr
from skgames.solvers._stationarity import check_stationarity

backends = pytest.mark.parametrize(
    "backend", [SLSQP, TrustConstr, pytest.param(Ipopt, marks=pytest.mark.ipopt)]
)
START = np.array([4.0, -2.0])


def bowl(unit=1.0):
    """The squared distance to (1, 2)."""
    centre = np.array([1.0, 2.0])
    return NonlinearProgram(
        lambda x: unit * np.sum((x - centre) ** 2), lambda x: 2 * unit * (x - centre)
    )


def restricted(program, rows, lower, upper):
    rows = np.array(rows, dtype=float)
    return replace(
        program,
        constraints=lambda x: rows @ x,
        jacobian=lambda x: rows,
        constraint_lower=np.array(lower),
        constraint_upper=np.array(upper),
    )


def holds(program, x, multipliers=None):
    x = np.array(x, dtype=float)
    verdict = check_stationarity(program, x, start=x, multipliers=multipliers, tol=1e-4)
    return verdict.holds


@pytest.mark.parametrize("seed", range(8))
def test_only_the_best_vertex_of_a_linear_program_is_stationary_in_any_units(seed):
    rng = np.random.default_rng(seed)
    cost, rows = rng.normal(size=4), rng.normal(size=(6, 4))
    unit, row_units = 10.0 ** rng.integers(-9, 9), 10.0 ** rng.integers(-9, 9, 6)
    program = NonlinearProgram(lambda x: unit * cost @ x, lambda x: unit * cost, -2, 2)
    program = restricted(program, rows * row_units[:, None], -np.inf, row_units)

    best = optimize.linprog(cost, rows, np.ones(6), bounds=(-2, 2)).x
    worst = optimize.linprog(-cost, rows, np.ones(6), bounds=(-2, 2)).x
    assert holds(program, best)
    assert not holds(program, worst)
    assert not holds(program, 0.99 * best)


@pytest.mark.parametrize("unit", [1e-12, 1.0, 1e12])
def test_the_verdict_follows_the_distance_to_an_interior_minimum(unit):
    assert holds(bowl(unit), [1 + 1e-6, 2])
    assert not holds(bowl(unit), [1 + 1e-2, 2])


def test_a_multiplier_of_the_wrong_sign_or_on_a_slack_constraint_proves_nothing():
    # At (0, 2) the gradient is (-2, 0), which a multiplier of 2 on x[0] cancels.
    point, multiplier = [0, 2], np.array([2.0])
    assert holds(restricted(bowl(), [[1, 0]], -np.inf, 0), point, multiplier)
    assert not holds(restricted(bowl(), [[1, 0]], 0, np.inf), point, multiplier)
    assert not holds(restricted(bowl(), [[1, 0]], -np.inf, 0.5), point, multiplier)


def test_a_steep_variable_at_its_bound_does_not_hide_another():
    program = NonlinearProgram(
        lambda x: 1e8 * x[0] + x[1] ** 2, lambda x: [1e8, 2 * x[1]], lower=[0, -9]
    )
    assert holds(program, [0, 0])
    assert not holds(program, [0, 1])


@backends
@pytest.mark.parametrize("unit", [1e-12, 1e-6, 1e6])
def test_the_unit_of_the_objective_does_not_stop_a_solver_short(backend, unit):
    result = backend().minimize(replace(bowl(unit), lower=-5.0, upper=5.0), START)
    reached = np.allclose(result.x, [1, 2], atol=2e-3)
    assert result.converged == reached
    assert reached or unit > 1  # SLSQP may fail on a steep one, but then it says so


@backends
def test_a_wrong_gradient_does_not_converge(backend):
    program = replace(bowl(), gradient=bowl(-1.0).gradient, lower=-9.0, upper=9.0)
    result = backend(max_iter=60).minimize(program, START)
    assert not result.converged or np.abs(result.x).min() == pytest.approx(9)


def test_a_stalled_trust_region_says_that_it_is_not_stationary():
    result = TrustConstr().minimize(replace(bowl(), gradient=bowl(-1).gradient), START)
    assert not result.converged
    assert "not stationary" in result.status


@backends
def test_an_objective_that_levels_off_converges(backend):
    program = NonlinearProgram(lambda x: np.exp(-x).sum(), lambda x: -np.exp(-x))
    assert backend().minimize(program, np.zeros(1)).converged


@backends
@pytest.mark.parametrize(
    ("rows", "values", "solution"),
    [
        ([[1, 0], [0, 1], [1, 1]], [0, 1, 1], [0, 1]),
        ([[1, -1], [2, -2]], [1, 2], [2, 1]),
        ([[0, 0]], [0], [1, 2]),
    ],
)
def test_redundant_equalities_are_solved_or_reported(backend, rows, values, solution):
    program = restricted(bowl(), rows, values, values)
    result = backend(max_iter=60).minimize(program, START)
    assert not result.converged or np.allclose(result.x, solution, atol=1e-3)


@backends
@pytest.mark.parametrize(
    "program",
    [
        replace(bowl(), lower=1.0, upper=0.0),
        restricted(bowl(), [[1, 1]], 1, 0),
        restricted(bowl(), [[1, 1], [1, 1]], [0, 1], [0, 1]),
        replace(bowl(), gradient=lambda x: np.full(2, np.nan)),
        replace(
            restricted(bowl(), [[1, 1]], 0, 0),
            jacobian=lambda x: np.array([[1, np.nan]]),
        ),
    ],
)
def test_a_program_without_a_solution_reports_failure(backend, program):
    assert not backend(max_iter=30).minimize(program, START).converged


@backends
def test_an_empty_hessian_and_fixed_variables(backend):
    nothing = sparse.csr_array((2, 2))
    linear = NonlinearProgram(
        np.sum, np.ones_like, -3.0, hessian=lambda *_: nothing, hessian_pattern=nothing
    )
    for program in (linear, replace(bowl(), lower=-3.0, upper=-3.0)):
        result = backend().minimize(program, START)
        assert result.converged, result.status
        assert_allclose(result.x, -3, atol=1e-6)


@backends
def test_an_error_in_the_programs_own_function_is_raised(backend):
    def broken(x):
        raise ValueError("mine")

    with pytest.raises(ValueError, match="mine"):
        backend().minimize(replace(bowl(), gradient=broken), START)
