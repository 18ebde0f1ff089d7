"""Outcome probabilities in place of markets, as ``fit_probabilities`` takes them."""

from collections.abc import Sequence

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from ..._input import Actions, Cells, Table, TableLike, list_some, read_aligned
from ..._numerics.groups import sum_by
from .._model.game import list_outcomes, number_outcomes
from .payoff import Terms
from .sample import Sample, count_outcomes

_POPULATION = 1e12  # the markets that exact probabilities count as
_SUMS_TO_ONE = 1e-5  # a row of probabilities whose sum is further off is refused


def read_probabilities(
    table: Table, given: TableLike, labels: Sequence[object] | None
) -> tuple[Actions, np.ndarray]:
    """Read the outcome probabilities in ``table``, which was made from ``given``."""
    values = table.numeric(table.names)

    # Find the players, and the outcome that each column stands for.
    columns = given.columns if isinstance(given, pd.DataFrame) else None
    if isinstance(columns, pd.MultiIndex):
        players = [f"y{i}" if n is None else n for i, n in enumerate(columns.names)]
        profiles = columns.to_frame(index=False).set_axis(map(str, players), axis=1)
        actions, codes = Actions.fit(Table(profiles, "probabilities"), labels)
        outcomes = number_outcomes(codes, len(actions.labels))
    elif columns is None and table.is_unnamed:
        listed = np.array([0, 1] if labels is None else labels)
        n_players = round(np.log(values.shape[1]) / np.log(max(len(listed), 2)))
        players = [f"y{i}" for i in range(max(n_players, 1))]
        profiles = pd.DataFrame(dict.fromkeys(players, listed))
        actions, _ = Actions.fit(Table(profiles, "probabilities"), listed.tolist())
        outcomes = np.arange(values.shape[1])
    else:
        raise ValueError(
            "The columns of probabilities must be a MultiIndex with one level for "
            "each player, so that no outcome can be mistaken for another; got "
            f"{list_some(table.names)}. Or pass an array in the order 00, 10, 01, 11."
        )
    if sorted(outcomes) != list(range(count_outcomes(actions))):
        raise ValueError(
            f"probabilities needs one column for each of the {count_outcomes(actions)} "
            f"outcomes, and none twice; it has {len(outcomes)} columns."
        )

    totals = values.sum(axis=1)
    wrong = (values < 0).any(axis=1) | (abs(totals - 1) > _SUMS_TO_ONE)
    if wrong.any():
        raise ValueError(
            "Each row of probabilities must be non-negative and sum to one, unlike "
            f"{table.rows(wrong)}. Divide each row by its sum."
        )
    return actions, values[:, np.argsort(outcomes)] / totals[:, None]


def sample_of_probabilities(
    actions: Actions,
    probabilities: np.ndarray,
    table: Table,
    terms: Terms,
    n_markets: ArrayLike | None,
) -> Sample:
    """Pool the rows of ``probabilities`` that have the same covariates."""
    absent = terms.absent(table.frame, actions.players)
    if absent is not None:
        enters = list_outcomes(len(actions.players), len(actions.labels)) > 0
        impossible = ((absent @ enters.T) * probabilities).any(axis=1)
        if impossible.any():
            raise ValueError(
                f"In {table.rows(impossible)}, probabilities lets a player enter that "
                "is not available. Correct them, or the columns that available names."
            )

    cells, cell = Cells.fit(table, terms.columns, None)
    sizes = _read_sizes(_POPULATION if n_markets is None else n_markets, table)
    counts = sum_by(cell, sizes[:, None] * probabilities, len(cells))
    return Sample.from_counts(actions, cells, counts, is_population=n_markets is None)


def _read_sizes(n_markets: ArrayLike, table: Table) -> np.ndarray:
    """Return the number of markets behind each row of ``table``."""
    each = np.full(len(table), n_markets) if np.isscalar(n_markets) else n_markets
    given = read_aligned(each, "n_markets", table)
    if len(given.names) > 1:
        raise ValueError("n_markets must be one number, or one for each row of X.")
    sizes = given.column(given.names[0])
    if (sizes < 1).any():
        raise ValueError(
            f"n_markets is below 1 in {table.rows(sizes < 1)}. Drop those."
        )
    return sizes
