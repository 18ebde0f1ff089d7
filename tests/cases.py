"""One realistic fit of each estimator, for the tests that hold all five to one rule."""

from dataclasses import dataclass, field
from functools import cache, cached_property

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from sklearn.base import BaseEstimator, clone
from sklearn.compose import make_column_transformer
from sklearn.pipeline import Pipeline
from sklearn.preprocessing import StandardScaler

import skgames
from skgames import datasets


@dataclass
class Case:
    """An estimator with its data.

    ``group`` is the column of market ids, ``covariate`` a column of numbers in the
    payoff, and ``grid`` a setting whose first value changes the fit.
    """

    estimator: BaseEstimator
    X: pd.DataFrame
    y: pd.DataFrame | pd.Series
    group: str
    covariate: str
    grid: dict = field(default_factory=dict)

    def new(self, **settings):
        return clone(self.estimator).set_params(**settings)

    @cached_property
    def fitted(self):
        return self.new().fit(self.X, self.y)

    @property
    def slope(self):
        """The name of a coefficient of ``covariate``."""
        return next(n for n in self.fitted.params_.index if n.endswith(self.covariate))

    def assert_same_fit(self, model):
        found, expected = (results(each, self.slope) for each in (model, self.fitted))
        assert_same_results(found, expected)

    @property
    def frame(self):
        return pd.concat([self.X, self.y], axis=1)

    def split(self, frame):
        target = self.y.name if self.y.ndim == 1 else list(self.y)
        return frame.drop(columns=target), frame[target]


def entry():
    data = datasets.make_entry_game(4000, random_state=0)
    estimator = skgames.EntryGameBounds(**data.settings)
    X = data.data.assign(market=np.arange(4000))
    grid = {"shared": [("size",), ()]}
    return Case(estimator, X, data.target, "market", "size", grid)


def long_entry():
    data = datasets.make_entry_firms(400, max_firms=8, random_state=0)
    estimator = skgames.EntryGameBounds(
        **data.settings, covariates=["size", "presence"]
    )
    return Case(estimator, data.data, data.target, "market", "size")


def demand():
    data = datasets.make_demand(30, 4, 20000, random_state=0)
    instruments = data.settings["instruments"][:6]
    estimator = skgames.EZMPECDemand(**data.settings | {"instruments": instruments})
    X = data.data[["market_ids", "consumers", "w1", "w2", "w3", "prices", *instruments]]
    grid = {"alpha": [0.9, 0.01]}
    return Case(estimator, X, data.target, "market_ids", "prices", grid)


def dynamic(estimator):
    data = datasets.make_dynamic_game(400, 6, n_players=3, random_state=0)
    lags = [f"lag_{player}" for player in data.target]
    estimator.set_params(
        lagged_actions=lags, discount=0.95, market="market", time="period"
    )
    grid = {"discount": [0.5, 0.95]}
    return Case(estimator, data.data, data.target, "market", "size", grid)


def selection():
    X, y = datasets.make_selection(3000, latent=False, random_state=0, return_X_y=True)
    estimator = skgames.ContractionSelection(
        cells=["x1", "x2"], utility={"A": ["x1"]}, cluster="town"
    )
    X = X.assign(town=np.arange(3000) % 100)
    return Case(estimator, X, y, "town", "x1", {"link": ["probit", "logit"]})


BUILDERS = {
    "EntryGameBounds": entry,
    "EZMPECDemand": demand,
    "NPLGame": lambda: dynamic(skgames.NPLGame()),
    "SpectralNPLGame": lambda: dynamic(skgames.SpectralNPLGame()),
    "ContractionSelection": selection,
}

# One case for each way of reading a table: both dynamic games read theirs by one code.
FAMILIES = {name: BUILDERS[name] for name in BUILDERS if name != "SpectralNPLGame"}
FAMILIES["long entry"] = long_entry


@cache
def build(name):
    return (BUILDERS | FAMILIES)[name]()


@pytest.fixture(params=BUILDERS)
def case(request):
    return build(request.param)


@pytest.fixture(name="case", params=FAMILIES)
def family_case(request):
    """Import this for tests of input."""
    return build(request.param)


def pipeline(case):
    scale = make_column_transformer(
        (StandardScaler(with_mean=False), [case.covariate]),
        remainder="passthrough",
        verbose_feature_names_out=False,
    )
    steps = [("scale", scale), ("model", case.new())]
    return Pipeline(steps).set_output(transform="pandas")


def results(estimator, name):
    """The estimate, and the ends of both sets in one parameter."""
    sets = estimator.estimated_set_, estimator.conf_set_
    ends = np.ravel([each.project(name) for each in sets])
    labels = [f"end {k} of {name}" for k in range(4)]
    return pd.concat([estimator.params_, pd.Series(ends, labels)])


def assert_same_results(found, expected):
    assert list(found.index) == list(expected.index)
    assert expected.notna().all(axis=None)
    assert_allclose(found, expected, rtol=1e-5, atol=1e-5)
