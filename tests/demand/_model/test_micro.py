"""Survey statistics, against loops over all choices and finite differences."""

from dataclasses import replace

import numpy as np
import pytest
from numpy.testing import assert_allclose

from skgames.demand._model.factored import Axes, Factored
from skgames.demand._model.micro import Statistics, Survey, SurveyStack
from tests.demand.small_models import (
    KINDS,
    SIZES,
    differences,
    probabilities,
    random_model,
    random_sigma,
)


def functions(income, first, second):
    """The sampling weight, and each statistic's condition and values."""
    conditions = [1.0, (first > 0.3) & (income > 0.2), second > 0.2, 1.0]
    values = [
        income * first * second,
        (first - second) ** 2 / (1 + income),
        np.exp(-income * first) * np.sin(income + second),
        np.abs(income + first - second),
    ]
    return 1 + first, conditions, values


def survey_of(model, income, column, has_second_choices):
    stacks = {}
    for k, values in enumerate(model.markets.split(column)):
        of_consumers = income[model.markets.stacks[k].markets][:, None, None]
        second = values[:, None, :, None] if has_second_choices else 0.5
        arguments = (of_consumers, values[:, :, None, None], second)
        sampling, conditions, values = functions(*map(Factored.of, arguments))
        stacks[k] = SurveyStack(sampling, [None, *conditions[1:3], None], values)
    return Survey(list("abcd"), np.zeros(4), 100, has_second_choices, stacks)


def enumerate_answers(model, delta, sigma, income, column, has_second_choices):
    """Return the chance, the conditions and the values of every possible answer."""
    answers = []
    for t, size in enumerate(SIZES):
        values = np.append(column[:-8][model.markets.codes == t], column[t - 8])
        chances = probabilities(model, delta, sigma, t)
        for j in range(size + 1):
            seconds = [(chances[j], 0.5)]
            if has_second_choices:
                gained = probabilities(model, delta, sigma, t, without=j) - chances
                seconds = [(gained[k], values[k]) for k in range(size + 1) if k != j]
            for chance, second in seconds:
                sampling, given, f = functions(income[t], values[j], second)
                weight = model.weights[t] * chance * sampling
                answers.append(np.broadcast_arrays(weight, *given, *f))
    answers = np.hstack(answers)
    return answers[0] / answers[0].sum(), answers[1:5], answers[5:]


@pytest.mark.parametrize("has_second_choices", [False, True])
@pytest.mark.parametrize("kind", KINDS[1:], ids=str)
def test_statistics_with_their_covariance_and_derivative(kind, has_second_choices):
    rng = np.random.default_rng(0)
    model = replace(random_model(rng, *kind), is_surveyed=True)
    delta, sigma = rng.normal(size=SIZES.sum()), random_sigma(rng, model)
    income = rng.random(model.weights.shape)
    data = income, rng.random(SIZES.sum() + len(SIZES)), has_second_choices
    surveys = (survey_of(model, *data),)
    shares = model.shares(delta, sigma)
    statistics = Statistics(surveys, shares)

    chance, given, values = enumerate_answers(model, delta, sigma, *data)
    means = given * values @ chance / (given @ chance)
    assert_allclose(statistics.values, means, rtol=1e-10)
    influence = given * (values - means[:, None]) / (given @ chance)[:, None]
    covariance = influence * chance @ influence.T / 100
    assert_allclose(statistics.covariance(), covariance, atol=1e-12)

    def at_fixed_shares(sigma):
        return Statistics(surveys, model.invert(shares.log, sigma, delta)).values

    assert_allclose(
        statistics.jacobian(), differences(at_fixed_shares, sigma), atol=1e-6
    )


def test_a_product_is_not_expanded_over_consumers_and_both_choices():
    shapes = [(2, 1, 1, 5), (2, 3, 1, 1), (2, 1, 3, 1)]
    arrays = [1 + np.arange(np.prod(shape)).reshape(shape) for shape in shapes]

    def function(income, first, second):
        is_kept = ((income > 2) & (first == second)).astype(float)
        return (
            is_kept
            * np.log(income)
            * np.where(first > 2, first, second)
            / (income * second)
        )

    product = function(*map(Factored.of, arrays))
    assert Axes(first=True, second=True, consumer=True) not in product.factors
    assert_allclose(np.asarray(product), function(*arrays))
