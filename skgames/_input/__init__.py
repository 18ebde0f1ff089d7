"""From a user's table to checked arrays: column roles, cells and settings."""

from ._actions import Actions
from ._cells import Binning, Cells
from ._messages import list_some, suggest
from ._read import check_weights, read_aligned, read_features, read_table, read_target
from ._settings import check_number, check_option, check_size
from ._table import Table

__all__ = [
    "Actions",
    "Binning",
    "Cells",
    "Table",
    "check_number",
    "check_option",
    "check_size",
    "check_weights",
    "list_some",
    "read_aligned",
    "read_features",
    "read_table",
    "read_target",
    "suggest",
]
