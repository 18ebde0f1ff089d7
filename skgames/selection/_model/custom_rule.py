"""A selection function of the user's own.

Equation 1 of Wu and Xin is summed over every combination of the rivals' atoms, or
over fixed Sobol draws that are reweighted as the masses change. Derivatives by the
parameters are central differences.
"""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import TypeAlias

import numpy as np
from scipy import special
from scipy.stats import qmc

from ..._input import check_number
from ..._numerics.groups import product_grid
from ..._numerics.tolerances import TINY
from .choice_rules import IndependentShocks, Kernel, Offers, Rule

_STEP = 1e-5  # of central differences, in units of utility
_SUM_TOLERANCE = 1e-6  # how far from one the probabilities may add up


@dataclass(frozen=True)
class SelectionFunction:
    """A selection function with parameters or covariates of its own.

    Pass it as ``link``. A function of the utilities alone needs no wrapper.

    Parameters
    ----------
    function : callable
        ``function(utility, outcome, covariates, **params)`` returns the choice
        probabilities, which must be positive, smooth and sum to one. The result,
        ``utility`` (the linear index, outcome term included) and ``outcome`` (after
        any transform; zero for an outside option) have shape (n, n_alternatives),
        with the alternatives in sorted order. ``covariates`` maps the names below,
        and ``"latent_type"``, to arrays of shape (n,). Define it at the top level of
        a module if the estimator is to be pickled.
    params : dict of str to float, default={}
        Further parameters to estimate, with starting values. They are unbounded
        and should be of order one: write a positive one as an exponential.
    covariates : list of str, default=()
        The columns of ``X`` that ``function`` reads.
    n_draws : int, default=1024
        The combinations of rivals' outcomes are enumerated if there are at most this
        many, which by default covers four alternatives unless selection is strong.
        Otherwise this many Sobol points, a power of two, stand in for them.

    Examples
    --------
    The coefficient on the outcome changes with income:

    >>> from scipy.special import softmax
    >>> from skgames.selection import SelectionFunction
    >>> def by_income(utility, outcome, covariates, slope):
    ...     income = covariates["income"][:, None]
    ...     return softmax(utility + slope * income * outcome, axis=1)
    >>> link = SelectionFunction(by_income, {"slope": 0.0}, ["income"])
    """

    function: Callable[..., np.ndarray]
    params: Mapping[str, float] = field(default_factory=dict)
    covariates: Sequence[str] = ()
    n_draws: int = 1024


Link: TypeAlias = str | Callable[[np.ndarray], np.ndarray] | SelectionFunction


def resolve_rule(link: Link) -> tuple[Rule, SelectionFunction | None]:
    """Return the rule that ``link`` stands for, and the user's function if any."""
    if isinstance(link, str) and link in ("logit", "probit"):
        return IndependentShocks(link), None
    if callable(link):
        link = SelectionFunction(_OfUtility(link))
    if not isinstance(link, SelectionFunction):
        raise ValueError(
            "link must be 'logit', 'probit', a function of the utilities or a "
            f"SelectionFunction; got {link!r}."
        )
    check_number(link.n_draws, "n_draws", 2, integer=True)
    if link.n_draws & (link.n_draws - 1):
        raise ValueError(f"n_draws must be a power of two; got {link.n_draws}.")
    for name, start in link.params.items():
        check_number(start, f"The starting value of {name!r}")
    return _UserRule(link.function, tuple(link.params), link.n_draws), link


@dataclass(frozen=True)
class _OfUtility:
    function: Callable[[np.ndarray], np.ndarray]

    def __call__(self, utility: np.ndarray, *unused: object) -> np.ndarray:
        return self.function(utility)


