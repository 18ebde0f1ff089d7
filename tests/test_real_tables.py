"""A table as users have it gives the clean result, or an error that names the cause."""

import io

import numpy as np
import pandas as pd
import polars as pl
import pytest
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal

from tests.cases import assert_same_results, family_case, results  # noqa: F401


def assert_fits_the_same(case, X, y):
    model = case.new().fit(X, y)
    assert_same_results(model.params_, case.fitted.params_)
    assert model.score(X, y) == pytest.approx(case.fitted.score(case.X, case.y), 1e-6)


def predictions(model, X):
    return getattr(model, "predict_proba", model.predict)(X)


@pytest.mark.parametrize("seed", range(2))
def test_row_order_column_order_and_index(case, seed):
    rng = np.random.default_rng(seed)
    order = rng.permutation(len(case.X))
    index = [f"row {i}" for i in order] if seed else np.zeros(len(order), int)
    X = case.X.iloc[order, rng.permutation(case.X.shape[1])].set_axis(index)
    model = case.new().fit(X, case.y.iloc[order].set_axis(index))
    case.assert_same_fit(model)
    assert_allclose(
        predictions(model, X), predictions(case.fitted, case.X)[order], atol=1e-6
    )


def as_booleans(frame):
    binary = [name for name in frame if frame[name].isin([0, 1]).all()]
    return frame.astype(dict.fromkeys(binary, bool))


@pytest.mark.parametrize(
    "convert",
    [
        pytest.param(lambda frame: frame.convert_dtypes(), id="nullable"),
        pytest.param(lambda f: f.convert_dtypes(dtype_backend="pyarrow"), id="arrow"),
        pytest.param(lambda frame: frame.astype(object), id="object"),
        as_booleans,
    ],
)
def test_dtypes(case, convert):
    assert_fits_the_same(case, *case.split(convert(case.frame)))


def test_categoricals_in_every_role_but_a_covariates(case):
    roles = [c for c in case.X if c == case.group or c.startswith(("lag_", "period"))]
    assert_fits_the_same(
        case, case.X.astype(dict.fromkeys(roles, "category")), case.y.astype("category")
    )


def test_roles_as_levels_of_the_index(case):
    named = repr(list(case.estimator.get_params().values()))
    levels = [c for c in (case.group, "period", case.covariate) if f"'{c}'" in named]
    X = case.X.set_index(levels)
    y = case.y.set_axis(X.index)
    model = case.new().fit(X, y)
    case.assert_same_fit(model)
    assert model.feature_names_in_.tolist() == list(X)
    expected = predictions(case.fitted, case.X)
    assert_allclose(predictions(model, X), expected, atol=1e-6)
    assert_allclose(predictions(model, case.X), expected, atol=1e-6)
    assert model.score(X, y) == pytest.approx(case.fitted.score(case.X, case.y), 1e-6)


