"""A selection fit, from the table to the result.

``fit`` models the offers on cells or by regression, as the specification says. Either
way it reads the rows, fits the choices at a coefficient of zero, judges there what
identifies the coefficient, and then estimates it.
"""

from dataclasses import replace

import numpy as np
from tqdm import tqdm

from .._input import Table
from .._warn import warn_unused
from ._data.proxy import read_proxy
from ._data.regressors import read_regression_sample
from ._data.sample import read_sample
from ._data.specification import Specification
from ._estimation.fit import FIRST_NODES, Solution, estimate, fit_given_coefficient
from ._estimation.latent_types import fit_types
from ._estimation.regression_solution import RegressionSolution
from ._inference.identification import (
    STRONG,
    Identification,
    judge,
    signal_to_noise,
    types_are_distinct,
)
from ._inference.regression_identification import (
    critical_strength,
    excluded_variation,
    offer_strength,
    relative_error,
    taste_strength,
)
from ._model.choice_rules import IndependentShocks
from ._model.model import Model
from ._model.moments import Moments
from ._model.type_mixture import Mixture
from ._results.cell_fit import CellFit, after_types
from ._results.fitted import Fitted
from ._results.regression_fit import RegressionFit, check_held_coefficient, search_for

_ATTEMPT = 40  # steps for an equation that may well have no root
_VAGUE = 0.5  # a larger standard error, in utility per deviation of offers, is weak
_LEAST_VARIATION = 1.0  # sum of squares of the probabilities, net of the covariates


def fit(
    X: Table, y: Table, spec: Specification, *, n_jobs: int | None, verbose: int
) -> Fitted:
    """Fit the model that ``spec`` describes."""
    warn_unused(spec.unused())
    choice = spec.target.choices(y)
    table = spec.categories.expand(X)
    outcome = spec.target.outcomes(y, choice)
    with tqdm(total=1, desc="Choices", disable=not verbose) as progress:
        if spec.by_regression:
            fitted: Fitted = fit_regression(table, spec, choice, outcome)
        else:
            fitted = fit_cells(table, spec, choice, outcome, n_jobs, verbose)
        progress.update()
    return fitted


# Offers on cells


def fit_cells(
    X: Table,
    spec: Specification,
    choice: np.ndarray,
    outcome: np.ndarray,
    n_jobs: int | None,
    verbose: int,
) -> CellFit:
    """Fit the types, if any, and then the likelihood of the choices."""
    transformed = spec.target.transformed(choice, outcome)
    layout, sample = read_sample(X, spec, choice, transformed)

    # The first step shares each row's weight among the types.
    types = None
    weights = sample.weights[:, None]
    if sample.n_types > 1 and spec.proxy is not None:
        proxy = read_proxy(X, spec, spec.proxy, layout.within)
        mixture = Mixture(sample, proxy, sample.n_types, sample.weights)
        types = fit_types(mixture, spec.n_starts, spec.random_state, n_jobs, verbose)
        weights = weights * types.posterior

    # At a coefficient of zero, a built-in link sees only the outcomes' means.
    at_means = not spec.outcome_coef and isinstance(spec.rule, IndependentShocks)
    n_nodes = 1 if at_means or not spec.target.has_outcome else FIRST_NODES
    model = Model(sample, weights, spec.rule, spec.solver, n_nodes)
    solution, identification = _estimate_on_cells(model, spec)

    roles = [*spec.offer_columns, *spec.utility.columns, spec.weights, spec.cluster]
    kept = X.frame[[name for name in X.names if name in roles]]
    return CellFit(
        spec=spec,
        outcome=outcome,
        solution=after_types(types, solution),
        identification=identification,
        layout=layout,
        types=types,
        distinct_types=types is None or types_are_distinct(types, sample),
        table=X.with_frame(kept.copy()),
    )


