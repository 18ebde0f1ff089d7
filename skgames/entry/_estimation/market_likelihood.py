r"""The likelihood by market, and what the selection of equilibria can do to it.

With :math:`N` the block of the outcome :math:`y` (for substitutes, the number of
entrants), and equilibria taken as equally likely, the weighted log-likelihood is

.. math:: \ell_k = \sum_m \log P(N_m \mid x_m) + k \log P(y_m \mid N_m, x_m).

The first term is right under any selection. The second says who entered, and another
selection rule shifts the mean of its score. At :math:`k = 0` this is the likelihood of
Bresnahan and Reiss (1991) and Berry (1992).
"""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ..._numerics.groups import batches
from ..._numerics.tolerances import TINY
from .._model.blocks import Block, BlockProbabilities, list_blocks
from .._model.coordinates import Coordinates
from .._model.game import ABSENT
from .._model.model import Model
from .search_space import SearchSpace

# Added to the information, to keep it invertible where probabilities are 0 or 1.
_RIDGE = 1e-9
# A few players say little of a smaller sigma, and the likelihood is flat in it at zero.
_LEAST_SIGMA = 0.3

# These only change the speed.
_BATCH = 100_000  # numbers in a working array, so that it stays in the cache
_MIN_MARKETS = 64  # in a batch


@dataclass(frozen=True)
class Batch:
    """Markets with outcomes in one block. ``features`` has a column for each."""

    block: Block
    loadings: np.ndarray
    rows: np.ndarray
    features: np.ndarray
    chosen: np.ndarray  # (n_outcomes, n_markets): marks each market's outcome
    weights: np.ndarray
    absent: np.ndarray | None  # (n_players, n_markets)

    def probabilities(
        self, model: Model, z: np.ndarray, shift: float = 0.0
    ) -> BlockProbabilities:
        """Return the probabilities of the block's outcomes, with payoffs shifted."""
        game = model.game
        indexes = self.loadings @ np.append(z, 1.0) @ self.features
        if shift:
            indexes += shift
        if self.absent is not None:
            absent = np.repeat(self.absent, len(self.block.contexts), axis=0)
            indexes[: len(absent)][absent] = ABSENT
        return BlockProbabilities(self.block, game.shock_at(z), game.sigma(z), indexes)

    def by_market(self, slopes: np.ndarray) -> np.ndarray:
        """Turn derivatives in the indexes into those in z: (n_z, n_markets)."""
        by_feature = (slopes[:, None] * self.features).reshape(-1, slopes.shape[1])
        return self.loadings.reshape(len(by_feature), -1)[:, :-1].T @ by_feature


class Information(NamedTuple):
    """Sums of squared scores: of the blocks, and of the outcomes within them."""

    between: np.ndarray
    within: np.ndarray

    def curvature(self, k: float) -> np.ndarray:
        """Return the estimate of minus the Hessian of the log-likelihood."""
        return self.between + k * self.within

    def variance(self, k: float) -> np.ndarray:
        """Return the estimate of the variance of its gradient."""
        return self.between + k**2 * self.within


def ridge(coordinates: Coordinates, n_markets: float) -> np.ndarray:
    """Return an information that holds still the directions that move no payoff."""
    flat = coordinates.flat
    return n_markets * flat.T @ flat + _RIDGE * np.eye(flat.shape[1])


