"""The model of shares over all markets: its data, its evaluation and its inversion.

The work is done stack by stack, by the model of choice that ``ShareModel`` picks.
"""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np

from .accuracy import FULL, Accuracy
from .consumers import Consumers, Lognormal
from .inversion import invert_stack
from .markets import Markets, Stack, join_rows
from .mixed_logit import MixedLogit
from .nested_shares import NestedLogit
from .nests import Nests
from .shares import Shares
from .stack_shares import StackShares
from .tree_logit import TreeLogit

MAX_RHO = 0.99  # beyond it, the shocks within a nest are all but identical

# A search has run away once the buyers' own part of utility has this root mean square:
# the logit shock, whose standard deviation is 1.3, then plays no part.
_SPREAD_LIMIT = 50.0

_WHOLE = 1e-6  # weights whose sum is this close to one leave nobody out


@dataclass(frozen=True)
class ShareModel:
    """Everything but the parameters that shares depend on.

    The nonlinear parameters ``sigma`` are one for each column of ``x``, and then a
    ``rho`` for each level of nests, the outer first. ``consumers`` says how the terms
    make up utility.
    """

    markets: Markets
    x: np.ndarray  # (n_rows, n_terms)
    traits: np.ndarray  # (n_markets, n_agents, n_terms)
    weights: np.ndarray  # (n_markets, n_agents)
    nests: np.ndarray | None = None  # (n_rows,) codes
    subnests: np.ndarray | None = None  # (n_rows,) codes, each within one nest
    pair_data: Mapping[int, np.ndarray] = field(default_factory=dict)  # (n_rows, I)
    lognormal: tuple[Lognormal, ...] = ()
    limits: np.ndarray | None = None  # a user's bounds on sigma, in two rows
    is_surveyed: bool = False  # whether micro moments are taken of it

    @classmethod
    def logit(cls, markets: Markets) -> "ShareModel":
        """Return the model without random coefficients: one consumer in each market."""
        return cls(
            markets,
            x=np.empty((markets.n_rows, 0)),
            traits=np.empty((markets.n_markets, 1, 0)),
            weights=np.ones((markets.n_markets, 1)),
        )

    @property
    def n_terms(self) -> int:
        """The number of parameters of random coefficients."""
        return self.x.shape[1]

    @property
    def n_sigma(self) -> int:
        """The number of nonlinear parameters."""
        return self.n_terms + len(self.nest_codes)

    @property
    def nest_codes(self) -> list[np.ndarray]:
        """The codes of each level of nests, the outer first."""
        return [codes for codes in (self.nests, self.subnests) if codes is not None]

    @property
    def in_exponent(self) -> np.ndarray:
        """Which terms belong to a lognormal coefficient."""
        terms = [p for coefficient in self.lognormal for p in coefficient.terms]
        return np.isin(np.arange(self.n_terms), terms)

    @cached_property
    def bounds(self) -> np.ndarray:
        """The least and the greatest values of ``sigma``, in two rows."""
        if self.limits is not None:
            return self.limits
        is_taste = np.arange(self.n_sigma) < self.n_terms
        return np.where(is_taste, [[-np.inf], [np.inf]], [[0.0], [MAX_RHO]])

    @property
    def is_fixed(self) -> np.ndarray:
        """Which entries of ``sigma`` the user has fixed."""
        return self.bounds[0] == self.bounds[1]

    @cached_property
    def abstaining(self) -> np.ndarray | None:
        """The mass in each market that importance weights leave out, if any."""
        mass = 1 - self.weights.sum(axis=1)
        return mass if np.abs(mass).max() > _WHOLE else None

    def term_sizes(self) -> np.ndarray:
        """Return the root mean square of what each taste's parameter multiplies."""
        mass = self.weights.sum()
        traits = np.einsum("ti,tip,tip->p", self.weights, self.traits, self.traits)
        squares = traits / mass
        for p, data in self.pair_data.items():
            weights = self.weights[self.markets.codes]
            squares[p] = np.vdot(weights, data**2) / weights.sum()
        x_squares = np.where(self.in_exponent, 1.0, np.mean(self.x**2, axis=0))
        return np.sqrt(x_squares * squares)

    def in_units(self, units: np.ndarray) -> "ShareModel":
        """Return the model in which a ``sigma`` of one stands for ``units`` here."""
        scaled = replace(self, x=self.x * self.x_units(units))
        if self.lognormal:
            trait_units = np.where(self.in_exponent, units[: self.n_terms], 1.0)
            scaled = replace(scaled, traits=self.traits * trait_units)
        if self.limits is not None:
            scaled = replace(scaled, limits=self.limits / units)
        return scaled

    def x_units(self, units: np.ndarray) -> np.ndarray:
        """Return what ``in_units`` multiplies the columns of ``x`` by."""
        return np.where(self.in_exponent, 1.0, units[: self.n_terms])

    def shares(self, delta: np.ndarray, sigma: np.ndarray) -> Shares:
        """Evaluate the model."""
        with np.errstate(all="ignore"):  # callers reject what is not finite
            return Shares(self.markets, list(self._stacks(delta, sigma, FULL)))

    def invert(
        self,
        log_shares: np.ndarray,
        sigma: np.ndarray,
        start: np.ndarray | None = None,
        nearby: Shares | None = None,
        accuracy: Accuracy = FULL,
    ) -> Shares | None:
        """Find the ``delta`` that gives these log shares; None if that fails.

        The search begins at the mean utilities ``start``, and its first steps use the
        Jacobians of ``nearby``, if these are given.
        """
        odds = self.markets.contrast(log_shares).astype(accuracy.dtype)
        inverted = []
        with np.errstate(all="ignore"):
            if start is None or not self.n_terms:
                intercept, slope = self.logit_inverse(log_shares)
                start = intercept + slope @ sigma
            for k, shares in enumerate(self._stacks(start, sigma, accuracy)):
                target = self.markets.stacks[k].take(odds)
                jacobian = None if nearby is None else nearby.stacks[k].odds_by_delta
                matched = invert_stack(shares, target, jacobian)
                if matched is None:
                    return None
                inverted.append(matched)
        return Shares(self.markets, inverted)

    def logit_inverse(self, log_shares: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return Berry's (1994) closed form, which ignores random coefficients.

        It is ``delta_j = log(s_j / s_0) - rho log(s_j / s_nest)``, and comes as its
        intercept and its slope in ``sigma``. With subnests, the outer ``rho`` goes with
        the subnest's part in the nest (Verboven, 1996).
        """
        markets = self.markets
        odds = markets.contrast(log_shares)
        if self.abstaining is not None:  # who are not among the outside good's buyers
            part = self.abstaining / np.exp(log_shares[markets.n_rows :])
            odds = odds - np.log1p(-part)[markets.codes]

        # From the innermost level outward, the log of each branch's part in its group.
        slope = np.zeros((markets.n_rows, self.n_sigma))
        stacked = [values[:, :, None] for values in markets.split(log_shares)]
        log_below = np.zeros(markets.n_rows)
        for level in reversed(range(len(self.nest_codes))):
            by_stack = zip(self._nests, stacked, strict=True)
            within = (nests[level].log_within(values) for nests, values in by_stack)
            log_within = join_rows(values[:, :-1, 0] for values in within)
            slope[:, self.n_terms + level] = log_below - log_within
            log_below = log_within
        return odds, slope

    def diverges(self, sigma: np.ndarray, delta: np.ndarray) -> bool:
        """Tell whether tastes are so spread out that the logit shock plays no part.

        Only buyers count. A consumer with next to no income may have any utility from
        a price, and buys nothing.
        """
        # Most searches stay under the limit over all consumers, which is quick to see.
        tastes = sigma[: self.n_terms]
        limit = _SPREAD_LIMIT**2
        is_linear = not (self.lognormal or self.pair_data)
        if is_linear and not tastes @ self._second_moments @ tastes > limit:
            return False

        # Traits need not be centred, so measure from zero and from the middle agent.
        from_zero = 0.0
        from_middle = 0.0
        for shares in self.shares(delta, sigma).stacks:
            consumers = shares.consumers
            utility = consumers.combine(consumers.x[:, :-1] * consumers.loadings(sigma))
            with np.errstate(all="ignore"):
                buyers = shares.buyers[:, :-1]
            middle = np.median(utility, axis=2, keepdims=True)
            from_zero += np.vdot(buyers, utility**2)
            from_middle += np.vdot(buyers, (utility - middle) ** 2)
        return not min(from_zero, from_middle) <= limit * self.markets.n_rows

    def _stacks(
        self, delta: np.ndarray, sigma: np.ndarray, accuracy: Accuracy
    ) -> Iterator[StackShares]:
        """Evaluate each stack by the quickest model of choice that can serve."""
        delta = delta.astype(accuracy.dtype, copy=False)
        sigma = sigma.astype(accuracy.dtype)
        everyone = self._single_consumers if accuracy.is_single else self._consumers
        for k, stack in enumerate(self.markets.stacks):
            consumers = everyone[k].linearized(sigma)
            nests = self._nests[k]
            utility = stack.take(delta)
            if self.pair_data or len(nests) > 1 or (nests and self.is_surveyed):
                yield TreeLogit.build(consumers, nests, sigma, utility, accuracy)
            elif nests:
                yield NestedLogit.build(consumers, nests[0], sigma, utility, accuracy)
            else:
                yield MixedLogit.build(consumers, sigma, utility, accuracy)

    @cached_property
    def _consumers(self) -> list[Consumers]:
        return [self._consumers_of(s, np.float64) for s in self.markets.stacks]

    @cached_property
    def _single_consumers(self) -> list[Consumers]:
        return [self._consumers_of(s, np.float32) for s in self.markets.stacks]

    def _consumers_of(self, stack: Stack, dtype: type[np.floating]) -> Consumers:
        def with_outside(values: np.ndarray) -> np.ndarray:
            inside = stack.take(values)
            outside = np.zeros_like(inside[:, :1])
            return np.concatenate([inside, outside], axis=1, dtype=dtype)

        abstaining = None
        if self.abstaining is not None:
            abstaining = self.abstaining[stack.markets].astype(dtype)

        # Stored by term, so that NumPy's inner loops run over products and agents.
        return Consumers(
            x=with_outside(self.x).mT.copy().mT,
            traits=self.traits[stack.markets].mT.astype(dtype, order="C").mT,
            weights=self.weights[stack.markets].astype(dtype, copy=False),
            abstaining=abstaining,
            pair_data={p: with_outside(data) for p, data in self.pair_data.items()},
            lognormal=self.lognormal,
        )

    @cached_property
    def _nests(self) -> list[list[Nests]]:
        """The nests by stack, and then by level."""
        return [
            [Nests(stack.take(codes)) for codes in self.nest_codes]
            for stack in self.markets.stacks
        ]

    @cached_property
    def _second_moments(self) -> np.ndarray:
        """The mean of ``(x_j a_i)(x_j a_i)'`` over all rows and consumers."""
        by_market = self.traits.mT @ (self.weights[:, :, None] * self.traits)
        for p, column in enumerate(self.x.T):
            by_market[:, p] *= self.markets.total(self.x * column[:, None])
        return by_market.sum(axis=0) / self.markets.n_rows
