"""The probabilities of events in a game, averaged over the market shock.

Both classes hold ``values`` of shape (n_cells, n_events) at one parameter vector,
and compute exact derivatives on demand.
"""

from functools import cached_property

import numpy as np
from scipy import special

from .equilibrium_sets import EventTable
from .game import Game, list_contexts, list_outcomes

_CERTAIN = 1e4  # a payoff whose sign no shock can change
_TIE_BREAK = 1e-13  # orders equal payoffs, so that one context is decisive


class ThresholdEvents:
    """The events of a table, in a game with binary actions."""

    def __init__(self, game: Game, table: EventTable, params: np.ndarray) -> None:
        self._game = game
        self._table = table

        # A row for each player and context, then the table's two rows of padding.
        n_cells = len(game.features)
        shifts = game.shifts(params)
        payoffs = np.empty((game.loadings[0, ..., 0].size + 2, n_cells))
        payoffs[:-2] = game.payoffs(params).reshape(n_cells, -1).T
        payoffs[-2] = _CERTAIN + np.abs(shifts[0])
        payoffs[-1] = -payoffs[-2]

        # The chances of entry and of staying out, at each node of the market shock.
        cdf = special.expit if game.shock.link == "logit" else special.ndtr
        self._index = payoffs[..., None] + shifts
        self._enter = cdf(self._index)
        self._stay = cdf(-self._index)

        # A factor is F(top) - F(bottom). Subtract in the nearer tail, to keep digits.
        self._top, self._bottom, self._possible = _decisive_contexts(table, payoffs)
        below = self._pick(self._enter, self._bottom)
        factors = np.where(
            below < 0.5,
            self._pick(self._enter, self._top) - below,
            self._pick(self._stay, self._bottom) - self._pick(self._stay, self._top),
        )
        self._factors = np.maximum(factors, 0.0)[table.terms]

        # A term multiplies the players' factors, and an event adds up terms.
        products = _over_nodes(self._factors.prod(axis=0), game.shock.weights)
        self.values = (table.combine @ products).T

    def jacobian(self) -> np.ndarray:
        """Return the derivatives of ``values``: (n_cells, n_events, n_params)."""
        game = self._game
        shock = game.shock
        terms = self._table.terms
        n_terms = terms.shape[1]
        n_contexts, n_cells = self._index.shape[:2]
        free_scale = game.scale[:-1].any()

        # d term / dv = E[the others' factors * d factor / dv], and d term / dsigma
        # is the sum of the same over payoffs, with omega inside the mean.
        by_payoff = np.zeros((n_terms, n_cells, n_contexts))
        by_scale = np.zeros((n_terms, n_cells))
        rows = np.arange(n_terms)[:, None]
        cells = np.arange(n_cells)
        for contexts, slopes in self._slopes():
            parts = self._others * slopes[terms]
            by_payoff[rows, cells, contexts[terms]] = _over_nodes(parts, shock.weights)
            if free_scale:
                by_player = _over_nodes(parts, shock.weights * shock.nodes)
                by_scale += by_player.sum(axis=0)
        by_payoff[..., -1] = by_scale  # in the place of the padding, which has no slope

        # Add up the terms of each event, and apply the chain rule to the parameters.
        by_event = self._table.combine @ by_payoff.reshape(n_terms, -1)
        by_event = by_event.reshape(-1, n_cells, n_contexts).transpose(1, 0, 2)
        jacobian = by_event[..., :-2] @ self._flat_design()
        if free_scale:
            return jacobian + by_event[..., -1:] * game.scale[:-1]
        return jacobian

    def gradient(self, weights: np.ndarray) -> np.ndarray:
        """Return the gradient of ``(weights * values).sum()``.

        It takes the steps of ``jacobian`` in reverse, and so never forms that array.
        """
        game = self._game
        table = self._table
        n_contexts, n_cells, n_nodes = self._index.shape

        # From events to terms, and on to the factors in them.
        weighted = self._others * (table.combine.T @ weights.T)[..., None]
        by_factor = table.collect @ weighted.reshape(-1, n_cells * n_nodes)
        by_factor = by_factor.reshape(-1, n_cells, n_nodes) * game.shock.weights

        # From factors to their two decisive payoffs, and to sigma.
        by_payoff = np.zeros(n_cells * n_contexts)
        by_scale = 0.0
        for contexts, slopes in self._slopes():
            parts = by_factor * slopes
            positions = contexts + n_contexts * np.arange(n_cells)
            by_payoff += np.bincount(
                positions.ravel(), parts.sum(axis=2).ravel(), len(by_payoff)
            )
            by_scale += _over_nodes(parts, game.shock.nodes).sum()

        # From payoffs to the parameters.
        by_feature = game.features.T @ by_payoff.reshape(n_cells, n_contexts)[:, :-2]
        loadings = game.loadings.reshape(by_feature.size, -1)
        return (by_feature.ravel() @ loadings + by_scale * game.scale)[:-1]

    @cached_property
    def _others(self) -> np.ndarray:
        """For each player, the product of the other players' factors."""
        factors = self._factors

        # Multiply the players before each one, then those after it.
        others = np.empty_like(factors)
        others[0] = 1.0
        for player in range(1, len(factors)):
            np.multiply(others[player - 1], factors[player - 1], out=others[player])
        later = factors[-1]
        for player in range(len(factors) - 2, -1, -1):
            others[player] *= later
            if player:
                later = later * factors[player]
        return others

    def _slopes(self) -> list[tuple[np.ndarray, np.ndarray]]:
        """Pair each factor's two decisive contexts with its derivatives in them."""
        if self._game.shock.link == "logit":
            density = self._enter * self._stay
        else:
            density = np.exp(-0.5 * self._index**2) / np.sqrt(2 * np.pi)
        return [
            (contexts, self._pick(density, contexts) * (sign * self._possible))
            for contexts, sign in ((self._top, 1.0), (self._bottom, -1.0))
        ]

    def _flat_design(self) -> np.ndarray:
        design = self._game.design
        return design.reshape(len(design), -1, design.shape[-1])[..., :-1]

    @staticmethod
    def _pick(values: np.ndarray, contexts: np.ndarray) -> np.ndarray:
        """Return each factor's row of ``values``, whose context may vary by cell."""
        if contexts.shape[1] == 1:
            return values[contexts[:, 0]]
        return values[contexts, np.arange(contexts.shape[1])]


