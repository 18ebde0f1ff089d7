"""Where the searches start: at the user's values, and at random ones."""

from collections.abc import Mapping
from typing import Any, NamedTuple, Self

import numpy as np
import pandas as pd
from scipy import special

from ..._input import ParamValues, as_vector, check_number
from ...solvers import ProgramSolver
from .._data.sample import Sample
from .backends import read_optimizer
from .fit import Search

_FIRST_SPREAD = 0.5  # in units of utility
_FIRST_RHO = 0.5
_LEAST_UTILITY = 2.0  # of a lognormal term: for a price, an elasticity of about -2
_N_STARTS = 5  # of n_starts="auto", with random coefficients


class SearchSettings(NamedTuple):
    """An estimator's settings of the search, as the user gave them."""

    solver: str | ProgramSolver
    init: ParamValues | None
    n_starts: int | str
    tol: float
    max_iter: int
    n_jobs: int | None
    verbose: int
    seed: int  # of the random starts

    @classmethod
    def among(cls, attributes: Mapping[str, Any], seed: int) -> Self:
        """Pick the settings out of an estimator's attributes."""
        given = {name: attributes[name] for name in cls._fields if name != "seed"}
        return cls(**given, seed=seed)


def plan_search(sample: Sample, settings: SearchSettings, *, exact: bool) -> Search:
    """Resolve the solver and the starting values; ``exact`` says that shares are."""
    optimizer = read_optimizer(settings.solver, settings.tol, settings.max_iter)
    first = _first_start(sample, settings.init)
    others = _random_starts(sample, settings, exact)
    starts = np.vstack([first, others])

    # A standard deviation that must be positive would stick at zero if cut off there.
    is_positive = sample.spreads & (sample.model.bounds[0] >= 0)
    starts = np.where(is_positive, np.abs(starts), starts)
    starts = np.clip(starts, *sample.model.bounds)
    if sample.supply is not None:
        starts = _with_price_starts(sample, starts, settings.init)
    return Search(optimizer, starts, settings.n_jobs, settings.verbose)


def _first_start(sample: Sample, init: ParamValues | None) -> np.ndarray:
    """Return the internal ``sigma`` of ``init``, with defaults where it is silent."""
    names = sample.specification.nonlinear
    units = sample.sigma_units
    first = _FIRST_SPREAD * sample.spreads + _log_coefficients(sample)
    first[sample.model.n_terms :] = _FIRST_RHO

    # An earlier fit's params_ may serve, so the linear coefficients are passed over.
    if isinstance(init, dict | pd.Series):
        concentrated = set(sample.names) - set(names)
        init = {name: value for name, value in init.items() if name not in concentrated}
    if init is not None:
        first = as_vector(init, names, "init", default=first * units) / units

    stuck = sample.spreads & (first == 0) & ~sample.model.is_fixed
    if stuck.any():
        raise ValueError(
            f"init is zero for {names[np.argmax(stuck)]!r}, a value that the search "
            "may never leave, since shares are flat in a spread of zero. Start it "
            "elsewhere, or take the term out of random to fix it at zero."
        )
    for rho in first[sample.model.n_terms :].tolist():
        check_number(rho, "init's rho", 0, 1, closed="left")
    return first


def _log_coefficients(sample: Sample) -> np.ndarray:
    """Return zeros, but for the logarithm of each lognormal coefficient in a logit.

    A logit's slope may be tiny or of the wrong sign, so the start has a floor.
    """
    model = sample.model
    logs = np.zeros(model.n_sigma)
    if not model.lognormal:
        return logs
    leads = [coefficient.terms[0] for coefficient in model.lognormal]
    signs = [coefficient.sign for coefficient in model.lognormal]
    columns = model.x[:, leads] * signs

    # Two-stage least squares of the log odds on those columns and the linear ones.
    counts = np.where(sample.counts > 0, sample.counts, 0.5)
    odds = sample.markets.contrast(np.log(counts))
    moments, concentrated = sample.linear.profile(odds)
    slopes = np.linalg.lstsq(concentrated.T @ columns, moments)[0]
    least = _LEAST_UTILITY / np.abs(columns).mean(axis=0)
    logs[leads] = np.log(np.maximum(slopes, least))
    return logs


def _random_starts(sample: Sample, settings: SearchSettings, exact: bool) -> np.ndarray:
    """Draw the starts after the first: standard normal, or its logistic for rho."""
    model = sample.model
    n_starts = settings.n_starts
    if isinstance(n_starts, str):
        trusts_init = exact and settings.init is not None
        n_starts = _N_STARTS if model.n_terms and not trusts_init else 1
    n_random = n_starts - 1 if model.n_sigma else 0
    draws = np.random.default_rng(settings.seed).normal(size=(n_random, model.n_sigma))
    draws[:, model.n_terms :] = special.expit(draws[:, model.n_terms :])
    return draws + _log_coefficients(sample)


def _with_price_starts(
    sample: Sample, starts: np.ndarray, init: ParamValues | None
) -> np.ndarray:
    """Append the user's ``beta``, over whose price terms a supply side searches too.

    NaN marks a price coefficient whose start is left to the search.
    """
    assert sample.supply is not None
    linear = sample.specification.linear
    in_mean, in_tastes = np.split(sample.supply.priced, [len(linear)])
    given = init if isinstance(init, dict | pd.Series) else {}
    beta = [given.get(name, np.nan) for name in linear]
    starts = np.hstack([starts, np.tile(beta, (len(starts), 1))])

    # If the price enters through demographics alone, their slopes take its place. Only
    # the first start can hold values that the user chose.
    if not in_mean.any() and not sample.model.lognormal:
        slopes = np.flatnonzero(in_tastes & ~sample.spreads[: sample.model.n_terms])
        n_chosen = 1 if starts[0, slopes].any() else 0
        starts[n_chosen:, slopes] = np.nan
    return starts
