import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose
from scipy import stats
from sklearn.exceptions import ConvergenceWarning

from skgames.exceptions import FewObservationsWarning
from skgames.inference import ParameterSet
from skgames.inference._bootstrap import cluster_bootstrap, warn_of_few_draws
from skgames.inference._sets import Extreme, point_set
from skgames.inference._wald import cluster_covariance, wald_set, wald_test


class Disc:
    def __init__(self, reason=None, converged=True):
        self.reason, self.converged, self.n_calls = reason, converged, 0

    def why_empty(self):
        return self.reason

    def contains(self, theta):
        return np.linalg.norm(theta - [3, 0]) <= 1

    def extreme(self, direction):
        self.n_calls += 1
        value = 3 * direction[0] + np.linalg.norm(direction)
        return Extreme(value, self.converged, direction[1] > 0, "gave up")


@pytest.fixture(scope="module")
def regression():
    rng = np.random.default_rng(0)
    X = pd.DataFrame(rng.normal(size=(200, 2)), columns=["a", "b"])
    X["b"] += X["a"]
    return sm.OLS(X["a"] + rng.normal(size=200), X)


def test_projections_are_lazy_kept_and_safe_from_edits():
    region = Disc()
    found = ParameterSet(["a", "b"], region)
    assert region.n_calls == 0
    assert found.project("a") == (2, 4)
    assert region.n_calls == 2
    intervals = found.intervals
    intervals.iloc[:] = 0
    assert found.intervals.to_numpy().tolist() == [[2, 4], [-1, 1]]
    assert found.on_bound.to_numpy().tolist() == [[False, False], [False, True]]
    assert region.n_calls == 4
    assert found.project({"b": 4, "a": 3}) == (4, 14)
    assert found.contains(pd.Series({"b": 0.5, "a": 3}))
    assert not found.contains([0.5, 3])


def test_a_point_with_a_free_parameter():
    found = point_set(pd.Series({"a": 1.0, "b": 2.0}), free=[False, True])
    assert found.intervals.to_numpy().tolist() == [[1, 1], [-np.inf, np.inf]]
    assert found.contains([1, 99])
    assert not found.contains([1.001, 2])


def test_empty_set():
    found = ParameterSet(["a", "b"], Disc("The model is rejected."))
    assert found.is_empty
    assert found.intervals.isna().all(axis=None)
    assert not found.contains([3, 0])


def test_a_failed_projection_warns_at_the_callers_line():
    found = ParameterSet(["a", "b"], Disc(converged=False))
    with pytest.warns(ConvergenceWarning, match="'a', 'b'.*gave up") as caught:
        assert not found.converged.any(axis=None)
    assert caught[0].filename == __file__


@pytest.mark.parametrize(
    ("theta", "cause"),
    [
        ({"a": 1}, "value for 'b'"),
        ({"a": 1, "bb": 1}, "Did you mean 'b'"),
        ([1], "2 finite numbers"),
        ([1, np.nan], "2 finite numbers"),
    ],
)
def test_bad_vector(theta, cause):
    with pytest.raises(ValueError, match=cause):
        ParameterSet(["a", "b"], Disc()).contains(theta)


def test_wald_set_equals_statsmodels(regression):
    fit = regression.fit(cov_type="HC0")
    found = wald_set(fit.params, fit.cov_params, level=0.9)
    assert_allclose(found.intervals, fit.conf_int(0.1))
    assert_allclose(found.project([1, -2]), fit.t_test([1, -2]).conf_int(0.1)[0])
    points = fit.params.to_numpy() + np.random.default_rng(0).normal(0, 0.15, (50, 2))
    accepted = [fit.wald_test((np.eye(2), p), scalar=True).pvalue > 0.1 for p in points]
    assert 0 < sum(accepted) < 50
    assert [found.contains(point) for point in points] == accepted


def test_wald_set_with_free_and_fixed_parameters():
    params = pd.Series({"free": 1.0, "fixed": 2.0, "usual": 0.0})
    found = wald_set(params, np.diag([np.inf, 0, 1]), level=0.95)
    expected = [[-np.inf, np.inf], [2, 2], [-1.959964, 1.959964]]
    assert_allclose(found.intervals, expected)
    assert found.contains([1e9, 2, 1.9])
    assert not found.contains([1, 2, 2])
    assert not found.contains([1, 2.1, 0])


