import io
from decimal import Decimal

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from numpy.testing import assert_array_equal
from sklearn.base import BaseEstimator

from skgames._input import (
    check_number,
    check_option,
    check_size,
    check_weights,
    read_features,
    read_table,
    read_target,
)
from skgames.exceptions import AmbiguousInputWarning, DataWarning


class Reader(BaseEstimator):
    def fit(self, X):
        read_features(self, X, reset=True)
        return self


def column(values, **options):
    return read_table(pd.DataFrame({"size": pd.Series(values, **options)}), "X")


@pytest.mark.parametrize(
    "dtype",
    [
        *("int8", "float32", "bool", "boolean", "Int64", "Float64", "category"),
        *("object", "int64[pyarrow]", "bool[pyarrow]", "Sparse[int]"),
    ],
)
def test_numbers_and_ids_do_not_depend_on_the_dtype(dtype):
    table = column(pd.Series([1, 0, 1]).astype(dtype))
    assert_array_equal(table.column("size"), [1.0, 0.0, 1.0])
    assert_array_equal(table.ids("size")[0], [1, 0, 1])


def test_decimals_are_numbers():
    assert_array_equal(column([Decimal("1.5"), Decimal(2)]).column("size"), [1.5, 2])


@pytest.mark.parametrize(
    "dtype",
    [
        object,
        "string",
        "string[pyarrow]",
        pd.ArrowDtype(pa.string()),
        pd.ArrowDtype(pa.dictionary(pa.int32(), pa.string())),
        pd.CategoricalDtype(["unused", "b", "a"]),
    ],
)
def test_text_ids_are_sorted_whatever_the_dtype(dtype):
    codes, levels = column(["b", "a", "b"], dtype=dtype).ids("size")
    assert codes.tolist() == [1, 0, 1]
    assert levels.tolist() == ["a", "b"]


def test_large_integer_ids_stay_distinct():
    assert column([2**62, 2**62 + 1], dtype="Int64").ids("size")[0].tolist() == [0, 1]


@pytest.mark.parametrize("build", [pl.DataFrame, pa.table])
def test_other_frames(build):
    frame = build({"id": ["b", "a"], "size": [1.5, 2.0]})
    estimator = Reader().fit(frame)
    table = read_features(estimator, frame, reset=False)
    assert estimator.feature_names_in_.tolist() == ["id", "size"]
    assert table.labels("id").tolist() == ["b", "a"]
    assert table.column("size").tolist() == [1.5, 2.0]


def test_rows_of_text_and_numbers_keep_their_numbers():
    assert read_table([["a", 1.5], ["b", 2]], "X").column("x1").tolist() == [1.5, 2]


@pytest.mark.parametrize("dtype", ["float", "Float64", "object", "category"])
@pytest.mark.parametrize("read", ["column", "ids"])
def test_missing_values_are_named_by_column_and_row(dtype, read):
    table = column([1.0, None, 3.0], index=["p", "q", "r"], dtype=dtype)
    with pytest.raises(ValueError, match=r"NaN\) in column 'size' of X, in row 'q'"):
        getattr(table, read)("size")


def test_repeated_labels_fall_back_to_positions():
    table = column([1, np.inf, np.inf], index=[7, 7, 7])
    with pytest.raises(ValueError, match=r"inf.*positions 1, 2"):
        table.column("size")


@pytest.mark.parametrize(
    ("values", "cause"),
    [
        (["1", "2.5"], "stored as text.*to_numeric"),
        (["1,5", "2"], "decimal commas"),
        (["1,200", "2"], "decimal or thousands"),
        (["1,200.5", "2"], "thousands separators"),
        (["$3", "4%"], "currency or percent"),
        (["1", "."], "row 1.*marks for missing values"),
        (["1", "size"], "header seems to be repeated"),
        (["north", "south"], "get_dummies"),
        (pd.to_datetime(["2020", "2021"]), "dates"),
        ([1j, 2], "Complex"),
    ],
)
def test_text_for_numbers_names_the_cause(values, cause):
    with pytest.raises(ValueError, match=cause) as error:
        column(values).column("size")
    assert "'size'" in str(error.value)


@pytest.mark.parametrize(
    ("values", "cause"),
    [
        (["a", "a "], "differ only in spaces"),
        ([1, "1"], "differ only in spaces or type"),
        (["a", 2, "b"], "text mixed with other labels.*row 1"),
        (["a", " "], "missing values"),
    ],
)
def test_ids_that_would_split_a_group_are_refused(values, cause):
    with pytest.raises(ValueError, match=cause):
        column(values).ids("size")


@pytest.mark.parametrize(
    "values",
    [["City1", "CITY1"], ["St Ives", "St\u00a0 Ives"], ["Z\u00fcrich", "Zu\u0308rich"]],
)
def test_ids_that_may_be_one_stay_distinct_and_warn_once(values):
    table = column([*values, "other"])
    with pytest.warns(AmbiguousInputWarning, match="rows 0, 1. They are .* distinct"):
        codes, _ = table.ids("size")
    assert sorted(codes) == [0, 1, 2]
    table.ids("size")


