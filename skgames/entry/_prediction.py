"""What a fitted game says about other markets: probabilities, and bounds on them."""

from dataclasses import dataclass
from functools import partial

import numpy as np
import pandas as pd
from sklearn.exceptions import ConvergenceWarning

from .._input import Cells, Table
from .._parallel import parallel_map
from .._warn import warn
from ._inequalities import TINY
from ._model import Model
from ._regions import SearchedRegion

_UNSEEN_MARKETS = 0.5


def find_cells(
    cells: Cells, table: Table
) -> tuple[pd.DataFrame, np.ndarray, np.ndarray]:
    """Bin the rows of ``table`` as in training.

    Returns the covariates of the distinct rows, the position of each row among
    them, and the training cell of each distinct row (-1 if it is new).
    """
    names = [binning.name for binning in cells.binnings]
    binned = pd.DataFrame(cells.transform(table), columns=names)
    distinct, position = Cells.fit(Table(binned, table.label), names, None)
    known = np.empty(len(distinct), dtype=int)
    known[position] = cells.assign(table)
    return distinct.to_frame(), position, known


def outcome_probabilities(
    model: Model, z: np.ndarray, counts: np.ndarray
) -> np.ndarray:
    """Return the allowed probabilities nearest to ``counts``, (n_cells, n_outcomes).

    An outcome that a cell has never shown counts as a fraction of a market, in
    proportion to its chance of being an equilibrium. So it is never called
    impossible, and a cell without markets gets a neutral selection of equilibria.
    """
    mass = model.events(z).values
    chances = np.maximum(model.system.singletons(mass), 1e-12)
    chances /= chances.sum(axis=1, keepdims=True)
    counts = np.where(counts > 0, counts, _UNSEEN_MARKETS * chances)
    shares = counts / counts.sum(axis=1, keepdims=True)
    found = np.maximum(model.system.nearest(mass, shares).probabilities, TINY)
    return found / found.sum(axis=1, keepdims=True)


@dataclass(frozen=True)
class BestCase:
    """The largest mean of ``scores``, (n_outcomes,), that a selection rule can give.

    The mean is over outcomes, and over the cells of ``model`` with ``weights``.
    """

    model: Model
    weights: np.ndarray
    scores: np.ndarray

    def __call__(self, z: np.ndarray) -> tuple[float, np.ndarray]:
        events = self.model.events(z)
        values, slopes = self.model.system.largest(events.values, self.scores)
        return self.weights @ values, events.gradient(self.weights[:, None] * slopes)


def bound_means(
    region: SearchedRegion,
    markets: list[tuple[Model, np.ndarray]],
    scores: np.ndarray,
    n_jobs: int | None,
    verbose: int,
) -> np.ndarray:
    """Bound the mean of each row of ``scores`` over the region and all selections.

    Each item of ``markets`` is a model and its cells' weights. The result has shape
    (len(markets), len(scores), 2), and holds lower and upper bounds.
    """
    cases = [
        BestCase(model, weights, sign * row)
        for model, weights in markets
        for row in scores
        for sign in (-1.0, 1.0)
    ]
    found = parallel_map(
        partial(_maximise, region),
        cases,
        n_jobs=n_jobs,
        verbose=verbose,
        description="Bounds",
    )
    if failures := [status for _, status in found if status]:
        warn(
            f"The search for {len(failures)} of {len(found)} bounds did not converge "
            f"({failures[0]}), so they may be too narrow. Try another solver.",
            ConvergenceWarning,
        )
    ends = np.reshape([value for value, _ in found], (len(markets), len(scores), 2))
    return np.clip(ends * [-1.0, 1.0], 0.0, scores.max(axis=1)[:, None]) + 0.0


def _maximise(region: SearchedRegion, case: BestCase) -> tuple[float, str]:
    summit = region.maximise(case)
    return summit.value, summit.status
