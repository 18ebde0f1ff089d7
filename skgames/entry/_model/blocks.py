"""Outcome probabilities, one block at a time, if equilibria are equally likely.

A *block* holds outcomes that can be equilibria together, so its probability does not
depend on which is played. With substitutes it is a number of entrants (Berry, 1992).
Within a block a player faces few numbers of rivals, and its shock picks a *rule*: to
enter in the first r of these contexts, from the most profitable down. Shocks are
independent, so any probability is a fixed linear map of the outer product of the
players' probabilities of their rules.
"""

from dataclasses import dataclass
from functools import cache
from itertools import accumulate

import numpy as np

from ..._numerics.groups import product_grid
from ..._numerics.tolerances import TINY
from .game import Game, list_contexts, list_outcomes
from .market_shock import MarketShock
from .model import equilibrium_sets, has_sharp_system
from .shock_chances import shock_chances


@dataclass(frozen=True)
class Block:
    """Linear maps from the players' joint rules to facts about ``outcomes``.

    ``split`` gives their probabilities if each equilibrium is as likely as any other.
    ``leeway`` gives the most that a selection rule can add to each, then take from
    each. ``slopes[i]`` maps the other players' rules to the derivatives of ``split``
    in the chance that player i enters in each of ``contexts``.
    """

    outcomes: np.ndarray
    contexts: np.ndarray
    split: np.ndarray
    leeway: np.ndarray
    slopes: np.ndarray

    def loadings(self, game: Game) -> np.ndarray:
        """Return the loadings of the *indexes*: (n_indexes, n_features, n_z + 1).

        These are each player's payoff in each context, then ``sigma`` if it is free.
        """
        n_features = len(game.loadings)
        payoffs = game.loadings[:, :, self.contexts, 0]
        payoffs = payoffs.reshape(n_features, -1, len(game.scale)).swapaxes(0, 1)
        if not game.scale[:-1].any():
            return payoffs.copy()
        # The scale is the same in all markets, so it loads on the constant feature.
        scale = np.outer(np.eye(n_features)[0], game.scale)
        return np.vstack([payoffs, scale[None]])


def has_blocks(game: Game) -> bool:
    """Tell whether payoffs move one way in the number of rivals, who are few enough."""
    return game.anonymous and game.sign != 0 and has_sharp_system(game)


def list_blocks(game: Game) -> list[Block]:
    """Return the blocks of a game that ``has_blocks``."""
    return [
        _block(tuple(np.flatnonzero(mask).tolist()), game.n_players, game.sign)
        for mask in equilibrium_sets(game)[1].blocks
    ]


@cache
def _block(numbers: tuple[int, ...], n_players: int, sign: int) -> Block:
    outcomes = np.array(numbers)

    # Order the numbers of rivals that occur from the most profitable down, and find
    # the place in that order of what each player faces in each outcome.
    faced = list_contexts(n_players, 2, anonymous=True)[:, outcomes].T
    contexts = np.unique(faced)[::-sign]
    place = (faced[..., None] == contexts).argmax(axis=2)

    # An outcome is stable under joint rules that make every player act as it does.
    n_rules = len(contexts) + 1
    enters = product_grid(n_players, n_rules, first_fastest=False) > place[:, None]
    stable = (enters == list_outcomes(n_players, 2)[outcomes, None]).all(axis=2)
    split = stable / np.maximum(stable.sum(axis=0), 1)

    # Selection can give an outcome all of a joint rule, or none if it has a rival.
    leeway = np.vstack([stable - split, split * (split < 1)])

    # A higher chance of entry in context r moves mass from rule r to rule r + 1.
    by_rules = split.reshape(-1, *[n_rules] * n_players)
    slopes = [
        np.diff(np.moveaxis(by_rules, i + 1, 1), axis=1) for i in range(n_players)
    ]
    shape = (n_players, len(outcomes) * len(contexts), -1)
    return Block(outcomes, contexts, split, leeway, np.reshape(slopes, shape))


class BlockProbabilities:
    """A block's outcomes in some markets, given ``indexes``, (n_indexes, n_markets).

    ``values`` has shape (n_outcomes, n_markets), and ``slopes``, their derivatives in
    the indexes, (n_outcomes, n_indexes, n_markets).
    """

    def __init__(
        self, block: Block, shock: MarketShock, sigma: float, indexes: np.ndarray
    ) -> None:
        self._block = block
        self._shock = shock
        n_players = len(block.slopes)
        n_contexts = len(block.contexts)
        n_payoffs = n_players * n_contexts
        n_indexes, n_markets = indexes.shape

        # Each player's chance of each rule, at every node in every market.
        payoffs = indexes[:n_payoffs, None] + sigma * shock.nodes[:, None]
        rules, density = _rules(shock.link, payoffs.reshape(n_players, n_contexts, -1))

        # The joint rules of the players up to each one, and of those after it.
        up_to = list(accumulate(rules, _outer))
        after = list(accumulate(rules[:0:-1], lambda rest, own: _outer(own, rest)))
        after.reverse()
        self._joint = up_to[-1]
        self.values = np.maximum(self._mean(block.split @ self._joint), TINY)

        # dP / dv_ic = E[f(v_ic + sigma omega) dP / dF_ic], where the last factor is
        # linear in the joint rules of the other players.
        self.slopes = np.zeros((len(self.values), n_indexes, n_markets))
        for i in range(n_players):
            if n_players == 1:
                others = np.ones_like(density[0])
            elif i == 0:
                others = after[0]
            elif i == n_players - 1:
                others = up_to[i - 1]
            else:
                others = _outer(up_to[i - 1], after[i])
            slopes = (block.slopes[i] @ others).reshape(-1, *density[i].shape)
            slopes *= density[i]
            self.slopes[:, i * n_contexts : (i + 1) * n_contexts] = self._mean(slopes)
            if n_indexes > n_payoffs:  # dP / dsigma = E[omega * sum of dP / dv]
                self.slopes[:, -1] += self._mean(slopes.sum(axis=1), shock.nodes)

    def leeway(self) -> tuple[np.ndarray, np.ndarray]:
        """Return the most that selection can add to ``values``, and take from them."""
        gain, loss = np.split(self._mean(self._block.leeway @ self._joint), 2)
        return gain, loss

    def _mean(self, values: np.ndarray, factor: np.ndarray | float = 1.0) -> np.ndarray:
        """Average over the nodes, which lead in the last axis."""
        weights = self._shock.weights * factor
        if len(weights) == 1:
            return values
        return weights @ values.reshape(*values.shape[:-1], len(weights), -1)


def _rules(link: str, payoffs: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the probabilities of each player's rules, and the densities of payoffs."""
    enter, stay_out, density = shock_chances(link, payoffs)
    # A difference of two probabilities of entry, written to be exact in both tails.
    between = enter[:, :-1] * stay_out[:, 1:] - enter[:, 1:] * stay_out[:, :-1]
    never = stay_out[:, :1]
    always = enter[:, -1:]
    return np.hstack([never, np.maximum(between, 0.0), always]), density


def _outer(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    return (first[:, None] * second).reshape(-1, first.shape[1])
