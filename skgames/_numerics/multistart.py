"""The record of a search, and the best of several searches."""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, replace
from typing import Self, TypeVar

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from .._parallel import parallel_map


@dataclass(frozen=True, kw_only=True)
class SearchRecord:
    """How a search ended. Each family's ``Solution`` adds where it ended."""

    converged: bool = True
    status: str = "converged"
    n_iter: int = 0

    def after(self, earlier: "SearchRecord") -> Self:
        """Count in the iterations, and any failure, of a search that led here."""
        return replace(
            self,
            converged=self.converged and earlier.converged,
            status=self.status if earlier.converged else earlier.status,
            n_iter=self.n_iter + earlier.n_iter,
        )

    def failed(self, status: str) -> Self:
        """Return the same point, marked as not converged for the given reason."""
        return replace(self, converged=False, status=status)


Start = TypeVar("Start")
Search = TypeVar("Search", bound=SearchRecord)


def multistart(
    search: Callable[[Start], Search],
    starts: Iterable[Start],
    *,
    n_jobs: int | None = None,
    verbose: int = 0,
) -> list[Search]:
    """Run ``search`` from each start, with a progress bar if verbose."""
    return parallel_map(
        search, starts, n_jobs=n_jobs, verbose=verbose, description="Starts"
    )


def best_of(
    searches: Sequence[Search], loss: Callable[[Search], float | tuple[float, ...]]
) -> Search:
    """Return the converged search of least loss; the earliest among equals."""
    if len(searches) == 1:
        return searches[0]

    def rank(end: Search) -> tuple[float, ...]:
        losses = np.nan_to_num(np.atleast_1d(loss(end)), nan=np.inf)
        return (not end.converged, *losses)

    return min(searches, key=rank)


def starts_table(
    searches: Sequence[SearchRecord], **columns: ArrayLike
) -> pd.DataFrame:
    """Return an estimator's ``starts_``: a row for each search, in the order run."""
    record = {
        fact: [getattr(end, fact) for end in searches]
        for fact in ("converged", "status", "n_iter")
    }
    return pd.DataFrame({**record, **columns})