class MarketLikelihood:
    """The likelihood of ``weights[r]`` markets of ``cells[r]`` with ``outcomes[r]``."""

    def __init__(
        self, model: Model, cells: np.ndarray, outcomes: np.ndarray, weights: np.ndarray
    ) -> None:
        self.model = model
        self.cells = cells
        self.outcomes = outcomes
        self.weights = weights
        self.n_markets = weights.sum()
        ladder = model.game.ladder
        self.space = SearchSpace(
            model.coordinates,
            model.game.scale,
            least_sigma=_LEAST_SIGMA,
            ceiling=np.inf if ladder is None else ladder.ceiling,
            n_adaptive=0 if ladder is None else self.n_markets,
        )
        self.blocks = list_blocks(model.game)
        self.batches: list[Batch] = []
        for block in self.blocks:
            rows = np.flatnonzero(np.isin(outcomes, block.outcomes))
            self.batches += self._split(block, rows)

    def _split(self, block: Block, rows: np.ndarray) -> Iterator[Batch]:
        """Yield some of the rows, ready for the probabilities of one block."""
        game = self.model.game
        loadings = block.loadings(game)
        size = block.split.shape[1] * len(game.shock.nodes)
        for run in batches(len(rows), min(size, _BATCH // _MIN_MARKETS), _BATCH):
            taken = rows[run]
            cells = self.cells[taken]
            yield Batch(
                block,
                loadings,
                rows=taken,
                features=np.ascontiguousarray(game.features[cells].T),
                chosen=block.outcomes[:, None] == self.outcomes[taken],
                weights=self.weights[taken],
                absent=None if game.absent is None else game.absent[cells].T,
            )

    def all_blocks(
        self, z: np.ndarray
    ) -> Iterator[tuple[int, Batch, BlockProbabilities]]:
        """Yield the probabilities of every block, by number, in every market."""
        for number, block in enumerate(self.blocks):
            for batch in self._split(block, np.arange(len(self.cells))):
                yield number, batch, batch.probabilities(self.model, z)

    def evaluate(self, z: np.ndarray, k: float) -> tuple[float, np.ndarray]:
        """Return the log-likelihood with weight ``k``, and its gradient."""
        value = 0.0
        gradient = np.zeros(len(z) + 1)
        for batch in self.batches:
            # A market adds (1 - k) log P(N) + k log P(y).
            chances = batch.probabilities(self.model, z)
            of_block = chances.values.sum(axis=0)
            of_outcome = (batch.chosen * chances.values).sum(axis=0)
            logs = (1 - k) * np.log(of_block) + k * np.log(of_outcome)
            value += batch.weights @ logs

            # Its slope in P(y') is (1 - k) / P(N), plus k / P(y) if y' is y. The chain
            # rule leads on to the indexes, and through their loadings to z.
            by_chance = (1 - k) / of_block + batch.chosen * (k / of_outcome)
            by_index = np.einsum(
                "ym,ysm->sm", by_chance * batch.weights, chances.slopes
            )
            by_feature = (by_index @ batch.features.T).ravel()
            gradient += by_feature @ batch.loadings.reshape(len(by_feature), -1)
        return value, gradient[:-1]

    def information(self, z: np.ndarray) -> Information:
        """Return the information from the scores of the observed outcomes."""
        between = self._ridge()
        within = np.zeros((len(z), len(z)))
        for of_block, of_outcome in self._scores(z):
            between += of_block @ of_block.T
            if of_outcome is not None:
                within += of_outcome @ of_outcome.T
        return Information(between, within)

    def expected_information(self, z: np.ndarray) -> Information:
        """Return Fisher's information, which is steadier and takes longer."""
        between = self._ridge()
        within = np.zeros((len(z), len(z)))
        for _, batch, chances in self.all_blocks(z):
            # Each block adds P(N) s s', with its score s = dP(N) / P(N).
            total = chances.values.sum(axis=0)
            of_block = chances.slopes.sum(axis=0) / total
            scores = batch.by_market(of_block * np.sqrt(batch.weights * total))
            between += scores @ scores.T
            if len(chances.values) == 1:
                continue

            # Each outcome adds P(y) t t', with t = dP(y) / P(y) - s.
            for chance, slopes in zip(chances.values, chances.slopes, strict=True):
                root = np.sqrt(batch.weights * chance)
                scores = batch.by_market((slopes / chance - of_block) * root)
                within += scores @ scores.T
        return Information(between, within)

    def score_variance(self, z: np.ndarray, k: float) -> np.ndarray:
        """Return the variance of the gradient, whether or not the model holds."""
        total = self._ridge()
        for of_block, of_outcome in self._scores(z):
            scores = of_block if of_outcome is None else of_block + k * of_outcome
            total += scores @ scores.T
        return total

    def scores(self, z: np.ndarray, k: float) -> np.ndarray:
        """Return the gradient of one market of each row: (n_rows, n_z)."""
        scores = np.empty((len(self.cells), len(z)))
        for batch, parts in zip(self.batches, self._scores(z), strict=True):
            of_block, of_outcome = parts
            weighted = of_block if of_outcome is None else of_block + k * of_outcome
            scores[batch.rows] = (weighted / np.sqrt(batch.weights)).T
        return scores

    def worst_shift(self, z: np.ndarray, directions: np.ndarray) -> np.ndarray:
        """Bound the mean score of the outcomes within blocks, along each direction.

        The bound holds over all selection rules, and is attained if blocks have two
        outcomes. A market stands for its own block only, in inverse proportion to
        that block's probability.
        """
        upward = np.zeros(len(directions))
        downward = np.zeros(len(directions))
        for batch, chances in self._contested(z):
            # A rule moves each P(y) by some d in [-loss, gain], and the d sum to zero.
            gain, loss = chances.leeway()
            room = gain + loss
            weights = batch.weights / chances.values.sum(axis=0)

            # So any constant can be taken off the scores. Their mean by room is tight.
            shares = room / np.maximum(room.sum(axis=0), TINY)
            scores = chances.slopes / chances.values[:, None]
            scores -= np.einsum("ym,ysm->sm", shares, scores)

            # The sum of d * score is largest at d = gain where the score is positive
            # and d = -loss elsewhere, and smallest the other way round.
            for j, direction in enumerate(directions):
                indexes = batch.loadings[..., :-1] @ direction @ batch.features
                along = np.einsum("ysm,sm->ym", scores, indexes)
                positive = (room * np.maximum(along, 0.0)).sum(axis=0)
                upward[j] += weights @ (positive - (loss * along).sum(axis=0))
                downward[j] += weights @ (positive - (gain * along).sum(axis=0))
        return np.maximum(upward, downward)

    def selection_distance(self, z: np.ndarray) -> float:
        """Bound the chi-square distance from equal selection to any other rule.

        By the Cauchy-Schwarz inequality, its root times the standard deviation of a
        score bounds the shift of that score, in every direction at once.
        """
        total = 0.0
        for batch, chances in self._contested(z):
            gain, loss = chances.leeway()
            terms = (np.maximum(gain, loss) ** 2 / chances.values).sum(axis=0)
            total += batch.weights @ (terms / chances.values.sum(axis=0))
        return total

    def _ridge(self) -> np.ndarray:
        return ridge(self.model.coordinates, self.n_markets)

    def _scores(self, z: np.ndarray) -> Iterator[tuple[np.ndarray, np.ndarray | None]]:
        """Yield the markets' scores: of the block, and of the outcome within it.

        Each is multiplied by the root of its weight, ready for a sum of squares.
        """
        for batch in self.batches:
            chances = batch.probabilities(self.model, z)
            root = np.sqrt(batch.weights)
            of_block = chances.slopes.sum(axis=0) * (root / chances.values.sum(axis=0))
            within = None
            if len(chances.values) > 1:
                factors = batch.chosen * (root / chances.values)
                of_outcome = np.einsum("ym,ysm->sm", factors, chances.slopes)
                within = batch.by_market(of_outcome - of_block)
            yield batch.by_market(of_block), within

    def _contested(self, z: np.ndarray) -> Iterator[tuple[Batch, BlockProbabilities]]:
        """Yield the markets whose block has several outcomes to select among."""
        for batch in self.batches:
            if len(batch.block.outcomes) > 1:
                yield batch, batch.probabilities(self.model, z)
