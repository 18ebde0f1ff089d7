"""The agents of one stack of markets, and how their own part of utility is made up.

That part is ``sum_p sigma_p x_jp a_ip``: each term pairs a characteristic with a trait.
There are two departures from this.

A term may have *data by consumer and product*, such as a distance, which multiplies it.

The terms of a *lognormal coefficient* add up in an exponent, so that together they give
``x_j b_i`` with ``b_i = sign * exp(sum_p sigma_p a_ip)``. Its derivative in ``sigma_p``
is ``x_j b_i a_ip``. So to first order it is a linear model whose traits are ``b_i
a_ip``, and the models of choice are given those, by ``Consumers.linearized``.
"""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import NamedTuple, Self

import numpy as np


class Lognormal(NamedTuple):
    """The terms in the exponent of one coefficient. The first has the trait one."""

    terms: np.ndarray
    sign: float


@dataclass(frozen=True)
class Consumers:
    """What shares depend on, apart from the parameters."""

    x: np.ndarray  # (T, J + 1, n_terms), zero for the outside good
    traits: np.ndarray  # (T, I, n_terms)
    weights: np.ndarray  # (T, I)
    abstaining: np.ndarray | None  # (T,): the mass that importance weights leave out
    pair_data: Mapping[int, np.ndarray] = field(default_factory=dict)  # (T, J + 1, I)
    lognormal: tuple[Lognormal, ...] = ()

    def linearized(self, sigma: np.ndarray) -> Self:
        """Return the consumers with each lognormal coefficient in its terms' traits."""
        if not self.lognormal:
            return self
        traits = self.traits.copy(order="K")
        for terms, sign in self.lognormal:
            coefficient = sign * np.exp(traits[:, :, terms] @ sigma[terms])
            traits[:, :, terms] *= coefficient[:, :, None]
        return replace(self, traits=traits)

    def loadings(self, sigma: np.ndarray) -> np.ndarray:
        """Return what multiplies each term in utility, once ``linearized``."""
        loadings = sigma[: self.x.shape[2]].copy()
        for terms, _ in self.lognormal:
            loadings[terms] = 0
            loadings[terms[0]] = 1  # whose trait has become the coefficient itself
        return loadings

    def combine(self, columns: np.ndarray) -> np.ndarray:
        """Return ``sum_p columns_jp a_ip``, for the first rows of each market."""
        if not self.pair_data:
            return columns @ self.traits.mT
        is_plain = ~np.isin(np.arange(columns.shape[2]), list(self.pair_data))
        combined = (columns * is_plain) @ self.traits.mT
        for p, data in self.pair_data.items():
            combined += columns[:, :, p, None] * data[:, : columns.shape[1]]
        return combined

    def sum_by_trait(self, values: np.ndarray) -> np.ndarray:
        """Return ``sum_i values_ji a_ip``: the transpose of ``combine``."""
        sums = values @ self.traits
        for p, data in self.pair_data.items():
            sums[:, :, p] = np.vecdot(values, data[:, : values.shape[1]])
        return sums

    def term(self, p: int) -> np.ndarray:
        """Return the derivative of utility in ``sigma_p``, of shape (T, J + 1, I)."""
        trait = self.pair_data.get(p, self.traits[:, None, :, p])
        return self.x[:, :, p, None] * trait

    def exponent_curvature(self, weights: np.ndarray) -> np.ndarray:
        """Return the Hessian in ``sigma`` of ``sum_ji weights_ji utility_ji``.

        Only a lognormal coefficient has one: ``x_j b_i a_ip a_iq``.
        """
        n_terms = self.x.shape[2]
        hessian = np.zeros((n_terms, n_terms))
        for terms, _ in self.lognormal:
            scaled = self.traits[:, :, terms]  # b_i a_ip
            coefficient = scaled[:, :, :1]
            traits = scaled / np.where(coefficient == 0, 1, coefficient)
            by_agent = weights.mT @ self.x[:, :, terms[:1]]
            hessian[np.ix_(terms, terms)] = ((by_agent * scaled).mT @ traits).sum(
                axis=0
            )
        return hessian

    @cached_property
    def powers(self) -> np.ndarray:
        """Rows of ``x``, its squares apart from dummies', and ones: (T, r, J + 1)."""
        x = self.x.mT
        largest = x.max(axis=(0, 2), keepdims=True)
        is_dummy = ((x == 0) | (x == largest)).all(axis=(0, 2))
        is_inside = np.ones_like(x[:, :1])
        is_inside[:, :, -1] = 0  # the outside good has zeros in the other rows too
        return np.concatenate([x, x[:, ~is_dummy] ** 2, is_inside], axis=1)
