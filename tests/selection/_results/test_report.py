"""Each warning fires on its fault. Other tests turn any warning into an error."""

from functools import partial

import numpy as np
import pytest
from scipy import stats

from benchmarks.replications.selection_designs import (
    fit,
    insurers,
    shifters,
    town_means,
    towns,
)
from skgames import ContractionSelection
from skgames.exceptions import (
    IdentificationWarning,
    SmallSampleWarning,
    SpecificationWarning,
)
from skgames.selection._inference.tail import tail_index

REGRESSION, CELLS = {"covariates": ["a", "b"]}, {"cells": ["town"]}


@pytest.mark.parametrize(
    ("kind", "simulate", "settings"),
    [
        ("mean", partial(shifters, curve=0.1), REGRESSION),
        ("scale", partial(shifters, spread=2.0), REGRESSION),
        ("correlation", partial(shifters, correlation=0.7, n_rows=10_000), REGRESSION),
        ("correlation", partial(towns, correlation=0.7, deviation=0.4), CELLS),
        ("wide cells", partial(shifters, n_rows=1000), {"cells": ["a"]}),
        ("thin cells", partial(towns, n_towns=100, deviation=0.5), CELLS),
        ("heavy tail", partial(towns, skewed=True, deviation=0.5), CELLS),
    ],
)
def test_warns_of_the_fault(kind, simulate, settings):
    model, warned = fit(*simulate(0), utility=["u"], **settings)
    assert warned[f"warned: {kind}"]
    assert model.converged_


@pytest.mark.parametrize("role", ["cells", "covariates"])
def test_very_strong_selection_is_measured_and_reported(role):
    X, y = towns(0, deviation=0.7)
    model, warned = fit(X, y, utility=["u"], outcome_coef=-2.0, **{role: ["town"]})
    errors = y["price"] - town_means(6)[X["town"].astype(int), y["choice"]]
    truth = errors.groupby(y["choice"]).mean()
    assert model._fitted.selection_bias == pytest.approx(truth.to_numpy(), rel=0.2)
    assert warned["warned: strong selection"]


def test_a_scale_that_leaves_out_a_covariate_is_rejected():
    X, y = insurers(0, 4000, 1)
    mean = 0.1 + 0.4 * X["x0"]
    y["price"] = y["price"].where(
        y["choice"] != 1, mean + (y["price"] - mean) * np.exp(0.3 * X["x0"])
    )
    with pytest.warns(
        SpecificationWarning, match="scale of the offers of 1.*follows 'x0'"
    ):
        ContractionSelection(scale_covariates=[]).fit(X, y)


@pytest.mark.filterwarnings("ignore:Fewer than 10 rows")
def test_a_level_at_which_an_alternative_is_never_chosen_is_named():
    X, y = insurers(0, 2000, 1)
    X["town"] = np.where((X.index < 30) & (y["choice"] != 2), "small", "big")
    with pytest.warns(IdentificationWarning, match=r"chose 2 do not.*town\[small\]"):
        assert ContractionSelection().fit(X, y).converged_


@pytest.mark.parametrize("shape", [0.2, 0.5, 0.8])
def test_tail_index_of_pareto_weights(shape):
    logs = np.log(stats.pareto(1 / shape).rvs(20_000, random_state=0))
    assert tail_index(np.exp(logs), logs) == pytest.approx(shape, abs=0.08)


def test_cells_have_a_range_over_the_correlation():
    X, y = towns(0, n_rows=1200)
    model = ContractionSelection(utility=["u"], **CELLS).fit(X, y)
    lower, upper = model.sensitivity(
        None, X[:50], correlation=(0, 0.5), n_points=2
    ).loc[1, "mean"]
    assert upper == pytest.approx(model.offered_mean(X[:50])[1].mean(), abs=1e-5)
    # To first order, a correlation scales the correction for selection by 1 - rho.
    correction = upper - model.selected_distribution(1, X[:50]).mean()
    assert upper - lower == pytest.approx(correction / 2, rel=0.4)


def test_rare_levels_are_named_and_unrevealed_terms_have_no_error():
    X, y = insurers(0, 2000, 1)
    X["town"] = np.where((X.index < 12) & (y["choice"] != 2), "small", "big")
    with (
        pytest.warns(IdentificationWarning),
        pytest.warns(SmallSampleWarning, match=r"'0:town\[small\]'"),
    ):
        model = ContractionSelection().fit(X, y)
    assert model.offer_params_.loc[(2, "mean", "town[small]"), "std_error"] == np.inf


def test_a_taste_shifter_left_out_of_utility_is_named():
    with pytest.warns(SpecificationWarning, match="shifters disagree.*'u' moves"):
        ContractionSelection().fit(*shifters(0, n_rows=2000))


@pytest.mark.filterwarnings("ignore:The (scale|mean) of the offers")
@pytest.mark.filterwarnings("ignore:The weights that undo selection")
def test_outcomes_that_pile_up_among_many_values_are_pointed_to_cells():
    X, y = insurers(0, 3000, 1)
    with pytest.warns(SpecificationWarning, match="Use cells for discrete"):
        ContractionSelection().fit(X, y.assign(price=y["price"].clip(lower=-0.4)))


def test_one_rare_alternative_leaves_the_coefficient_identified():
    X, y = insurers(0, 2000, 2)
    y.loc[:2, "choice"] = 3
    with pytest.warns(SmallSampleWarning, match="offers of 3 rest on"):
        model = ContractionSelection().fit(X, y)
    assert abs(model.params_["outcome"] + 2) < 3 * model.std_errors_["outcome"] < 1
