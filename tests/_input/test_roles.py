import numpy as np
import pandas as pd
import pytest
from sklearn.base import BaseEstimator

from skgames._input import read_features, read_table


class Reader(BaseEstimator):
    def __init__(self, market=None, fixed_params=None, transition=None):
        self.market = market
        self.fixed_params = fixed_params
        self.transition = transition

    def fit(self, X):
        self.table_ = read_features(self, X, reset=True)
        return self


@pytest.fixture
def X():
    return pd.DataFrame(
        {"state": list("baba"), "year": [10, 9, 9, 9], "size": [1.0, 2.0, 3.0, 4.0]}
    )


def test_only_a_named_level_of_the_index_is_read_and_never_by_default(X):
    table = Reader(market="state").fit(X.set_index(["state", "year"])).table_
    assert table.labels(table.resolve_one("state", "market")).tolist() == list("baba")
    assert table.others() == ["size"]
    assert table.resolve_one(-1, "role") == "size"
    with pytest.raises(ValueError, match=r"level of the index.*reset_index"):
        table.resolve_one("year", "role")


def test_a_column_hides_the_level_of_its_name(X):
    table = Reader(market="year").fit(X.set_axis(X.index.rename("year"))).table_
    assert table.column("year").tolist() == [10, 9, 9, 9]


def test_new_rows_that_lack_the_level_say_so(X):
    reader = Reader(market="state").fit(X.set_index("state"))
    table = read_features(reader, X.drop(columns="state"), reset=False)
    with pytest.raises(ValueError, match="took 'state' from the index"):
        table.ids("state")


@pytest.mark.parametrize("index", [None, "state", ["year", "state"]])
def test_an_id_of_two_columns_is_their_sorted_combinations(X, index):
    market = ["state", "year"]
    table = Reader(market).fit(X if index is None else X.set_index(index)).table_
    name = table.resolve_one(market, "market")
    codes, levels = table.ids(name)
    assert levels.tolist() == [("a", 9), ("b", 9), ("b", 10)]
    assert codes.tolist() == [2, 0, 1, 0]
    assert table.others([name]) == ["size"]


def test_a_gap_in_part_of_an_id_is_named_where_the_id_is_read(X):
    holed = X.assign(year=[10, np.nan, 9, 9])
    with pytest.raises(ValueError, match="column 'year' of X, in row 1"):
        Reader(["state", "year"]).fit(holed)
    table = read_features(Reader(["state", "year"]).fit(X), holed, reset=False)
    with pytest.raises(ValueError, match=r"'\(state, year\)' of X, in row 1"):
        table.ids("(state, year)")


def test_another_table_needs_all_of_an_id_or_none(X):
    joined = Reader(["state", "year"]).fit(X).table_.roles.joined
    assert "(state, year)" in read_table(X, "agents").with_ids(joined).names
    assert read_table(X[["size"]], "agents").with_ids(joined).names == ["size"]
    with pytest.raises(ValueError, match="'state', which is not a column of agents"):
        read_table(X[["year"]], "agents").with_ids(joined)


@pytest.mark.parametrize(
    ("settings", "is_number"),
    [
        ({}, False),
        ({"fixed_params": {"size": 1}}, True),
        ({"fixed_params": pd.Series({"A:size": 1})}, True),
        ({"fixed_params": {"rho:size": 1, "A:city size": 1}}, False),
        ({"transition": np.eye(4)}, True),
        ({"transition": np.eye(4), "market": "size"}, False),
        ({"transition": {"year": np.eye(2)}}, False),
        ({"transition": np.eye(4), "fixed_params": {"A:size[2]": 1}}, False),
    ],
)
@pytest.mark.filterwarnings("ignore:.*Since transition is given")
def test_settings_decide_whether_a_categorical_is_a_number(X, settings, is_number):
    table = Reader(**settings).fit(X.astype({"size": "category"})).table_
    assert table.holds_labels("size") is not is_number
