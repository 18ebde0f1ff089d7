"""The model's assumption that an equilibrium exists, as constraints on ``z``.

If A flees B, B flees C and C flees A, no outcome is stable. Payoffs that make such a
cycle certain would fit any data, so they must be ruled out.

The event that no equilibrium exists is a sum of terms, in each of which every player
follows one rule. A rule has a positive probability exactly if its *gap* is positive:
the least payoff among the contexts in which it enters, less the greatest among those
in which it stays out. So an equilibrium exists for all shocks exactly if, in every
cell and term, some player's gap is at most zero. That is piecewise linear in ``z``.
"""

from dataclasses import dataclass
from typing import Self

import numpy as np

from .equilibrium_sets import equilibrium_table
from .game import Game

# A slack is this times a gap. That makes it about a probability, as other slacks are.
_DENSITY = 0.1
# The payoff that pads a rule's contexts, and the gap of a rule that is always possible.
_UNLIMITED = 1e4
# A solver is shown at most this many terms, those of least slack.
_MAX_ROWS = 16


@dataclass(frozen=True)
class Existence:
    """The terms without an equilibrium, in the cells of ``game``.

    ``enters`` and ``stays_out`` list contexts as an ``EventTable`` does, and have the
    shape (n_players, n_terms, width).
    """

    game: Game
    enters: np.ndarray
    stays_out: np.ndarray

    @classmethod
    def of(cls, game: Game) -> Self | None:
        """Return the constraints of a game with sharp inequalities; None if idle."""
        table, members = equilibrium_table(game.n_players, game.anonymous, game.sign)
        without_equilibrium = np.flatnonzero(~members.any(axis=1))
        if not len(without_equilibrium):
            return None
        factors = table.terms[:, table.combine[without_equilibrium].indices]
        return cls(game, table.enters[factors], table.stays_out[factors])

    def values(self, z: np.ndarray) -> np.ndarray:
        """Return the slack of each term, in its worst cell."""
        slack, _ = self._evaluate(z)
        return slack

    def jacobian(self, z: np.ndarray) -> np.ndarray:
        """Return the derivatives of the slacks."""
        _, jacobian = self._evaluate(z)
        return jacobian

    def _evaluate(self, z: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        # A row of loadings for each cell and context, then the two of the padding.
        game = self.game
        design = game.design.reshape(len(game.features), -1, len(z) + 1)
        design = np.pad(design, ((0, 0), (0, 2), (0, 0)))
        design[:, -2:, -1] = [_UNLIMITED, -_UNLIMITED]
        payoffs = design @ np.append(z, 1.0)

        # The gaps, by cell, player and term. An absent player never enters.
        entered = payoffs[:, self.enters]
        avoided = payoffs[:, self.stays_out]
        gaps = entered.min(axis=3) - avoided.max(axis=3)
        if game.absent is not None:
            ever_enters = entered.min(axis=3) < _UNLIMITED
            gaps[game.absent[..., None] & ever_enters] = -_UNLIMITED

        # A term is as possible as its least gap, in the cell where that is largest.
        least = gaps.min(axis=1)
        terms = np.sort(np.argsort(-least.max(axis=0), kind="stable")[:_MAX_ROWS])
        cells = least[:, terms].argmax(axis=0)
        players = gaps[cells, :, terms].argmin(axis=1)

        # That gap is the difference of two payoffs, which are linear in z.
        top = self.enters[players, terms, entered[cells, players, terms].argmin(axis=1)]
        bottom = self.stays_out[
            players, terms, avoided[cells, players, terms].argmax(axis=1)
        ]
        slopes = (design[cells, top] - design[cells, bottom])[:, :-1]
        return -_DENSITY * least[cells, terms], -_DENSITY * slopes
