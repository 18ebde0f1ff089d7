"""Hold compare() to the text of each statsmodels result's own summary."""

import re
import warnings
from decimal import Decimal

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from statsmodels.multivariate import multivariate_ols

from skgames.inference import compare

from .statsmodels_fits import fitters

REFUSED = [
    *["Bayes", "ConditionalMNLogit", "HoltWinters", "Lasso", "MANOVA", "margins"],
    *["Origin", "Process", "Rolling", "SVAR", "unfitted", "VAR", "VECM"],
]
READ = [name for name in fitters(as_arrays=False) if name not in REFUSED]

# Before 0.15, statsmodels lacks one model and cannot fit another. Its summaries of
# autoregressions also count the rows that only supply lags.
IS_OLD = not hasattr(multivariate_ols, "MultivariateLS")
if IS_OLD:
    READ.remove("MultivariateLS")
    REFUSED.remove("SVAR")
MISCOUNTED = ["AutoReg", "ARDL", "UECM"] if IS_OLD else []

NUMBER = r"(?<!\S)-?\d+(?:\.\d*)?(?:e[-+]\d+)?(?!\S)"

both_inputs = pytest.mark.parametrize("as_arrays", [False, True])


def fit_and_summarize(name, as_arrays):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        results = fitters(as_arrays)[name]()
        return results, "" if name in REFUSED else str(results.summary())


def rounds_to(value, text):
    last_digit = 10.0 ** Decimal(text).as_tuple().exponent
    return abs(value - float(text)) <= 0.51 * last_digit


def shows(line, term, row):
    """Tell whether a line of a summary has this term's name and all its numbers."""
    printed = re.findall(NUMBER, line)
    rest = iter(printed)  # the numbers must come in order
    has_numbers = all(
        any(rounds_to(value, text) for text in rest) for value in row.dropna()
    )
    return term in line and has_numbers


@both_inputs
@pytest.mark.parametrize("name", READ)
def test_a_result_is_shown_as_its_summary_shows_it(name, as_arrays):
    results, summary = fit_and_summarize(name, as_arrays)
    comparison = compare({"fit": results})
    frame = comparison.to_frame()["fit"]
    assert len(frame.xs("estimate", level="statistic")) == np.size(results.params)

    for parameter, row in frame.groupby("parameter", sort=False):
        equation, _, term = parameter.rpartition(":")
        lines = summary
        if name.startswith("MNLogit"):  # keep to the block of this outcome
            lines = re.split(r"y=", summary.split(f"y={equation} ")[1])[0]
        if name == "VARMAX":  # its summary moves the equation into the heading
            term = term.rsplit(".", 1)[0]
        if name == "Markov":  # and the regime
            term = re.sub(r"\[\d\]$", "", term)
        if name == "PHReg":  # its intervals are for hazard ratios
            row = pd.concat([row[:2], np.exp(row[2:])])
        spellings = ["const", "Intercept", term] if term == "intercept" else [term]
        assert any(
            shows(line, spelling, row)
            for line in lines.splitlines()
            for spelling in spellings
        ), (parameter, summary)

    # The facts at the foot.
    text = str(comparison)
    for ours, theirs in [
        ("Observations", r"(?:No\. Observations|Sample size):"),
        ("Log-likelihood", r"Log.Likelihood:?"),
    ]:
        expected = re.search(rf"{theirs}\s+({NUMBER})", summary)
        if expected and name not in MISCOUNTED:
            shown = float(re.search(rf"{ours}\s+(\S+)", text)[1])
            assert shown == pytest.approx(float(expected[1]), abs=0.011)
    assert "nan" not in text


@both_inputs
@pytest.mark.parametrize("name", REFUSED)
def test_other_results_are_refused_by_name(name, as_arrays):
    results, _ = fit_and_summarize(name, as_arrays)
    with pytest.raises(TypeError, match=f"'fit' is a {type(results).__name__},"):
        compare({"fit": results})


@pytest.mark.parametrize(
    "name", ["constrained GLM", "constrained Logit", "refitted Logit"]
)
def test_a_result_built_without_a_search_is_not_called_unconverged(name):
    results, _ = fit_and_summarize(name, as_arrays=False)
    assert "Converged" not in str(compare({"fit": results}))


def test_estimating_equations_show_no_likelihood():
    results, _ = fit_and_summarize("GEE", as_arrays=False)
    assert "likelihood" not in str(compare({"fit": results}))


def test_names_that_would_clash():
    X = pd.DataFrame(np.random.default_rng(0).normal(size=(20, 3)))
    kept = sm.OLS(X[0], X[[1, 2]].set_axis(["const", "intercept"], axis=1)).fit()
    assert compare({"fit": kept}).to_frame().index.unique(0).size == 2
    repeated = sm.OLS(X[0], X[[1, 2]].set_axis(["a", "a"], axis=1)).fit()
    with pytest.raises(ValueError, match="several parameters called 'a'"):
        compare({"fit": repeated})
