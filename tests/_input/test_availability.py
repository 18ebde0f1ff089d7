import numpy as np
import pandas as pd
import pytest

from skgames._input import Availability, read_table


def read(column, available=None):
    table = read_table(pd.DataFrame({"can_B": column}), "X")
    setting = {"B": "can_B"} if available is None else available
    return Availability.fit(setting, table, ["A", "B"], "a player").read(table)


@pytest.mark.parametrize(
    "column",
    [
        [True, False],
        [1, 0],
        [1.0, 0.0],
        ["Yes", "no"],
        pd.array([True, False], dtype="boolean"),
        pd.Categorical([True, False]),
    ],
)
def test_a_player_without_a_column_can_always_take_part(column):
    assert read(column).tolist() == [[True, True], [True, False]]


@pytest.mark.parametrize(
    ("column", "available", "message"),
    [
        ([1, 2], None, "must be true or false.*holds 2 in row 1"),
        ([1, np.nan], None, "missing values"),
        ([1, 0], {"C": "can_B"}, "'C', which is not a player"),
        ([1, 0], ["can_B"], "must be a dict"),
    ],
)
def test_unreadable_availability_is_refused(column, available, message):
    with pytest.raises(ValueError, match=message):
        read(column, available)