def test_cluster_covariance_equals_statsmodels(regression):
    groups = np.arange(200) % 23
    fit = regression.fit(
        cov_type="cluster", cov_kwds={"groups": groups, "use_correction": False}
    )
    influence = regression.pinv_wexog.T * fit.resid.to_numpy()[:, None]
    assert_allclose(cluster_covariance(influence, groups), fit.cov_params())
    assert np.isinf(cluster_covariance(influence, 0 * groups)).all()


def bootstrap_mean(statistic, **options):
    estimate = pd.Series({"mean": 0.0})
    return cluster_bootstrap(
        statistic, estimate, 100, level=0.95, random_state=0, **options
    )


def test_bootstrap_of_a_mean_matches_its_closed_form():
    values = np.linspace(-1, 1, 100)
    result = bootstrap_mean(lambda counts, _: [counts @ values / 100], n_boot=2000)
    error = values.std() / 10
    assert result.std_errors["mean"] == pytest.approx(error, rel=0.05)
    assert_allclose(result.intervals, [[-1.96 * error, 1.96 * error]], rtol=0.1)


def test_bootstrap_counts_its_failures():
    with pytest.warns(ConvergenceWarning, match="of 200 bootstrap replications"):
        result = bootstrap_mean(
            lambda counts, _: [1] if counts[0] else None, n_boot=200
        )
    assert 0 < result.n_failed == 200 - len(result.draws)


def test_too_few_draws_state_the_coverage_that_they_give():
    with pytest.warns(FewObservationsWarning, match=r"20 .* about 86\.0%.* least 75"):
        bootstrap_mean(lambda _, rng: [rng.uniform()], n_boot=20)
    # For uniform draws, an interval's length is the probability that it holds.
    draws = np.random.default_rng(0).uniform(size=(20, 20_000))
    lower, upper = np.quantile(draws, [0.025, 0.975], axis=0)
    assert np.mean(upper - lower) == pytest.approx(0.860, abs=0.002)


@pytest.mark.parametrize(("level", "needed"), [(0.9, 35), (0.95, 75), (0.99, 395)])
def test_a_higher_level_needs_more_draws(level, needed):
    warn_of_few_draws(needed, level)
    with pytest.warns(FewObservationsWarning, match=f"at least {needed},"):
        warn_of_few_draws(needed - 1, level)


def test_a_statistic_that_some_draws_lack_gets_no_interval():
    result = bootstrap_mean(lambda counts, _: [1 if counts[0] else np.nan], n_boot=80)
    assert result.intervals.isna().all(axis=None)


@pytest.mark.parametrize("df", [5, np.inf])
def test_the_joint_region_ends_where_the_joint_test_rejects(df):
    conf_set = wald_set(pd.Series({"a": 0.0, "b": 0.0}), np.eye(2), level=0.9, df=df)
    edge = conf_set.project("a")[1] * conf_set._region.joint_stretch(2)
    assert conf_set.contains([0.999 * edge, 0])
    assert not conf_set.contains([1.001 * edge, 0])


def test_a_lower_guarantee_heads_the_set_and_leaves_the_original():
    conf_set = wald_set(pd.Series({"a": 0.0}), np.eye(1), level=0.95)
    assert conf_set._guaranteeing(0.95 - 0.1)._heading() == "85% guaranteed, Wald"
    assert conf_set._heading() == "95%, Wald"


def test_finite_degrees_of_freedom_give_the_t_test_of_a_mean():
    values = np.random.default_rng(0).normal(0.5, 1, size=6)
    variance = np.array([[values.var(ddof=1) / 6]])
    conf_set = wald_set(pd.Series({"mean": values.mean()}), variance, level=0.9, df=5)
    expected = stats.ttest_1samp(values, 0)
    low, high = expected.confidence_interval(0.9)
    assert conf_set.project("mean") == pytest.approx((low, high))
    assert wald_test(conf_set, "mean").pvalue == pytest.approx(expected.pvalue)
    assert conf_set.contains([high - 1e-6])
    assert not conf_set.contains([high + 1e-6])
