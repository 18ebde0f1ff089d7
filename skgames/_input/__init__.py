"""From a user's table to checked arrays: roles, dates, categories and settings."""

from ._actions import Actions
from ._availability import Availability
from ._bounds import Limits, read_bounds
from ._cells import Binning, Cells
from ._covariates import Covariates, check_terms, columns_by_player
from ._labels import MAX_DISCRETE_LEVELS
from ._messages import list_some, suggest
from ._read import check_weights, read_aligned, read_features, read_table, read_target
from ._settings import (
    as_vector,
    check_bool,
    check_names,
    check_number,
    check_option,
    check_size,
)
from ._table import Table
from ._time import NEXT_PERIOD, read_time
from ._types import Bins, Column, Columns, ParamValues, Seed, TableLike

__all__ = [
    "MAX_DISCRETE_LEVELS",
    "NEXT_PERIOD",
    "Actions",
    "Availability",
    "Binning",
    "Bins",
    "Cells",
    "Column",
    "Columns",
    "Covariates",
    "Limits",
    "ParamValues",
    "Seed",
    "Table",
    "TableLike",
    "as_vector",
    "check_bool",
    "check_names",
    "check_number",
    "check_option",
    "check_size",
    "check_terms",
    "check_weights",
    "columns_by_player",
    "list_some",
    "read_aligned",
    "read_bounds",
    "read_features",
    "read_table",
    "read_target",
    "read_time",
    "suggest",
]