@dataclass(frozen=True)
class _UserRule:
    function: Callable[..., np.ndarray]
    names: tuple[str, ...]
    n_draws: int

    def is_simulated(self, n_alternatives: int, n_atoms: int) -> bool:
        return n_atoms ** (n_alternatives - 1) > self.n_draws

    def width(self, n_alternatives: int, n_atoms: int) -> int:
        return min(n_atoms ** (n_alternatives - 1), self.n_draws)

    def kernel(self, offers: Offers, anchor: np.ndarray) -> Kernel:
        s, j, m = anchor.shape

        # With few combinations of the rivals' atoms, list them all.
        if not self.is_simulated(j, m):
            rivals = product_grid(j - 1, m, first_fastest=False).T
            atoms = [np.insert(rivals, own, 0, axis=0)[None] for own in range(j)]
            return _DrawKernel(self, offers, atoms, np.ones((s, j, m)))

        # Otherwise draw atoms from the anchor, by inverting its cdf at Sobol points.
        points = qmc.Sobol(j, seed=0).random(self.n_draws).T
        drawn = np.zeros((s, j, self.n_draws), dtype=int)
        for edge in np.moveaxis(anchor.cumsum(axis=2)[:, :, :-1], 2, 0):
            drawn += points > edge[:, :, None]
        return _DrawKernel(self, offers, [drawn] * j, anchor)

    def evaluate(self, offers: Offers, outcomes: np.ndarray) -> np.ndarray:
        """Call the user's function on outcomes of shape (s, n, j), and check it."""
        _, n, j = outcomes.shape
        utility = offers.coef * outcomes + offers.offsets[:, None, :]
        result = self.function(
            utility.reshape(-1, j),
            outcomes.reshape(-1, j),
            {name: np.repeat(x, n) for name, x in offers.covariates.items()},
            **dict(zip(self.names, offers.extra, strict=True)),
        )
        result = np.asarray(result, dtype=float)
        if result.shape != (utility.size // j, j):
            raise ValueError(
                f"The selection function returned shape {result.shape} for utilities "
                f"of shape {(utility.size // j, j)}; the two must be the same."
            )
        adds_up = np.abs(result @ np.ones(j) - 1).max() < _SUM_TOLERANCE
        if not (result.min() >= 0 and adds_up):
            raise ValueError(
                "The selection function must return probabilities that sum to one in "
                "each row, with a column for any outside option. It did not for "
                f"utilities between {utility.min():.3g} and {utility.max():.3g} and "
                f"parameters {offers.extra.tolist()}."
            )
        return result.reshape(outcomes.shape)


class _DrawKernel:
    """Equation 1 as a weighted sum over fixed combinations of the rivals' atoms.

    ``atoms[j]`` has shape (s or 1, k, d) and was drawn from ``proposal``.
    """

    def __init__(
        self,
        rule: _UserRule,
        offers: Offers,
        atoms: list[np.ndarray],
        proposal: np.ndarray,
    ) -> None:
        self.rule = rule
        self.offers = offers
        self.atoms = atoms
        self.proposal = proposal

        # The probability of j at each of its atoms and each draw: (s, j, m, d).
        by_alternative = [
            self._own(offers, self._outcomes(j), j) for j in range(len(atoms))
        ]
        self.table = np.stack(by_alternative, axis=1)

    def conditional(self, masses: np.ndarray) -> np.ndarray:
        weights = self._weights(masses)
        return np.maximum((self.table @ weights[..., None])[..., 0], TINY)

    def derivatives(self, masses: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        s, j, m = masses.shape
        weights = self._weights(masses)

        # Each step moves utility by about _STEP.
        steps = np.full(1 + j + len(self.offers.extra), _STEP)
        steps[0] /= np.abs(self.offers.outcomes).max() or 1.0
        by_inputs = np.empty((s, j, m, len(steps)))
        by_masses = np.empty((s, j, m, j, m))
        centered = self.table - self.table @ weights[..., None]
        for own in range(j):
            # By the inputs: central differences, averaged over the draws.
            outcomes = self._outcomes(own)
            for position, shift in enumerate(np.diag(steps)):
                above = self._own(self._shifted(shift), outcomes, own)
                below = self._own(self._shifted(-shift), outcomes, own)
                average = (above - below) @ weights[:, own, :, None]
                by_inputs[:, own, :, position] = average[..., 0]

            # By a log mass: the covariance of the probability with drawing that atom.
            terms = centered[:, own] * weights[:, own, None, :]
            for rival in range(j):
                drawn = self.atoms[own][:, rival, :, None] == np.arange(m)
                by_masses[:, own, :, rival] = 0.0 if rival == own else terms @ drawn
        return by_inputs / (2 * steps), by_masses

    def _outcomes(self, own: int) -> np.ndarray:
        """Pair each atom of ``own`` with each draw of its rivals: (s, m * d, j)."""
        values = self.offers.outcomes
        rivals = np.take_along_axis(values, self.atoms[own], axis=2).transpose(0, 2, 1)
        outcomes = np.repeat(rivals[:, None], values.shape[2], axis=1)
        outcomes[..., own] = values[:, own, :, None]
        return outcomes.reshape(len(values), -1, values.shape[1])

    def _own(self, offers: Offers, outcomes: np.ndarray, own: int) -> np.ndarray:
        """Return the probability of ``own`` at each atom and draw: (s, m, d)."""
        s, _, m = offers.outcomes.shape
        return self.rule.evaluate(offers, outcomes)[..., own].reshape(s, m, -1).copy()

    def _weights(self, masses: np.ndarray) -> np.ndarray:
        """Return the weights of the draws, of shape (s, j, d)."""
        # An importance weight multiplies mass / proposal over the rivals.
        ratio = np.log(np.maximum(masses, TINY) / np.maximum(self.proposal, TINY))
        logs = []
        for own, atoms in enumerate(self.atoms):
            drawn = np.take_along_axis(ratio, atoms, axis=2)
            logs.append(drawn.sum(axis=1) - drawn[:, own])
        return special.softmax(np.stack(logs, axis=1), axis=2)

    def _shifted(self, shift: np.ndarray) -> Offers:
        """Return the offers with ``shift`` added to ``(coef, *offsets, *extra)``."""
        offers = self.offers
        end = 1 + len(self.atoms)
        return replace(
            offers,
            coef=offers.coef + shift[0],
            offsets=offers.offsets + shift[1:end],
            extra=offers.extra + shift[end:],
        )