def _estimate_on_cells(
    model: Model, spec: Specification
) -> tuple[Solution, Identification]:
    """Fit with the coefficient held, and then free it if the cells identify it."""
    coef = spec.outcome_coef or 0.0
    extra = spec.utility.extra_starts
    baseline = fit_given_coefficient(model, coef, extra, spec.tol, spec.max_iter)
    if not spec.target.has_outcome or coef != 0:
        return baseline, Identification("fixed")

    is_fixed = spec.outcome_coef is not None
    strength = 0.0 if is_fixed else signal_to_noise(baseline)
    free = np.append(strength > 0, baseline.free[1:])

    # Questions about the offers need their whole laws, even at a coefficient of zero.
    model = baseline.model
    if model.anchor.shape[2] < FIRST_NODES:
        model = model.with_nodes(FIRST_NODES)
    solution = estimate(model, baseline.theta, free, spec.tol, spec.max_iter)
    if is_fixed:
        return solution, Identification("fixed")
    if strength > 0:
        return solution, judge(baseline, solution, strength)
    return solution, Identification("none", 0.0)


# Offers by regression


def fit_regression(
    X: Table, spec: Specification, choice: np.ndarray, outcome: np.ndarray
) -> RegressionFit:
    """Fit offers by regression to the choices and their outcomes, in units of ``y``."""
    # Sort the rows, so that those of each alternative form one run.
    order = np.argsort(choice, kind="stable")
    X = X.with_frame(X.frame.take(order))
    choice = choice[order]
    outcome = outcome[order]
    transformed = spec.target.transformed(choice, outcome)
    layout, structure, sample = read_regression_sample(X, spec, choice, transformed)

    search = search_for(spec)
    baseline = search.baseline(Moments(structure, sample))
    if spec.outcome_coef is None:
        solution, identification = _identify(baseline, spec)
    else:
        check_held_coefficient(spec, baseline, spec.outcome_coef)
        solution = search.solve(baseline, float(spec.outcome_coef))
        identification = Identification("fixed")
    return RegressionFit(spec, outcome, solution, identification, layout)


def _identify(
    baseline: RegressionSolution, spec: Specification
) -> tuple[RegressionSolution, Identification]:
    """Estimate the coefficient from the best variation at hand, and say which it is."""
    search = search_for(spec)

    # Strong offer shifters come first.
    offers = offer_strength(baseline)
    if offers >= STRONG:
        solution = search.solve(baseline, "offers", corrected=True)
        return solution, Identification("strong", offers)

    # Then strong taste shifters, and then whatever the offer shifters have left.
    tastes = taste_strength(baseline, _taste_terms(spec))
    has_tastes = tastes >= STRONG
    if not has_tastes and offers > critical_strength(baseline):
        solution = search.solve(baseline, "offers", corrected=True)
        return solution, Identification("noisy", offers)
    if not has_tastes and offers > tastes:
        return search.solve(baseline, "offers"), Identification("weak", offers)

    # Heckman's exclusion. Without taste shifters it rests on functional form.
    if excluded_variation(baseline) > _LEAST_VARIATION:
        max_iter = spec.max_iter if has_tastes else min(spec.max_iter, _ATTEMPT)
        solution = replace(search, max_iter=max_iter).solve(baseline, "exclusion")
        status = "taste shifters" if has_tastes else "functional form"
        if solution.converged and not relative_error(solution) < _VAGUE:
            status = "weak"
        if solution.converged or has_tastes:
            return solution, Identification(status, tastes)
    return search.solve(baseline, 0.0), Identification("none", 0.0)


def _taste_terms(spec: Specification) -> np.ndarray:
    """Mark the entries of ``theta`` that belong to taste shifters."""
    shifters = set(spec.taste_shifters)
    marked = [bool(shifters & set(t.columns.values())) for t in spec.utility.terms]
    return np.array([False, *marked])


def as_regression(fitted: Fitted) -> RegressionFit:
    """Return a fit that can take a correlation: cells become dummies."""
    spec = fitted.spec
    if len(spec.target.inside) < 2:
        raise ValueError("A correlation needs two or more alternatives with offers.")
    if isinstance(fitted, RegressionFit):
        return fitted
    assert isinstance(fitted, CellFit)
    has_own_link = not isinstance(spec.rule, IndependentShocks)
    if fitted.types is not None or has_own_link or spec.target.inverse is None:
        raise ValueError(
            "A correlation is not available with latent types, a link of your own or "
            "an outcome_transform that is not increasing."
        )
    X = fitted.with_dummies(fitted.table)
    dummies = X.names[len(fitted.table.names) :]
    spec = replace(
        spec,
        by_regression=True,
        offer_columns=dummies,
        scale_columns=dummies,
        declared=True,
    )
    return fit_regression(X, spec, fitted.sample.choice, fitted.outcome)
