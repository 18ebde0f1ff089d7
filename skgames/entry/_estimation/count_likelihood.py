r"""The likelihood of the number of entrants in each market, and its scores.

It is :math:`\sum_m \log P(N_m \mid x_m)`, with the probability of ``_model.counts``
averaged over the market shock. No selection of equilibria enters it.
"""

from typing import NamedTuple

import numpy as np
from scipy import sparse

from ..._numerics.groups import membership
from ..._numerics.tolerances import TINY
from .._model.count_nodes import Nodes, nodes_that_matter
from .._model.counts import Batch, CountGame, count_tails
from .._model.market_shock import MarketShock
from .._model.shock_chances import shock_chances

# The nodes of a typical market, by which batches are sized. It changes only the speed.
_TYPICAL_NODES = 12


class CountChances(NamedTuple):
    """The chance P of each market's count, and the slopes of its logarithm."""

    values: np.ndarray  # (n_markets,)
    by_payoff: np.ndarray  # (2, n_firms): in each payoff among n entrants, and n + 1
    by_sigma: np.ndarray  # (n_markets,)


class CountLikelihood:
    """The likelihood of ``n_entrants`` in the markets of ``game``, in ``theta``.

    ``rivals`` holds the two matrices that add rivalry to each firm's payoff: among the
    market's n entrants, and among n + 1.
    """

    def __init__(self, game: CountGame, n_entrants: np.ndarray) -> None:
        self.game = game
        self.n_entrants = n_entrants

        # The payoffs among none, or among more than there are, do not matter.
        n = n_entrants[game.market]
        self.rivals = (
            game.rival_design(np.maximum(n - 1, 0)),
            game.rival_design(np.minimum(n, game.sizes[game.market] - 1)),
        )
        n_nodes = _TYPICAL_NODES if game.scale.any() else 1
        work = np.minimum(n_entrants, game.sizes - n_entrants)
        self._batches = game.batches(2 * n_nodes, key=work)

    def chances(self, theta: np.ndarray, shift: float = 0.0) -> CountChances:
        """Evaluate every market, with ``shift`` added to all payoffs."""
        game = self.game
        alone = game.alone @ theta + shift
        payoffs = np.array([alone + design @ theta for design in self.rivals])
        values = np.empty(len(game.sizes))
        by_payoff = np.empty(payoffs.shape)
        by_sigma = np.empty(len(game.sizes))
        for batch in self._batches:
            part = self._of_batch(batch, payoffs[:, batch.firms], game.sigma(theta))
            values[batch.markets] = part.values
            by_payoff[:, batch.firms[batch.present]] = part.by_payoff[:, batch.present]
            by_sigma[batch.markets] = part.by_sigma
        return CountChances(values, by_payoff, by_sigma)

    def gradient(self, chances: CountChances) -> np.ndarray:
        """Return the gradient of the log-likelihood."""
        gradient = chances.by_payoff.sum(axis=0) @ self.game.alone
        for slopes, design in zip(chances.by_payoff, self.rivals, strict=True):
            gradient += slopes @ design
        return gradient + chances.by_sigma.sum() * self.game.scale[:-1]

    def scores(self, chances: CountChances) -> np.ndarray:
        """Return each market's gradient: (n_markets, n_params)."""
        game = self.game
        firms = membership(game.market, len(game.sizes)).tocsr()
        scores = np.outer(chances.by_sigma, game.scale[:-1])
        slopes = (chances.by_payoff.sum(axis=0), *chances.by_payoff)
        for by_firm, design in zip(slopes, (game.alone, *self.rivals), strict=True):
            scores += (firms @ sparse.diags_array(by_firm) @ design).toarray()
        return scores

    def _of_batch(
        self, batch: Batch, payoffs: np.ndarray, sigma: float
    ) -> CountChances:
        """Evaluate one batch, given its ``payoffs``: (2, n_places, n_markets)."""
        n = self.n_entrants[batch.markets]
        nodes = self._nodes(batch, payoffs, sigma)

        # A column for each market and node among n entrants, then the same among n + 1.
        shifted = np.hstack(list(payoffs[:, :, nodes.market] + sigma * nodes.omega))
        present = np.tile(batch.present[:, nodes.market], 2)
        thresholds = np.concatenate([n[nodes.market], n[nodes.market] + 1])
        chances = shock_chances(self.game.link, shifted)
        tails = count_tails(chances, present, thresholds)

        # Subtract the smaller pair of tails, where digits are not lost.
        reached, reached_next = np.split(tails.reached, 2)
        missed, missed_next = np.split(tails.missed, 2)
        by_node = np.where(reached < 0.5, reached - reached_next, missed_next - missed)
        values = nodes.total(by_node)

        # dP / dv_j = E[f(v_j + sigma omega) P(j is pivotal)], negated among n + 1.
        # dP / dsigma is the sum of the same over payoffs, with omega inside the mean.
        among_n, among_more = np.hsplit(tails.pivotal * chances.density * present, 2)
        by_payoff = np.array([nodes.total(among_n), -nodes.total(among_more)])
        by_shift = among_n.sum(axis=0) - among_more.sum(axis=0)
        by_sigma = nodes.total(by_shift * nodes.omega)

        # A market whose chance has underflowed keeps a floor, and has no slope.
        inverse = (values > TINY) / np.maximum(values, TINY)
        return CountChances(
            np.maximum(values, TINY), by_payoff * inverse, by_sigma * inverse
        )

    def _nodes(self, batch: Batch, payoffs: np.ndarray, sigma: float) -> Nodes:
        game = self.game
        if sigma == 0:
            shock = MarketShock.equally_likely(game.link, 1)
        elif not isinstance(game.n_nodes, str):
            shock = MarketShock.equally_likely(game.link, game.n_nodes)
        else:
            return nodes_that_matter(
                game.link,
                sigma,
                among_n=payoffs[0],
                among_more=payoffs[1],
                present=batch.present,
                n_entrants=self.n_entrants[batch.markets],
            )
        return Nodes.everywhere(shock, len(batch.markets))