@pytest.mark.parametrize(
    ("case", "role"),
    [
        ("EZMPECDemand", "market"),
        ("NPLGame", "market"),
        ("long entry", "market"),
        ("ContractionSelection", "cluster"),
    ],
    indirect=["case"],
)
def test_an_id_given_as_two_columns(case, role):
    ids = case.X[case.group]
    X = case.X.assign(state=np.array(list("pqr"))[ids % 3], number=ids // 3)
    X = X.drop(columns=case.group)
    model = case.new(**{role: ["state", "number"]}).fit(X, case.y)
    case.assert_same_fit(model)
    assert_allclose(predictions(model, X), predictions(case.fitted, case.X), atol=1e-6)


def test_polars(case):
    assert_fits_the_same(case, pl.from_pandas(case.X), pl.from_pandas(case.y))


def test_ids_as_text_in_another_order(case):
    ids = case.X[case.group]
    labels = np.random.default_rng(0).permutation(ids.max() + 1)
    X = case.X.assign(**{case.group: [f"town {labels[i]}" for i in ids]})
    assert_fits_the_same(case, X, case.y)


@pytest.mark.parametrize("unit", [1e-6, 1e6])
def test_units_of_a_covariate(case, unit):
    X = case.X.assign(**{case.covariate: case.X[case.covariate] * unit})
    found = results(case.new().fit(X, case.y), case.slope)
    rescaled = found.index.str.endswith(case.covariate)
    found[rescaled] *= unit
    assert_same_results(found, results(case.fitted, case.slope))


def renamed(value, names):
    """Rename the columns and labels in a setting or a parameter's name."""
    if isinstance(value, dict):
        return {renamed(k, names): renamed(v, names) for k, v in value.items()}
    if isinstance(value, list):
        return [renamed(item, names) for item in value]
    if isinstance(value, str):
        return ":".join(names.get(part, part) for part in value.split(":"))
    return value


def test_names_with_markup_stay_text(case):
    has_players = hasattr(case.fitted, "classes_") and case.y.ndim == 2
    players = list(case.y) if has_players else []
    names = {name: f"<i>{name}</i> & 5%_" for name in [case.covariate, *players]}
    model = case.new(**renamed(case.estimator.get_params(), names))
    y = case.y.rename(columns=names) if players else case.y
    model.fit(case.X.rename(columns=names), y)
    expected = case.fitted.params_.rename(index=lambda name: renamed(name, names))
    assert_same_results(model.params_, expected)
    summary = model.summary()
    assert names[case.covariate] in str(summary)
    assert "<i>" not in summary.to_html()
    assert "&lt;/i&gt; &amp; 5%_" in summary.to_html()
    assert r"/i\textgreater{} \& 5\%\_" in summary.to_latex()


@pytest.mark.parametrize(
    "case", ["EntryGameBounds", "NPLGame", "SpectralNPLGame"], indirect=True
)
def test_order_of_the_players(case):
    model = case.new()
    if lags := model.get_params().get("lagged_actions"):
        model.set_params(lagged_actions=lags[::-1])
    expected = results(case.fitted, case.slope)
    found = results(model.fit(case.X, case.y.iloc[:, ::-1]), case.slope)
    assert_same_results(found.loc[expected.index], expected)


def test_the_callers_data_are_neither_changed_nor_kept(case):
    X, y = case.X.copy(), case.y.copy()
    model = case.new().fit(X, y)
    model.predict(X)
    model.score(X, y)
    assert_frame_equal(pd.concat([X, y], axis=1), case.frame)
    X.iloc[:], y.iloc[:] = X.iloc[[0] * len(X)], y.iloc[[0] * len(y)]
    case.assert_same_fit(model)


@pytest.mark.parametrize(
    ("value", "cause"), [(np.nan, "NaN"), (np.inf, "inf"), ("n/a", "missing values")]
)
def test_a_bad_cell_is_named_in_fit_and_predict(case, value, cause):
    X = case.X.astype({case.covariate: object})
    X.loc[17, case.covariate] = value
    for call in (lambda: case.new().fit(X, case.y), lambda: case.fitted.predict(X)):
        with pytest.raises(ValueError, match=rf"'{case.covariate}'.*row 17\b") as error:
            call()
        assert cause in str(error.value)


def test_a_gap_in_the_target_is_named(case):
    y = case.y.mask(case.y.index.to_series() == 17, axis=0)
    with pytest.raises(ValueError, match=r"of y.*row 17\b"):
        case.new().fit(case.X, y)


def test_a_misspelt_column_gets_a_suggestion(case):
    model = case.new()
    name = "market" if "lagged_actions" in model.get_params() else case.covariate
    X = case.X.rename(columns={name: name.upper()})
    with pytest.raises(ValueError, match=f"Did you mean '{name.upper()}'"):
        model.fit(X, case.y)


def test_numbers_read_as_text(case):
    with pytest.raises(ValueError, match=f"'{case.covariate}'.*stored as text"):
        case.new().fit(case.X.astype({case.covariate: str}), case.y)


def test_indexes_that_disagree(case):
    for call in (case.new().fit, case.fitted.score):
        with pytest.raises(ValueError, match="indexes of X and y disagree"):
            call(case.X, case.y.iloc[::-1])


def saved(frame, **options):
    return frame.to_csv(index=False, **options)


def read(text, **options):
    return pd.read_csv(io.BytesIO(text.encode()), **options)


def padding(frame):
    return "," * (frame.shape[1] - 1) + "\n"


def test_a_file_that_pandas_reads_well(case):
    """It has a byte-order mark, semicolons, decimal commas and blank lines."""
    marks = {"sep": ";", "decimal": ","}
    text = "\ufeff" + saved(case.frame, lineterminator="\r\n\r\n", **marks)
    assert_fits_the_same(case, *case.split(read(text, **marks)))


MISREAD = {
    "semicolons": (lambda f: read(saved(f.round().astype(int), sep=";")), "sep=';'"),
    "decimal commas": (
        lambda f: read(saved(f.astype(float), sep=";", decimal=","), sep=";"),
        "decimal=','",
    ),
    "title": (lambda f: read("Table 1\n" + saved(f)), "skiprows"),
    "padded title": (lambda f: read("Table 1" + padding(f) + saved(f)), "skiprows"),
    "title and gap": (
        lambda f: read("Table 1" + 2 * padding(f) + saved(f)),
        "skiprows",
    ),
    "blank rows": (lambda f: read(saved(f.iloc[:-1]) + padding(f)), "dropna"),
}


@pytest.mark.parametrize("mistake", MISREAD)
def test_files_that_pandas_misreads(case, mistake):
    through_file, remedy = MISREAD[mistake]
    with pytest.raises(ValueError, match=remedy):
        case.new().fit(through_file(case.X), case.y)
