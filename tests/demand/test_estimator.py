"""The estimates, against other formulations, other solvers and the truth."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import optimize, special
from sklearn.exceptions import ConvergenceWarning
from sklearn.model_selection import GridSearchCV, GroupKFold

from skgames import EZMPECDemand
from skgames.comparators import TwoStageLeastSquaresDemand
from skgames.datasets import load_tuna, make_demand
from skgames.exceptions import SpecificationWarning

pytestmark = pytest.mark.filterwarnings("ignore:.*likely to be biased")

METHODS = ["ez-mpec", "empirical-bayes"]
RANDOM_PRICE = {"random": ["prices"], "integration": "gauss-hermite", "n_nodes": 5}


@pytest.mark.parametrize("method", METHODS)
def test_many_markets_recover_the_truth_where_a_quarter_of_sales_are_zero(method):
    rng = np.random.default_rng(0)
    cost, xi, noise = rng.normal(size=(3, 8000))
    X = pd.DataFrame({"p": cost + 0.7 * xi + 0.5 * noise, "z": cost, "n": 100})
    X["t"] = np.arange(8000) // 4
    delta = (-3.5 - 1.5 * X["p"] + xi).to_numpy().reshape(-1, 4)
    shares = special.softmax(np.pad(delta, ((0, 0), (0, 1))), axis=1)
    y = rng.multinomial(100, shares)[:, :4].ravel()
    settings = {
        "market": "t",
        "market_size": "n",
        "endogenous": "p",
        "instruments": "z",
    }
    model = EZMPECDemand(**settings, method=method).fit(X, y)
    dropped = TwoStageLeastSquaresDemand(**settings).fit(X, y)
    assert (y == 0).mean() > 0.25
    assert model.params_["p"] == pytest.approx(-1.5, abs=0.05)  # three standard errors
    assert dropped.params_["p"] > -1.5 + 4 * 0.05


def test_estimate_meets_the_moments_inside_the_bounds(simulate):
    X, y, settings = simulate(80, instruments=38, ragged=True)
    model = EZMPECDemand(**settings, alpha=0.99).fit(X, y)
    shares = model.shares_
    outside = 1 - shares["fitted"].groupby(X["market_ids"]).transform("sum")
    x = X.assign(intercept=1.0)
    xi = np.log(shares["fitted"] / outside) - x[model.params_.index] @ model.params_
    assert model.objective_ == 0
    assert shares["binding"].any()
    assert (
        shares["fitted"].between(shares["lower"] - 1e-9, shares["upper"] + 1e-9).all()
    )
    assert_allclose(model.xi_, xi, atol=1e-8)
    assert_allclose(xi @ x[["intercept", "w1", *settings["instruments"]]], 0, atol=1e-6)


def test_a_positive_objective_equals_a_direct_search_over_shares(simulate):
    X, y, settings = simulate(12, 10**5, instruments=6, n_products=3)
    model = EZMPECDemand(**settings).fit(X, y)
    z = X.assign(one=1.0)[["one", "w1", "w2", "w3", *settings["instruments"]]]
    x = X.assign(one=1.0)[["one", *settings["characteristics"]]].to_numpy()
    basis = np.linalg.qr(z)[0]

    def outside(log_shares):
        return 1 - np.exp(log_shares).reshape(12, 3).sum(axis=1)

    def regress(log_shares):
        delta = log_shares - np.log(outside(log_shares)).repeat(3)
        return np.linalg.lstsq(basis.T @ x, basis.T @ delta)

    rest, tail = 10**5 - y.groupby(X["market_ids"]).sum(), (1 - 0.9 ** (1 / 12)) / 8
    low = special.betaincinv(rest, 10**5 - rest + 1, tail)
    high = special.betaincinv(rest + 1, 10**5 - rest, 1 - tail)
    found = optimize.minimize(
        lambda w: regress(w)[1][0],
        np.log(model.shares_["observed"] + 1e-6),
        method="SLSQP",
        bounds=np.log(model.shares_[["lower", "upper"]] + 1e-30).to_numpy(),
        constraints=optimize.NonlinearConstraint(outside, low, high),
        options={"ftol": 1e-12, "maxiter": 500},
    )
    assert model.objective_ > 0.1
    assert model.objective_ == pytest.approx(found.fun, rel=1e-5)
    assert_allclose(model.params_, regress(found.x)[0], atol=1e-3)
    assert_allclose(model.bounds_["lower"], model.bounds_["upper"])


@pytest.mark.parametrize("options", [{}, RANDOM_PRICE, {"gmm_steps": 2}])
@pytest.mark.parametrize("method", METHODS)
@pytest.mark.filterwarnings("ignore:The .* nodes integrate")
@pytest.mark.filterwarnings("ignore:The instruments barely predict 'sigma")
def test_very_many_consumers_give_the_exact_share_estimate(method, options):
    sample = make_demand(40, 4, 10**12, random_coefficients=True)
    settings = sample.settings | {"random": (), "agents": None, "integration": "auto"}
    settings |= {"instruments": settings["instruments"][:10], "n_starts": 1, **options}
    exact = EZMPECDemand(**settings, share_bounds="exact").fit(
        sample.data, sample.target
    )
    model = EZMPECDemand(**settings, method=method).fit(sample.data, sample.target)
    assert_allclose(model.params_, exact.params_, atol=5e-3)


@pytest.mark.parametrize(
    ("solver", "n_consumers", "options"),
    [
        ("slsqp", 2000, {"alpha": 0.9}),
        ("slsqp", 10**5, {}),
        ("trust-constr", 10**9, RANDOM_PRICE | {"share_bounds": "exact"}),
        ("trust-constr", 2000, {"alpha": 0.9}),
        *(
            pytest.param("ipopt", *case, marks=pytest.mark.ipopt)
            for case in [
                (2000, {"absorb": "product_ids"}),
                (2000, RANDOM_PRICE),
                (10**9, RANDOM_PRICE | {"share_bounds": "exact"}),
            ]
        ),
    ],
)
@pytest.mark.filterwarnings("ignore:The instruments barely predict 'sigma")
def test_backends_agree(simulate, solver, n_consumers, options):
    X, y, settings = simulate(16, n_consumers, instruments=6, n_products=3)
    settings |= {"n_starts": 1}
    ours = EZMPECDemand(**settings, **options).fit(X, y)
    theirs = EZMPECDemand(**settings, **options, solver=solver).fit(X, y)
    assert_allclose(theirs.params_, ours.params_, atol=5e-4)
    assert theirs.objective_ == pytest.approx(ours.objective_, abs=1e-5)


@pytest.mark.parametrize("method", METHODS)
def test_estimate_does_not_depend_on_the_start(simulate, method):
    X, y, settings = simulate(50, 2000, instruments=12, random_coefficients=True)
    settings |= RANDOM_PRICE | {"agents": None, "method": method}
    options = [{}] + [
        {"init": {"sigma:prices": value}, "n_starts": 1} for value in (0.05, -1.0, 4.0)
    ]
    first, *others = (EZMPECDemand(**settings, **o).fit(X, y).params_ for o in options)
    assert first["sigma:prices"] > 0.1  # not the stationary point at zero
    assert_allclose(others, [first] * len(others), atol=1e-4)


@pytest.mark.filterwarnings("ignore:The .* nodes integrate")
def test_full_covariance_is_recovered_when_there_are_no_shocks():
    rng = np.random.default_rng(0)
    X = pd.DataFrame(rng.normal(size=(300, 2)), columns=["a", "b"])
    nodes, weights = special.roots_hermitenorm(7)
    draws = np.array([(u, v) for u in nodes for v in nodes])
    tastes = [1.0, -0.5] + draws @ np.array([[0.8, 0.0], [-0.6, 0.5]]).T
    utility = np.pad(
        (X.to_numpy() @ tastes.T - 1).reshape(100, 3, -1), ((0, 0), (0, 1), (0, 0))
    )
    y = (
        special.softmax(utility, axis=1)[:, :3]
        @ np.kron(weights, weights)
        / (2 * np.pi)
    )
    X = X.assign(aa=X.a**2, bb=X.b**2, ab=X.a * X.b, aaa=X.a**3, t=np.arange(300) // 3)
    model = EZMPECDemand(
        market="t",
        characteristics=["a", "b"],
        instruments=["aa", "bb", "ab", "aaa"],
        random=["a", "b"],
        correlated=True,
        integration="gauss-hermite",
        share_bounds="exact",
        init={"sigma:a": -0.5},
    ).fit(X, y.ravel())
    truth = {
        "intercept": -1,
        "a": 1,
        "b": -0.5,
        "sigma:a": 0.8,
        "sigma:b:a": -0.6,
        "sigma:b": 0.5,
    }
    assert model.params_.to_dict() == pytest.approx(truth, abs=1e-6)
    assert_allclose(model.predict(X), y.ravel(), rtol=1e-6)


def test_demographics_cross_with_built_in_nodes(cereal):
    agents = cereal.agents[["market_ids", "income"]]
    nodes, weights = special.roots_hermitenorm(3)
    rule = pd.DataFrame({"node": nodes, "weights": weights / weights.sum() / 20})
    settings = cereal.settings | {
        "random": ["prices"],
        "demographics": {"sugar": "income"},
        "n_starts": 1,
    }
    built_in = EZMPECDemand(
        **settings, agents=agents, integration="gauss-hermite", n_nodes=3
    )
    by_hand = EZMPECDemand(
        **settings, agents=agents.merge(rule, "cross"), integration=["node"]
    )
    assert_allclose(
        built_in.fit(cereal.data, cereal.target).objective_,
        by_hand.fit(cereal.data, cereal.target).objective_,
    )


def test_a_spread_estimated_at_zero_has_no_standard_error(cereal):
    logit = EZMPECDemand(**cereal.settings).fit(cereal.data, cereal.target)
    model = EZMPECDemand(**cereal.settings, **RANDOM_PRICE).fit(
        cereal.data, cereal.target
    )
    assert model.params_["sigma:prices"] < 1e-4
    assert model.std_errors_["sigma:prices"] == np.inf
    assert logit.std_errors_["prices"] < model.std_errors_["prices"] < np.inf
    assert "estimated at zero" in " ".join(model.summary().notes)


def test_counts_and_shares_give_one_fit(simulate):
    X, y, settings = simulate(ragged=True)
    counts = EZMPECDemand(**settings).fit(X, y)
    shares = EZMPECDemand(**settings).fit(X, y / X["consumers"])
    assert_allclose(shares.params_, counts.params_, atol=1e-7)
    assert shares.score(X, y / X["consumers"]) == pytest.approx(counts.score(X, y))


def test_counts_alone_are_rare_purchases():
    rng = np.random.default_rng(0)
    X = rng.normal(size=(2000, 2))
    y = rng.poisson(np.exp(X @ [1.0, -0.5] + rng.normal(0, 0.5, 2000)))
    with pytest.warns(SpecificationWarning, match="rare purchases"):
        model = EZMPECDemand().fit(X, y)
    assert_allclose(model.params_[["x0", "x1"]], [1.0, -0.5], atol=0.08)


def test_tuna_with_its_zeros():
    X, y = load_tuna(return_X_y=True)
    settings = {"market": "market_ids", "market_size": "consumers", "absorb": "brand"}
    model = EZMPECDemand(**settings).fit(X, y)
    assert (model.shares_["observed"] == 0).mean() == pytest.approx(0.41, abs=0.005)
    assert model.params_["prices"] == pytest.approx(-6.34, abs=0.005)
    assert model.bounds_.loc["prices"].tolist() == [-np.inf, np.inf]

    # Maximum likelihood with normal shocks, by quadrature. Given the market's total
    # rate, counts are independent Poissons, which leaves one-dimensional integrals.
    sold, n = y.to_numpy().reshape(-1, 4, 1), X["consumers"].to_numpy()[::4, None]
    nodes, weights = special.roots_hermitenorm(61)
    rest = n - sold.sum(axis=1) + 1
    rate = np.log(rest) + np.linspace(-6, 4, 21) / np.sqrt(rest)

    def loss(theta):
        mean = theta[:4] + theta[4] * X["prices"].to_numpy().reshape(-1, 4)
        delta = mean[:, :, None] + theta[5] * nodes
        terms = (sold * delta)[:, None] - np.exp(
            delta[:, None] + rate[:, :, None, None]
        )
        peak = terms.max(axis=3)
        by_rate = (peak + np.log(np.exp(terms - peak[..., None]) @ weights)).sum(axis=2)
        return -special.logsumexp(by_rate + n * rate - np.exp(rate), axis=1).sum()

    start = [-1.7811, -1.71075, -1.66268, -1.44944, -7.16096, 2.76799]  # its optimum
    exact = optimize.minimize(loss, start, method="BFGS", tol=1e-2).x[4]
    bayes = EZMPECDemand(**settings, method="empirical-bayes").fit(X, y)
    assert bayes.params_["prices"] == pytest.approx(exact, rel=0.06)


def test_a_search_over_alpha_gives_scores_that_differ():
    sample = make_demand(n_consumers=1000)
    search = GridSearchCV(
        EZMPECDemand(**sample.settings), {"alpha": [0.01, 0.1, 0.9]}, cv=GroupKFold(2)
    ).fit(sample.data, sample.target, groups=sample.data["market_ids"])
    assert np.abs(np.diff(search.cv_results_["mean_test_score"])).min() > 1e-4


def test_summary_says_when_alpha_cannot_move_the_estimate(simulate):
    X, y, settings = simulate(instruments=1)
    wide, narrow = (EZMPECDemand(**settings, alpha=a).fit(X, y) for a in (0.01, 0.9))
    assert_allclose(wide.params_, narrow.params_)
    notes = " ".join(wide.summary().notes)
    assert "alpha shapes the sets but not the estimate" in notes
    assert "objective is zero" in notes


def test_score_is_the_likelihood_of_predictions_made_without_y(simulate):
    X, y, settings = simulate(ragged=True)
    model = EZMPECDemand(**settings).fit(X, y)
    shuffled = y.groupby(X["market_ids"]).transform(lambda sales: np.roll(sales, 1))
    for sales, weights in [(y, 1 + X["market_ids"] % 3), (shuffled, 1 + 0 * y)]:
        rows = X.assign(sales=sales, share=model.predict(X), weight=weights)
        total = consumers = 0.0
        for _, market in rows.groupby("market_ids"):
            n, weight = market["consumers"].iloc[0], market["weight"].iloc[0]
            total += weight * market["sales"] @ np.log(market["share"])
            total += (
                weight * (n - market["sales"].sum()) * np.log1p(-market["share"].sum())
            )
            consumers += weight * n
        assert model.score(X, sales, weights) == pytest.approx(total / consumers)


def test_score_warns_when_a_market_was_split(simulate):
    X, y, settings = simulate()
    train = X["product_ids"] < 3
    model = EZMPECDemand(**settings).fit(X[train], y[train])
    with pytest.warns(SpecificationWarning, match="GroupKFold"):
        model.score(X[~train], y[~train])


@pytest.mark.parametrize("options", [{}, {"method": "empirical-bayes"}, RANDOM_PRICE])
def test_running_out_of_iterations_warns(simulate, options):
    X, y, settings = simulate()
    with pytest.warns(ConvergenceWarning, match="did not converge"):
        model = EZMPECDemand(**settings, **options, max_iter=1).fit(X, y)
    assert not model.converged_
