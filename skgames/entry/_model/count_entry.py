r"""Each firm's chance of entry, among any number of firms.

A firm enters in every equilibrium if it would profit by joining the equilibrium of the
others without it. It enters in some equilibrium if it would profit once the others
have responded to its entry. With :math:`T_n = P(C_n \ge n)` and the firm's chances
:math:`p_n` of profit and :math:`d_n` of being pivotal among n entrants, the others
number at least n in the first case, and at least n - 1 in the second, with the chances

.. math:: A_n = T_n - p_n d_n , \qquad B_n = T_n + (1 - p_n) d_n .

So its chance of entry lies between :math:`\sum_n (A_{n-1} - A_n) p_n` and
:math:`\sum_n B_n (p_n - p_{n-1})`, and selection rules attain both.
"""

from typing import NamedTuple

import numpy as np

from ..._numerics.groups import reciprocal
from .count_nodes import Nodes
from .counts import Batch, CountGame, count_tails
from .market_shock import MarketShock
from .shock_chances import shock_chances

# A number of entrants that is less likely than this ends a market's sums.
_NEGLIGIBLE = 1e-14
# The error of the quadrature, in probability.
_ERROR = 1e-6
# Summed over the numbers of entrants, the integrand is far smoother than the chance of
# one number, and nodes for this many players resolve it in a market of any size.
_MAX_SHARPNESS = 6


class EntryChances(NamedTuple):
    """What a game says of entry, whichever equilibrium is played."""

    lower: np.ndarray  # (n_firms,)
    upper: np.ndarray  # (n_firms,)
    n_entrants: np.ndarray  # (n_markets,): their expected number

    def shared_out(self, market: np.ndarray) -> np.ndarray:
        """Return chances within the bounds that add up to the number of entrants.

        The firms of a market all get the same share of the way to their upper bound.
        """
        gap = np.maximum(self.upper - self.lower, 0.0)
        contested = self.n_entrants - np.bincount(market, self.lower)
        share = np.clip(contested * reciprocal(np.bincount(market, gap)), 0.0, 1.0)
        return np.clip(self.lower + share[market] * gap, 0.0, 1.0)


def entry_chances(game: CountGame, theta: np.ndarray) -> EntryChances:
    """Bound each firm's chance of entry, and find the expected numbers of entrants."""
    sigma = game.sigma(theta)
    shock = _shock(game, sigma)
    alone = game.alone @ theta
    rivalry = game.rivalry(theta)
    lower = np.empty(len(alone))
    upper = np.empty(len(alone))
    n_entrants = np.empty(len(game.sizes))
    for batch in game.batches(len(shock.nodes), key=game.sizes):
        nodes = Nodes.everywhere(shock, len(batch.markets))
        payoffs = alone[batch.firms[:, nodes.market]] + sigma * nodes.omega
        by_node = _sum_over_numbers(game, batch, nodes, payoffs, rivalry)
        firms = batch.firms[batch.present]
        lower[firms] = nodes.total(by_node.lower)[batch.present]
        upper[firms] = nodes.total(by_node.upper)[batch.present]
        n_entrants[batch.markets] = nodes.total(by_node.n_entrants)
    return EntryChances(lower, upper, n_entrants)


def _shock(game: CountGame, sigma: float) -> MarketShock:
    if sigma == 0:
        return MarketShock.equally_likely(game.link, 1)
    if not isinstance(game.n_nodes, str):
        return MarketShock.equally_likely(game.link, game.n_nodes)
    n_players = min(int(game.sizes.max()), _MAX_SHARPNESS)
    return MarketShock.trapezoid(game.link, abs(sigma), n_players, _ERROR)


def _sum_over_numbers(
    game: CountGame,
    batch: Batch,
    nodes: Nodes,
    payoffs: np.ndarray,
    rivalry: np.ndarray,
) -> EntryChances:
    """Take the module's two sums, with a column for each market and node."""
    kind = game.kind[batch.firms[:, nodes.market]]
    present = batch.present[:, nodes.market]
    sizes = present.sum(axis=0)
    lower = np.zeros(payoffs.shape)
    upper = np.zeros(payoffs.shape)
    n_entrants = np.zeros(len(sizes))

    # At n = 0, A is one and p is taken as zero.
    columns = np.arange(len(sizes))
    last_without = np.ones(payoffs.shape)
    last_profits = np.zeros(payoffs.shape)
    n = 1
    while len(columns):
        among_n = payoffs[:, columns] + rivalry[kind[:, columns], n - 1]
        chances = shock_chances(game.link, among_n)
        tails = count_tails(chances, present[:, columns], np.full(len(columns), n))
        without = tails.reached - chances.enter * tails.pivotal  # A
        beside = tails.reached + chances.stay_out * tails.pivotal  # B
        lower[:, columns] += (last_without - without) * chances.enter
        upper[:, columns] += beside * (chances.enter - last_profits)
        n_entrants[columns] += tails.reached

        # Go on in the columns that can have more entrants.
        unfinished = (sizes[columns] > n) & (tails.reached > _NEGLIGIBLE)
        columns = columns[unfinished]
        last_without = without[:, unfinished]
        last_profits = chances.enter[:, unfinished]
        n += 1
    return EntryChances(lower, upper, n_entrants)
