"""Approximate optimal instruments (Berry, Levinsohn and Pakes, 1999).

The optimal instruments are the expected derivatives of the shocks in the parameters,
weighted by the shocks' inverse covariance (Chamberlain, 1987). The expectation is
replaced by the derivative where the shocks are zero. Prices there are the equilibrium
ones if there is a supply side, and the first stage's fitted values if not (Conlon and
Gortmaker, 2020).
"""

from dataclasses import replace

import numpy as np
import pandas as pd

from ..._input import list_some
from .._data.sample import Sample
from .._estimation.solution import JointSolution
from .._inference.covariance import expand
from .._model.fixed_effects import orthonormalise
from .._model.pricing import equilibrium
from .fitted import Fitted


def optimal_instruments(fitted: Fitted) -> pd.DataFrame:
    """Return a column for each equation and each parameter that needs an instrument."""
    sample = fitted.sample
    point = fitted.solution
    specification = fitted.specification
    n_rows, n_beta = sample.x.shape

    # Move every term to its expectation, and set the demand shocks to zero.
    prices, moved = _expected_changes(fitted)
    units = sample.model.x_units(sample.sigma_units)
    beta = sample.linear.to_user @ point.beta
    shocks = point.shocks(sample.moments).reshape(-1, n_rows)  # xi, then any omega
    delta = point.delta - shocks[0] + moved[:, :n_beta] @ beta
    model = replace(sample.model, x=sample.model.x + moved[:, n_beta:] * units)
    x = (sample.x + moved[:, :n_beta]) @ sample.linear.to_user
    expected = replace(
        sample, model=model, linear=replace(sample.linear, x=x), micro=None
    )
    needed = np.isin(sample.names, specification.endogenous + specification.nonlinear)

    # Margins, too, are taken at the expected prices.
    if sample.supply is not None:
        price = specification.default_price()
        design = specification.price_columns(sample.table, sample.rows, price)
        slopes = design.slopes(prices)
        slopes[:, n_beta:] *= units
        supply = replace(sample.supply, prices=prices, by_price=slopes)
        expected = replace(expected, supply=supply)
        needed[:n_beta] |= supply.priced[:n_beta]
    needed &= ~np.isin(sample.names, specification.fixed)
    if not needed.any():
        raise ValueError(
            "Nothing in this model needs an instrument: its characteristics are "
            "exogenous, and are their own optimal instruments."
        )

    # Differentiate the shocks there, and divide by their covariance.
    jacobian = expand(expected, replace(point, delta=delta, slope=None)).slopes
    jacobian = (jacobian @ np.linalg.inv(sample.to_user(point.sigma)))[:, needed]
    weighted = np.linalg.solve(
        np.atleast_2d(np.cov(shocks)), jacobian.reshape(len(shocks), -1)
    )
    columns = [
        f"{prefix}:{name}"
        for prefix in ("optimal", "optimal_cost")[: len(shocks)]
        for name in np.array(sample.names)[needed]
    ]
    values = np.hstack(list(weighted.reshape(len(shocks), n_rows, -1)))
    return pd.DataFrame(fitted.restore(values, 0.0), fitted.table.index, columns)


def _expected_changes(fitted: Fitted) -> tuple[np.ndarray, np.ndarray]:
    """Return the expected prices, and how far each term is from its expectation."""
    sample = fitted.sample
    specification = fitted.specification
    table = sample.table
    rows = sample.rows
    price = specification.price
    values = specification.values(table, specification.columns)[rows.order]
    endogenous = np.isin(specification.columns, specification.endogenous)
    residuals = _first_stage_residuals(sample, values)
    prices = np.empty(0)
    if sample.supply is not None:
        price = specification.default_price()
        prices = _equilibrium_prices(fitted)
        priced = np.isin(specification.columns, [price, *specification.price_terms])
        terms = specification.price_columns(table, rows, price).values(prices)
        return prices, np.where(priced, terms - values, -residuals * endogenous)
    if (
        price is not None
        and specification.price_terms.keys() & specification.endogenous
    ):
        # The terms at the fitted price join the first stage, which is linear.
        observed = table.column(price)[rows.order]
        prices = observed - _first_stage_residuals(sample, observed)
        prices = np.clip(prices, observed.min(), observed.max())  # keeps terms finite
        terms = specification.price_columns(table, rows, price).values(prices)
        added, _ = orthonormalise(
            np.hstack([sample.linear.basis, terms]), sample.linear.effects
        )
        residuals -= added @ (added.T @ residuals)
    return prices, -residuals * endogenous


def _first_stage_residuals(sample: Sample, values: np.ndarray) -> np.ndarray:
    basis = sample.linear.basis
    return sample.linear.effects.remove(values) - basis @ (basis.T @ values)


def _equilibrium_prices(fitted: Fitted) -> np.ndarray:
    """Return the prices that firms would set if all shocks were zero."""
    sample = fitted.sample
    point = fitted.solution
    supply = sample.supply
    assert supply is not None
    assert isinstance(point, JointSolution)
    costs = np.exp(supply.w @ point.gamma) if supply.log else supply.w @ point.gamma
    price = fitted.specification.default_price()
    demand = fitted.demand(sample.table, sample.rows, "zero", price)
    prices = equilibrium(demand, costs, supply.owners)
    failed = np.isnan(prices[sample.markets.starts])
    if failed.any():
        raise ValueError(
            "No equilibrium prices were found without shocks in market "
            f"{list_some(sample.rows.ids[failed])}. Take the optimal instruments from "
            "a fit without the supply side."
        )
    return prices