class LogitEvents:
    """With any actions: "y is an equilibrium" for each y, then "y is dominant".

    Both are products of multinomial logit probabilities (Koh, Theorems 2 and 4).
    """

    def __init__(self, game: Game, dominance: bool, params: np.ndarray) -> None:
        self._game = game
        outcomes = list_outcomes(game.n_players, game.n_actions)
        contexts = list_contexts(game.n_players, game.n_actions, anonymous=False)
        design = np.insert(game.design, 0, 0.0, axis=3)

        # What each alternative pays beyond the action taken. The axes are the cell,
        # player, context, action taken, alternative and parameter.
        gaps = design[:, :, :, None] - design[:, :, :, :, None]
        point = np.append(params, 1.0)
        if dominance:  # one more context: against each alternative, the worst one
            worst = (gaps @ point).argmax(axis=2)[:, :, None, ..., None]
            gaps = np.concatenate([gaps, np.take_along_axis(gaps, worst, 2)], axis=2)
            extra = np.full_like(contexts, gaps.shape[2] - 1)
            contexts = np.hstack([contexts, extra])
            outcomes = np.tile(outcomes, (2, 1))
        self._gaps = gaps

        # The market shock moves only the gaps between entering and staying out.
        active = np.arange(game.n_actions) > 0
        self._exposure = 1.0 * active - active[:, None]
        shifts = np.multiply.outer(self._exposure, game.shifts(params))
        index = (gaps @ point)[..., None] + shifts

        # An action is best with the chance 1 / (sum over alternatives of exp(gap)).
        log_total = special.logsumexp(index, axis=4, keepdims=True)
        self._shares = np.exp(index - log_total)
        self._faced = (np.arange(game.n_players)[:, None], contexts, outcomes.T)
        by_node = np.exp(-log_total[:, *self._faced, 0].sum(axis=1))
        self._by_node = by_node * game.shock.weights
        self.values = self._by_node.sum(axis=2)

    def jacobian(self) -> np.ndarray:
        """Return the derivatives of ``values``: (n_cells, n_events, n_params)."""
        game = self._game

        # d log(total) = sum over alternatives of share * d gap.
        slopes = np.einsum("cikabn,cikabp->cikanp", self._shares, self._gaps)
        by_scale = np.einsum("cikabn,ab->cikan", self._shares, self._exposure)
        slopes += np.multiply.outer(by_scale * game.shock.nodes, game.scale)

        # dP = -E[P(omega) * sum over players of d log(total)].
        total = sum(slopes[:, *faced] for faced in zip(*self._faced, strict=True))
        return -np.einsum("cen,cenp->cep", self._by_node, total)[..., :-1]

    def gradient(self, weights: np.ndarray) -> np.ndarray:
        """Return the gradient of ``(weights * values).sum()``."""
        return np.einsum("ce,cep->p", weights, self.jacobian())


Events = ThresholdEvents | LogitEvents


def _decisive_contexts(
    table: EventTable, payoffs: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray | float]:
    """Find each factor's worst context of entry and best context of staying out.

    The third result is 0 where no shock fits both, and otherwise 1.
    """
    if table.enters.shape[1] == table.stays_out.shape[1] == 1:
        return table.enters, table.stays_out, 1.0
    keys = payoffs + _TIE_BREAK * np.arange(len(payoffs))[:, None]
    entered = keys[table.enters]
    avoided = keys[table.stays_out]
    return (
        np.take_along_axis(table.enters, entered.argmin(axis=1), axis=1),
        np.take_along_axis(table.stays_out, avoided.argmax(axis=1), axis=1),
        (entered.min(axis=1) > avoided.max(axis=1))[..., None],
    )


def _over_nodes(values: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """Return the weighted sum over the last axis."""
    if len(weights) == 1:
        return values[..., 0] * weights[0]
    return (values.reshape(-1, len(weights)) @ weights).reshape(values.shape[:-1])
