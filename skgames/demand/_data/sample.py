"""The estimation problem that a table poses, checked for identification."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy import linalg

from ..._input import Table, check_terms
from .._model.fixed_effects import Effects
from .._model.markets import Markets
from .._model.moments import Linear
from .._model.shares import ShareModel
from .._model.supply import SupplyModel
from .firms import check_listed, read_owners
from .identification import (
    check_effect,
    check_instruments,
    check_share_model,
    check_sold,
    independent_characteristics,
    independent_instruments,
)
from .integration import Integration
from .observed import Observed
from .row_order import RowOrder
from .share_terms import follows_shares
from .specification import Specification

_COST_FLOOR = 1e-4  # the default floor of log costs, as a share of the median price


@dataclass(frozen=True)
class Sample:
    """The model in internal units, with its rows sorted as ``rows`` says."""

    specification: Specification  # without the characteristics that had to be omitted
    rows: RowOrder
    model: ShareModel
    linear: Linear
    x: np.ndarray  # the characteristics in the user's units
    sigma_units: np.ndarray  # the user's sigma for an internal one
    levels: list[np.ndarray]  # of each absorbed column
    clusters: np.ndarray | None
    counts: np.ndarray  # of all alternatives
    shares: np.ndarray
    table: Table
    supply: SupplyModel | None = None
    joint: Linear | None = None  # the rows of demand, then those of supply

    @property
    def markets(self) -> Markets:
        """The layout of the sorted rows."""
        return self.rows.markets

    @property
    def sales(self) -> np.ndarray:
        """The counts of the rows alone, without those of the outside good."""
        return self.counts[: self.markets.n_rows]

    @property
    def zero_rate(self) -> float:
        """The part of the rows that sell nothing."""
        return float(np.mean(self.sales == 0))

    @property
    def market_clusters(self) -> np.ndarray:
        """The cluster of each row, or its market if none was named."""
        return self.markets.codes if self.clusters is None else self.clusters

    @property
    def moments(self) -> Linear:
        """All the equations whose moments are in the objective."""
        return self.joint or self.linear

    @property
    def moment_clusters(self) -> np.ndarray | None:
        """The cluster of each row of ``moments``; a product's two shocks share one."""
        if self.joint is None:
            return self.clusters
        rows = np.arange(len(self.x)) if self.clusters is None else self.clusters
        return np.tile(rows, 2)

    @property
    def names(self) -> list[str]:
        """The names of the parameters."""
        return self.specification.names

    @property
    def spreads(self) -> np.ndarray:
        """Which entries of ``sigma`` are standard deviations."""
        names = [term.name for term in self.specification.terms if term.is_spread]
        return np.array([name in names for name in self.specification.nonlinear], bool)

    @cached_property
    def share_terms(self) -> list[str]:
        """The characteristics that were computed from the shares."""
        shares = self.shares[: len(self.x)]
        return [
            name
            for name, column in zip(self.specification.linear, self.x.T, strict=True)
            if follows_shares(column, shares, self.markets.codes)
        ]

    def reweighted(self, moments: Linear) -> "Sample":
        """Return the problem with other weights on its ``moments``."""
        if self.joint is None:
            return replace(self, linear=moments)
        return replace(self, joint=moments)

    def integrated_by(self, integration: Integration) -> "Sample":
        """Return the problem on other agents. Its rows and its units stay the same."""
        specification = replace(self.specification, integration=integration)
        markets = Markets(self.markets.sizes, integration.agents.count)
        rows = self.rows._replace(markets=markets)
        traits = np.array([term.trait for term in specification.terms])
        traits, weights = integration.agents.of(rows.ids, traits)
        model = replace(self.model, markets=markets, traits=traits, weights=weights)

        # Ownership is held by stack, and the stacks follow the number of agents.
        supply = self.supply
        if supply is not None and specification.supply is not None:
            roles = specification.supply
            owners = read_owners(self.table, roles.firms, roles.ownership, rows)
            supply = replace(supply, owners=owners)
        return replace(
            self, specification=specification, rows=rows, model=model, supply=supply
        )

    def signs(self, sigma: np.ndarray) -> np.ndarray:
        """Return the factors, 1 or -1, that make the standard deviations positive.

        Symmetric nodes may change sign, and with them all the terms that they enter.
        """
        signs = np.ones(len(sigma))
        if self.specification.symmetric:
            traits = np.array([term.trait for term in self.specification.terms])
            negative = (self.spreads & (sigma < 0))[: len(traits)]
            signs[np.flatnonzero(np.isin(traits, traits[negative]))] = -1
        return signs

    def to_user(self, sigma: np.ndarray) -> np.ndarray:
        """Return the matrix from internal to reported parameters."""
        n_beta = len(self.linear.to_user)
        units = self.sigma_units * self.signs(sigma)
        matrix = np.eye(len(self.names))
        matrix[:n_beta, :n_beta] = self.linear.to_user
        matrix[n_beta : n_beta + len(units)] *= units[:, None]
        return matrix


