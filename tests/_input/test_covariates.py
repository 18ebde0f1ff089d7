import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from numpy.testing import assert_array_equal

from skgames._input import Covariates, read_table
from skgames.exceptions import AmbiguousInputWarning, DataWarning, IdentificationWarning


def table(**columns):
    return read_table(pd.DataFrame(columns), "X")


@pytest.mark.parametrize(
    ("column", "terms", "base"),
    [
        (["S", "N", "W", "N"], ["g[S]", "g[W]"], "'N'"),
        (pd.Categorical(list("2171")), ["g[2]", "g[7]"], "'1'"),
        (pd.Categorical(list("bzaz"), list("qzba")), ["g[b]", "g[a]"], "'z'"),
        (["02", "01", "07", "01"], ["g[02]", "g[07]"], "'01'"),
        (pd.cut([2, 1, 3, 1], [0, 1, 2, 3]), ["g[(1, 2]]", "g[(2, 3]]"], "(0, 1]"),
    ],
)
def test_categories_become_named_dummies(column, terms, base):
    data = table(x=[0.5, 1, 2, 3], g=column)
    covariates = Covariates.fit(data, ["g", "x"])
    assert covariates.terms() == [*terms, "x"]
    expected = [[1, 0, 0.5], [0, 0, 1], [0, 1, 2], [0, 0, 3]]
    assert_array_equal(covariates.transform(data), expected)
    assert list(covariates.notes()) == [f"The base level of 'g' is {base}."]


@pytest.mark.parametrize("kind", [int, float])
def test_a_categorical_of_numbers_is_dummies_with_a_warning_of_both_readings(kind):
    column = pd.Series([2, 1, 7, 1], dtype=kind).astype("category")
    with pytest.warns(AmbiguousInputWarning, match=r"astype\(float\).*rename_categ"):
        assert Covariates.fit(table(g=column), ["g"]).terms() == ["g[2]", "g[7]"]
    assert Covariates.fit(table(g=column.astype(float)), ["g"]).terms() == ["g"]
    as_text = column.cat.rename_categories(str)
    assert len(Covariates.fit(table(g=as_text), ["g"]).terms()) == 2


def test_many_whole_floats_become_labels_as_the_warning_advises():
    column = pd.Categorical(np.arange(60.0) // 3).rename_categories(str)
    assert len(Covariates.fit(table(g=column), ["g"]).terms()) == 19


def test_a_categorical_of_zeros_and_ones_has_only_one_reading():
    assert Covariates.fit(table(g=pd.Categorical([1, 0])), ["g"]).terms() == ["g[1]"]


def test_new_rows_keep_the_levels_of_the_fit():
    fitted = table(g=pd.Categorical([1, 2, 7]))
    covariates = Covariates.fit(fitted, ["g"], also_numbers=True)
    assert covariates.transform(table(g=[7.0])).tolist() == [[0, 1]]
    with pytest.raises(ValueError, match=r"'g' of X holds 3 in row 1.*1, 2, 7"):
        covariates.transform(table(g=[1, 3]))


def test_polars_categoricals_of_digits_are_labels():
    column = pl.Series([str(k // 3) for k in range(60)], dtype=pl.Categorical)
    data = read_table(pl.DataFrame({"g": column}), "X")
    assert len(Covariates.fit(data, ["g"]).terms()) == 19


@pytest.mark.parametrize("values", [np.linspace(0, 1, 20), [True, False]])
def test_measurements_and_booleans_stay_numbers_in_a_categorical(values):
    assert Covariates.fit(table(x=pd.Categorical(values)), ["x"]).terms() == ["x"]


@pytest.mark.parametrize(
    ("columns", "cause"),
    [
        ({"g": [f"id{k}" for k in range(50)]}, "50 levels.*ids"),
        ({"g": ["1", "2"]}, "stored as text.*category"),
        ({"g": ["1", "2", "n/a"]}, "marks for missing values"),
        ({"g": ["1 200", "1'300", "(5)", "\u22121"]}, "text where numbers"),
        ({"g": ["north", "north "]}, "only in spaces"),
        ({"g": ["a", "b"], "g[b]": 0}, "Rename"),
        ({"g": pd.to_datetime(["2020", "2021"])}, "dates"),
    ],
)
def test_what_is_no_category_is_refused(columns, cause):
    with pytest.raises(ValueError, match=cause):
        Covariates.fit(table(**columns), ["g"]).transform(table(**columns))


def test_a_single_level_does_not_vanish_silently():
    with pytest.warns(IdentificationWarning, match="'g' of X has the one level 'a'"):
        Covariates.fit(table(g=["a", "a"]), ["g"])


def test_a_level_in_one_row_may_be_misspelt():
    with pytest.warns(DataWarning, match=r"'nroth' \(row 100\)"):
        Covariates.fit(table(g=["north", "south"] * 50 + ["nroth"]), ["g"])


def test_a_level_that_looks_like_a_missing_value():
    with pytest.warns(DataWarning, match=r"level '\.', which is used as a category"):
        Covariates.fit(table(g=["north", ".", "south"]), ["g"])


def test_arrow_categories_keep_their_order():
    frame = pd.DataFrame({"g": pd.Categorical(["hi", "lo"], ["lo", "hi"])})
    assert Covariates.fit(read_table(pa.table(frame), "X"), ["g"]).terms() == ["g[hi]"]
