"""Who sets which prices, and the columns of the cost equation."""

from typing import NamedTuple

import numpy as np
import pandas as pd

from ..._input import Table, list_some
from ..._warn import warn
from ...exceptions import SuspectValueWarning
from .._model.ownership import Ownership
from .row_order import RowOrder


class SupplySpecification(NamedTuple):
    """The settings of ``Supply``, with columns by name and categories as dummies."""

    firms: str
    characteristics: list[str]
    instruments: list[str]
    log: bool
    ownership: pd.DataFrame | None
    min_cost: float | None

    @property
    def columns(self) -> list[str]:
        """The columns that have a role here."""
        return [self.firms, *self.characteristics, *self.instruments]


def read_owners(
    table: Table, firms: str, ownership: pd.DataFrame | None, rows: RowOrder
) -> list[Ownership]:
    """Return the ownership in each stack; a firm left out owns itself alone."""
    codes, labels = table.ids(firms)
    listed = np.full(len(labels), -1)
    weights = np.zeros((1, 1))
    if ownership is not None:
        listed, weights = _read_weights(ownership, labels)
    owners = []
    for stack in rows.markets.stacks:
        owner = stack.take(codes[rows.order])
        first = owner[:, :, None]
        second = owner[:, None, :]
        matrix = np.where(first == second, 1.0, weights[listed[first], listed[second]])
        owners.append(Ownership(matrix, owner))
    return owners


def _read_weights(
    ownership: pd.DataFrame, labels: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Return each firm's row in the weights; the last, of zeros, if it has none."""
    if not (
        isinstance(ownership, pd.DataFrame)
        and ownership.index.is_unique
        and ownership.shape[0] == ownership.shape[1]
        and set(ownership.index) == set(ownership.columns)
    ):
        raise ValueError(
            "ownership must be a square DataFrame with the same firms as its index and "
            "its columns: the weight that the row's firm puts on the column's profit."
        )
    weights = ownership[ownership.index].apply(pd.to_numeric, errors="coerce")
    weights = weights.to_numpy(dtype=float, na_value=np.nan)
    if not np.isfinite(weights).all() or (np.diag(weights) != 1).any():
        raise ValueError(
            "ownership must hold finite numbers, with ones on its diagonal: weights "
            "are relative to a firm's own profit."
        )
    return ownership.index.get_indexer(labels), np.pad(weights, (0, 1))


def check_listed(ownership: pd.DataFrame | None, firms: np.ndarray) -> None:
    """Name the labels in ``ownership`` that are none of ``firms``."""
    if ownership is None:
        return
    stray = ~ownership.index.isin(firms)
    if not stray.any():
        return
    message = (
        f"ownership lists {list_some(ownership.index[stray])}, but the firms are "
        f"{list_some(pd.unique(firms))}. Use the same labels, of the same type"
    )
    if stray.all():
        raise ValueError(f"{message}.")
    warn(f"{message}: those weights are not used.", SuspectValueWarning)