def read_sample(
    specification: Specification, observed: Observed, *, market_prior: bool = False
) -> Sample:
    """Build the problem, refusing one that has no finite solution.

    With ``market_prior``, a prior keeps the markets' own effects finite.
    """
    table, rows, sales, _ = observed
    check_terms(specification.names)

    # The absorbed effects.
    codes = np.empty((len(table), len(specification.absorb)), dtype=int)
    levels = []
    for k, name in enumerate(specification.absorb):
        column, labels = table.ids(name)
        codes[:, k] = column[rows.order]
        levels.append(labels)
        if not (market_prior and name == specification.market):
            check_effect(name, table, rows, sales)
    effects = Effects(codes)

    # The characteristics, less any that the others determine, and their instruments.
    names = specification.linear
    instrumented = specification.endogenous
    excluded = [name for name in specification.instruments if name not in names]
    values = specification.values(table, names + excluded + instrumented)[rows.order]
    x, z, endogenous = np.hsplit(values, np.cumsum([len(names), len(excluded)]))
    kept = independent_characteristics(names, x, effects, instrumented)
    names = np.array(names)[kept].tolist()
    x = x[:, kept]
    specification = replace(specification, linear=names)
    check_sold(names, x, codes, sales.inside[rows.order] > 0)
    z = np.hstack([x[:, ~np.isin(names, instrumented)], z])
    linear = Linear.build(x, endogenous, z, effects)

    # The model of shares, scaled so that a unit of each sigma moves utility by one.
    model = specification.share_model(table, rows)
    shares = sales.shares(rows)
    units = 1 / check_share_model(specification, model, rows, shares)
    cluster = specification.cluster
    sample = Sample(
        specification=specification,
        rows=rows,
        model=replace(model, x=model.x * units[: model.n_terms]),
        linear=linear,
        x=x,
        sigma_units=units,
        levels=levels,
        clusters=None if cluster is None else table.ids(cluster)[0][rows.order],
        counts=sales.counts(rows),
        shares=shares,
        table=table,
    )

    # The moments of supply that its own coefficients leave over may identify sigma.
    n_spare = 0
    if specification.supply is not None:
        sample = _with_supply(sample)
        n_supply_moments = sample.moments.basis.shape[1] - linear.basis.shape[1]
        n_spare = n_supply_moments - (len(sample.names) - len(names) - model.n_sigma)
    check_instruments(specification, linear, z, excluded, n_spare)
    return sample


def _with_supply(sample: Sample) -> Sample:
    """Add the cost equation, and stack its moments under those of demand."""
    specification = sample.specification
    table = sample.table
    rows = sample.rows
    assert specification.supply is not None
    firms, names, excluded, log, ownership, min_cost = specification.supply
    price = specification.default_price()

    # The cost shifters w, and the instruments of the cost equation.
    nothing = Effects(np.empty((len(table), 0), int))
    w = specification.values(table, names)[rows.order]
    kept = independent_characteristics(names, w, nothing, [], "Supply's ")
    names = np.array(names)[kept].tolist()
    w = w[:, kept]
    z = np.hstack([w, specification.values(table, excluded)[rows.order]])
    z = z[:, independent_instruments(z, excluded, nothing, "Supply's ")]

    # What margins depend on: the slopes of the terms in the price, and ownership.
    prices = specification.values(table, [price])[rows.order, 0]
    by_price = specification.price_columns(table, rows, price).slopes(prices)
    n_beta = sample.x.shape[1]
    by_price[:, n_beta:] *= sample.sigma_units[: sample.model.n_terms]
    if min_cost is None:
        min_cost = _COST_FLOOR * float(np.median(np.abs(prices))) if log else -np.inf
    owners = read_owners(table, firms, ownership, rows)
    check_listed(ownership, table.ids(firms)[1])
    supply = SupplyModel(prices, by_price, owners, w, log, min_cost)

    # The coefficients that do not move margins are concentrated out of both equations.
    unpriced = sample.linear.effects.remove(sample.x[:, ~supply.priced[:n_beta]])
    joint = Linear.build(
        linalg.block_diag(unpriced, w),
        np.empty((2 * len(w), 0)),
        linalg.block_diag(sample.linear.basis, z),
        Effects(np.empty((2 * len(w), 0), int)),
    )
    roles = specification.supply._replace(characteristics=names)
    specification = replace(specification, supply=roles)
    return replace(sample, specification=specification, supply=supply, joint=joint)
