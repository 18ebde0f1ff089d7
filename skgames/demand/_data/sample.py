"""The estimation problem that a table poses, checked for identification."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy import linalg

from ..._input import Table, check_terms
from .._model.fixed_effects import Effects
from .._model.markets import Markets
from .._model.micro import MicroMoments
from .._model.moments import IVRegression
from .._model.share_model import ShareModel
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
from .restrictions import limits_of, search_limits
from .row_order import RowOrder
from .share_terms import follows_shares
from .specification import Specification
from .surveys import read_surveys

_COST_FLOOR = 1e-4  # the default floor of log costs, as a share of the median price


@dataclass(frozen=True)
class Sample:
    """The model in internal units, with its rows sorted as ``rows`` says."""

    specification: Specification  # without the characteristics that had to be omitted
    rows: RowOrder
    model: ShareModel
    linear: IVRegression
    x: np.ndarray  # the characteristics in the user's units
    sigma_units: np.ndarray  # the user's sigma for an internal one
    levels: list[np.ndarray]  # of each absorbed column
    clusters: np.ndarray | None
    counts: np.ndarray  # of all alternatives
    shares: np.ndarray
    table: Table
    supply: SupplyModel | None = None
    joint: IVRegression | None = None  # the rows of demand, then those of supply
    micro: MicroMoments | None = None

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
    def moments(self) -> IVRegression:
        """All the equations whose moments are in the objective."""
        return self.joint or self.linear

    @property
    def is_joint(self) -> bool:
        """Whether there are moments beyond those of the demand shocks."""
        return self.supply is not None or self.micro is not None

    @property
    def n_moments(self) -> int:
        """The number of all moments."""
        n_micro = 0 if self.micro is None else len(self.micro.names)
        return self.moments.basis.shape[1] + n_micro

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
    def limits(self) -> np.ndarray:
        """The user's limits on the reported parameters, in two rows."""
        return limits_of(self.specification, self.names)

    @property
    def is_fixed(self) -> np.ndarray:
        """Which entries of the internal ``theta`` are fixed."""
        n_beta = self.x.shape[1]
        others = np.isin(self.names[n_beta:], self.specification.fixed)
        return np.concatenate([self.linear.is_fixed, others])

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

    def reweighted(self, moments: IVRegression) -> "Sample":
        """Return the problem with other weights on its ``moments``."""
        if self.joint is None:
            return replace(self, linear=moments)
        return replace(self, joint=moments)

    def integrated_by(self, integration: Integration) -> "Sample":
        """Return the problem on other agents. Its rows and its units stay the same."""
        specification = replace(self.specification, integration=integration)
        markets = Markets(self.markets.sizes, integration.agents.count)
        rows = self.rows._replace(markets=markets)
        model = specification.share_model(self.table, rows).in_units(self.sigma_units)
        model = replace(model, limits=self.model.limits)

        # The surveys keep their weights.
        micro = read_surveys(specification, self.table, rows, model)
        if micro is not None and self.micro is not None:
            micro = replace(micro, root_weights=self.micro.root_weights)

        # Ownership is held by stack, and the stacks follow the number of agents.
        supply = self.supply
        if supply is not None and specification.supply is not None:
            roles = specification.supply
            owners = read_owners(self.table, roles.firms, roles.ownership, rows)
            supply = replace(supply, owners=owners)
        return replace(
            self,
            specification=specification,
            rows=rows,
            model=model,
            supply=supply,
            micro=micro,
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
    linear = IVRegression.build(
        x, endogenous, z, effects, limits_of(specification, names)
    )

    # The model of shares, scaled so that a unit of each sigma moves utility by one.
    model = specification.share_model(table, rows)
    model = replace(model, limits=search_limits(specification))
    shares = sales.shares(rows)
    units = 1 / check_share_model(specification, model, rows, shares)
    cluster = specification.cluster
    sample = Sample(
        specification=specification,
        rows=rows,
        model=model.in_units(units),
        linear=linear,
        x=x,
        sigma_units=units,
        levels=levels,
        clusters=None if cluster is None else table.ids(cluster)[0][rows.order],
        counts=sales.counts(rows),
        shares=shares,
        table=table,
        micro=read_surveys(specification, table, rows, model),
    )

    if specification.supply is not None:
        sample = _with_supply(sample)

    # Micro moments may identify sigma, as may those that supply's own terms leave over.
    n_gamma = np.sum(~sample.is_fixed[len(names) + model.n_sigma :])
    n_other_moments = sample.n_moments - linear.basis.shape[1] - int(n_gamma)
    check_instruments(specification, linear, z, excluded, n_other_moments)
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
    by_price[:, n_beta:] *= sample.model.x_units(sample.sigma_units)
    if min_cost is None:
        min_cost = _COST_FLOOR * float(np.median(np.abs(prices))) if log else -np.inf
    owners = read_owners(table, firms, ownership, rows)
    check_listed(ownership, table.ids(firms)[1])
    supply = SupplyModel(prices, by_price, owners, w, log, min_cost)

    # The coefficients that do not move margins are concentrated out of both equations.
    unpriced = sample.linear.effects.remove(sample.x[:, ~supply.priced[:n_beta]])
    unpriced_names = np.array(specification.linear)[~supply.priced[:n_beta]].tolist()
    concentrated = unpriced_names + [f"cost:{name}" for name in names]
    joint = IVRegression.build(
        linalg.block_diag(unpriced, w),
        np.empty((2 * len(w), 0)),
        linalg.block_diag(sample.linear.basis, z),
        Effects(np.empty((2 * len(w), 0), int)),
        limits_of(specification, concentrated),
    )
    roles = specification.supply._replace(characteristics=names)
    specification = replace(specification, supply=roles)
    return replace(sample, specification=specification, supply=supply, joint=joint)