@pytest.mark.parametrize(
    ("values", "expected"),
    [
        (np.arange(11), True),
        (np.arange(10), False),
        (np.append(np.zeros(2000), np.arange(11)), True),
        (pd.Categorical(np.arange(30)), False),
        (pd.Categorical(np.arange(30) / 7), True),
        (list("abcdefghijklm"), False),
        (["1", "2", "3"], False),
    ],
)
def test_only_many_numbers_are_continuous(values, expected):
    assert column(values).is_continuous("size") is expected


def test_a_row_of_totals_is_flagged_but_not_a_brand_of_that_name():
    def ids(values):
        read_features(Reader(), pd.DataFrame({"id": values}), reset=True).ids("id")

    ids(["Total", "Kix", "Total"])
    with pytest.warns(DataWarning, match="'TOTAL' in column 'id'.*totals"):
        ids(["1", "2", "TOTAL"])


def test_roles_by_name_or_position():
    table = read_table(pd.DataFrame([[1, 2, 3]], columns=["id", "Price ", "z"]), "X")
    assert table.resolve(["z", 0], "role") == ["z", "id"]
    assert table.resolve("id", "role") == ["id"]
    assert table.others(["id", None]) == ["Price ", "z"]
    with pytest.raises(ValueError, match="Did you mean 'Price '"):
        table.resolve("prices", "role")
    with pytest.raises(ValueError, match="lists 'z' twice"):
        table.resolve(["z", -1], "role")
    with pytest.raises(ValueError, match="asks for column 3"):
        table.resolve(3, "role")
    with pytest.raises(TypeError, match="name or position"):
        table.resolve_one(np.arange(3), "role")
    with pytest.raises(ValueError, match="set_output"):
        read_table(np.ones((2, 2)), "X").resolve("price", "role")


def test_a_number_that_is_both_label_and_position_is_refused():
    table = read_table(pd.DataFrame([[1, 2]], columns=[1, 2]), "X")
    with pytest.raises(ValueError, match="Write '2' or '1'"):
        table.resolve(1, "role")


def test_repeated_column_names_are_refused():
    with pytest.raises(ValueError, match="several columns called 'a'"):
        read_table(pd.DataFrame([[1, 2]], columns=["a", "a"]), "X")


def test_columns_are_copies():
    frame = pd.DataFrame({"size": [1.0, 2.0]})
    read_table(frame, "X").column("size")[:] = 0
    assert frame["size"].tolist() == [1.0, 2.0]


def test_an_array_takes_the_names_seen_in_fit():
    estimator = Reader().fit(pd.DataFrame({"a": [1], "b": [2]}))
    with pytest.warns(UserWarning, match="feature names"):
        table = read_features(estimator, np.array([[3, 4]]), reset=False)
    assert table.column("b").tolist() == [4]


def test_target_must_line_up():
    X = pd.DataFrame({"a": [1, 2, 3]}, index=[5, 6, 7])
    table = read_table(X, "X")
    with pytest.raises(ValueError, match=r"disagree, in rows 6, 7 of X"):
        read_target(Reader(), pd.Series([1, 2, 3], index=[5, 7, 6]), table)
    with pytest.raises(ValueError, match="X has 3 rows and y has 2"):
        read_target(Reader(), [1, 2], table)
    with pytest.raises(ValueError, match="column 'y0' of y, in row 7"):
        read_target(Reader(), [1, 2, np.nan], table).column("y0")
    target = read_target(Reader(), X["a"], read_table(np.ones((3, 1)), "X"))
    assert target.names == ["a"]
    assert target.flat


@pytest.mark.parametrize("weights", [[1, -1], [0, 0], [1], [[1, 1], [1, 1]]])
def test_bad_weights(weights):
    with pytest.raises(ValueError, match="sample_weight"):
        check_weights(weights, read_table(np.ones((2, 1)), "X"))


@pytest.mark.parametrize("value", [0, 1, np.nan, "0.5", True, None])
def test_bad_number(value):
    with pytest.raises(ValueError, match=r"alpha must be a number in \(0, 1\)"):
        check_number(value, "alpha", 0, 1, closed="neither")


def test_bad_option_and_size():
    with pytest.raises(ValueError, match=r"one of \['logit', None\]"):
        check_option(np.ones(2), "link", ("logit", None))
    with pytest.raises(ValueError, match=r"10\^30 states; the limit is 1,000. Fewer"):
        check_size(2**100, 1000, "states", "Fewer firms.")


def test_a_gap_under_a_title_points_to_the_title():
    frame = pd.read_csv(io.StringIO("Table 1,\n,\nid,size\na,1\n"))
    with pytest.raises(ValueError, match=r"\('id', 'size'\) looks like the header"):
        read_table(frame, "X").ids("Table 1")
