"""The estimators, against published values, statsmodels and direct maximisation."""

import pickle

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose
from scipy import optimize, special
from sklearn.ensemble import RandomForestClassifier
from sklearn.exceptions import ConvergenceWarning
from sklearn.linear_model import LogisticRegression

from skgames import NPLGame, SpectralNPLGame
from skgames.datasets import (
    fetch_wholesale_clubs,
    make_dynamic_game,
    make_unstable_duopoly,
)
from skgames.dynamic import entry_payoff, solve_equilibrium
from skgames.dynamic._inference.stability import _radius_by_differences
from skgames.dynamic._model import game as _game
from skgames.exceptions import (
    FewObservationsWarning,
    IdentificationWarning,
    SmallSampleWarning,
)
from skgames.solvers import Spectral

CLUBS = {
    "lagged_actions": ["lactive1", "lactive2", "lactive3"],
    "discount": 0.95,
    "market": "market",
}


def fit(kind, game, **changes):
    return kind(**game.settings | changes).fit(game.data, game.target)


@pytest.fixture(scope="module")
def duopoly():
    return make_dynamic_game(1000, 5, competition=2.0, n_players=2)


@pytest.fixture(scope="module")
def unstable():
    return make_dynamic_game(5000, competition=4.0)


@pytest.fixture(scope="module")
def by_anderson(unstable):
    return fit(SpectralNPLGame, unstable, solver="anderson", n_starts=1)


@pytest.mark.real_data
@pytest.mark.parametrize("kind", [NPLGame, SpectralNPLGame])
def test_wholesale_clubs(kind):
    clubs = fetch_wholesale_clubs()
    X, y = clubs.data, clubs.target
    model = kind(**CLUBS, transition=clubs.transition).fit(X, y)
    costs = [f"active{firm}:fixed_cost" for firm in (1, 2, 3)]
    assert list(model.params_.index) == ["pop", "competition", "entry_cost", *costs]
    npl = [0.105501, 0.138516, 8.861575, 0.134605, 0.128596, 0.196705]
    assert_allclose(model.params_, npl, atol=1e-5, rtol=0)
    assert model.log_likelihood_ == pytest.approx(-1639.1518, abs=1e-4)
    assert model.score(X, y) * len(X) == pytest.approx(model.log_likelihood_)
    errors = [0.0093, 0.0306, 0.174, 0.032, 0.034, 0.032]
    assert_allclose(model.std_errors_, errors, rtol=0.01)

    model.set_params(efficient=True).fit(X, y)
    mle = [0.105594, 0.136754, 8.855498, 0.136416, 0.129880, 0.197106]
    assert_allclose(model.params_, mle, atol=1e-5, rtol=0)
    assert model.log_likelihood_ == pytest.approx(-1639.1302, abs=1e-4)

    estimated = kind(**CLUBS).fit(X, y)
    assert estimated.params_["competition"] == pytest.approx(0.1403, abs=5e-5)


def test_iteration_cycles_where_spectral_converges(unstable):
    with pytest.warns(ConvergenceWarning, match="cycle.*attenuation.*SpectralNPLGame"):
        cycling = fit(NPLGame, unstable, max_iter=100)
    assert not cycling.converged_
    assert cycling.params_["competition"] < 3
    assert np.isinf(cycling.std_errors_).all()
    assert "attenuation" in str(cycling.summary())
    assert not hasattr(cycling, "equilibrium_")
    with pytest.raises(ValueError, match="did not converge"):
        cycling.counterfactual({"competition": 0})

    model = fit(SpectralNPLGame, unstable, n_starts=1)
    assert model.conf_set_.contains(unstable.params)
    assert min(model.spectral_radius_, model.best_response_radius_) > 1.4
    relaxed = fit(NPLGame, unstable, relaxation=0.5)
    assert_allclose(relaxed.params_, model.params_, atol=1e-5)


@pytest.mark.parametrize("max_iter", [40, 120])
def test_a_cycle_that_narrows_slowly_is_still_a_cycle(unstable, max_iter):
    with pytest.warns(ConvergenceWarning, match="cycle of period 2"):
        fit(NPLGame, unstable, max_iter=max_iter)


def test_slow_convergence_is_told_from_a_cycle():
    game = make_dynamic_game(5000, competition=2.0)
    with pytest.warns(ConvergenceWarning, match="slow convergence"):
        fit(NPLGame, game, max_iter=60)
    model = fit(NPLGame, game)
    residuals = model.history_["residual"].to_numpy()
    rate = (residuals[-1] / residuals[-21]) ** (1 / 20)
    assert model.spectral_radius_ == pytest.approx(rate, abs=2e-3)


@pytest.mark.parametrize("name", ["barzilai-borwein", "la-cruz", "varadhan-roland"])
def test_step_lengths_reach_the_same_estimate(unstable, by_anderson, name):
    solver = Spectral(step_length=name)
    model = fit(SpectralNPLGame, unstable, solver=solver, n_starts=1)
    assert_allclose(model.params_, by_anderson.params_, atol=1e-5)


@pytest.mark.parametrize("changes", [{}, {"link": "probit"}, {"actions": [0, 1, 2]}])
def test_radius_is_that_of_the_numerical_jacobian(changes):
    game = make_dynamic_game(300, competition=3.0, n_players=3)
    X, y = game.data, game.target
    if "actions" in changes:
        rng, lags = np.random.default_rng(0), game.settings["lagged_actions"]
        X[lags], y = (a * rng.integers(1, 3, a.shape) for a in (X[lags], y))
    model = SpectralNPLGame(**game.settings | changes, n_starts=1).fit(X, y)
    estimate = model._fitted
    expected = _radius_by_differences(estimate.game, estimate.sample, estimate.solution)
    assert model.spectral_radius_ == pytest.approx(expected, abs=1e-4)


def test_multistart_escapes_the_wrong_fixed_point():
    game = make_unstable_duopoly(20_000)
    wrong = fit(NPLGame, game)
    assert wrong.params_["competition"] == pytest.approx(1.73, abs=0.05)
    model = fit(SpectralNPLGame, game)
    assert_allclose(model.params_, game.params, atol=0.15)
    points = model.fixed_points_
    assert points["log_likelihood"].is_monotonic_decreasing
    assert_allclose(points.iloc[0], [*model.params_, model.log_likelihood_])
    assert np.isclose(points["log_likelihood"], wrong.log_likelihood_).sum() == 1
    assert "several fixed points" in str(model.summary())


def test_stopping_short_of_a_better_fixed_point_warns():
    game = make_unstable_duopoly(20_000)
    init = [
        fit(NPLGame, game).equilibrium_.probabilities,
        game.equilibrium.probabilities,
    ]
    with pytest.warns(ConvergenceWarning, match="higher pseudo-likelihood"):
        fit(SpectralNPLGame, game, init=init, n_starts=2, solver="anderson", max_iter=7)


def test_every_kind_of_start(duopoly):
    known = duopoly.equilibrium.probabilities
    forest = RandomForestClassifier(5, random_state=0)
    init = ["frequency", "logit", "random", LogisticRegression(), forest, known[::-1]]
    model = fit(NPLGame, duopoly, init=init, n_starts=7)
    assert list(model.starts_["init"][3:]) == [
        "LogisticRegression",
        "RandomForestClassifier",
        "given",
        "random",
    ]
    assert (model.starts_["fixed_point"] == 0).all()
    by_label = fit(NPLGame, duopoly, init=known.iloc[::-1, ::-1], n_steps=1)
    by_position = fit(NPLGame, duopoly, init=known.to_numpy().tolist(), n_steps=1)
    assert_allclose(by_label.params_, by_position.params_)
    with pytest.raises(ValueError, match="first stage"):
        by_label.bootstrap()


def test_steps_retrace_the_iteration(duopoly):
    path = fit(NPLGame, duopoly).history_.drop(columns="residual")
    for n_steps in (1, 2, 5):
        model = fit(NPLGame, duopoly, n_steps=n_steps)
        assert (model.converged_, model.n_iter_) == (True, n_steps)
        assert_allclose(model.params_, path.iloc[n_steps - 1])
    truth = duopoly.equilibrium.follow(model.params_).probabilities
    assert_allclose(model.equilibrium_.probabilities, truth, atol=1e-7)


def test_myopic_two_step_is_a_logit_on_expected_rivals(duopoly):
    X, y = duopoly.data, duopoly.target
    beliefs = y.groupby([X["size"], X["lag_firm1"], X["lag_firm2"]]).transform("mean")
    design = pd.concat(
        pd.DataFrame(
            {
                "size": X["size"],
                "competition": -np.log(2) * beliefs[rival],
                "entry_cost": X[f"lag_{firm}"] - 1,
                f"{firm}:fixed_cost": -1,
            }
        )
        for firm, rival in [("firm1", "firm2"), ("firm2", "firm1")]
    ).fillna(0)
    logit = sm.Logit(y.to_numpy().T.ravel(), design).fit(disp=0)
    model = fit(NPLGame, duopoly, discount=0.0, n_steps=1)
    assert_allclose(model.params_, logit.params[model.params_.index], atol=1e-7)


def test_two_step_warns_of_thin_cells():
    with pytest.warns(SmallSampleWarning, match="fewer than ten"):
        fit(NPLGame, make_dynamic_game(400), n_steps=1)


@pytest.mark.parametrize("link", ["logit", "probit"])
def test_efficient_estimate_maximises_the_nested_likelihood(duopoly, link):
    model = fit(SpectralNPLGame, duopoly, efficient=True, link=link, n_starts=1)
    X, y, equilibrium = duopoly.data, duopoly.target, model.equilibrium_
    states = pd.MultiIndex.from_frame(X.drop(columns=["market", "period"]))
    rows = equilibrium.probabilities.index.get_indexer(states)

    def log_likelihood(theta):
        active = equilibrium.follow(theta).probabilities.to_numpy()[rows]
        return np.log(np.where(y, active, 1 - active)).sum()

    theta, errors = model.params_.to_numpy(), model.std_errors_.to_numpy()
    assert log_likelihood(theta) == pytest.approx(model.log_likelihood_, abs=1e-5)
    for step in np.diag(0.01 * errors):
        assert abs(log_likelihood(theta + step) - log_likelihood(theta - step)) < 2e-5
    npl = fit(NPLGame, duopoly, link=link)
    assert model.log_likelihood_ > npl.log_likelihood_
    from_two_step = fit(NPLGame, duopoly, efficient=True, link=link, n_steps=1)
    assert_allclose(from_two_step.params_, theta, atol=1e-5)


def test_one_player_has_a_zero_jacobian_and_npl_is_maximum_likelihood():
    game = make_dynamic_game(2000, n_players=1)
    model = fit(NPLGame, game)
    assert model.best_response_radius_ < 1e-6
    # The sample's mapping keeps a term in the residuals, of order n ** -0.5.
    residuals = model.history_["residual"].to_numpy()
    assert model.spectral_radius_ == pytest.approx(residuals[-1] / residuals[-2], 0.1)
    efficient = fit(NPLGame, game, efficient=True)
    assert_allclose(model.params_, efficient.params_, atol=1e-7)
    assert_allclose(model.std_errors_, efficient.std_errors_, rtol=1e-6)


@pytest.mark.parametrize(("link", "peer"), [("logit", sm.Logit), ("probit", sm.Probit)])
def test_static_lone_player_is_a_binary_choice_model(link, peer):
    rng = np.random.default_rng(0)
    X, new = rng.normal(size=(2, 300, 2)) * [1, 1e6]
    y = X @ [1, -1e-6] + rng.logistic(size=300) > 0.5
    expected = peer(y, np.c_[X, -np.ones(300)]).fit(disp=0, cov_type="HC0")
    model = NPLGame(link=link).fit(X, y)
    assert_allclose(model.params_, expected.params, rtol=1e-6)
    active = expected.predict(np.c_[new, -np.ones(300)])
    assert_allclose(model.predict_proba(new)[:, 1], active, atol=1e-7)
    if link == "logit":  # the probit's observed and expected information differ
        assert_allclose(model.std_errors_, expected.bse, rtol=1e-6)


def test_static_lone_player_with_three_actions_is_a_multinomial_logit():
    rng = np.random.default_rng(0)
    x = rng.normal(size=(500, 1))
    codes = (x * [0, 1, -1] + rng.gumbel(size=(500, 3))).argmax(axis=1)
    labels = np.array(["out", "small", "large"])
    model = NPLGame(actions=list(labels)).fit(x, labels[codes])
    expected = sm.MNLogit(codes, np.c_[x, -np.ones(500)]).fit(disp=0)
    assert_allclose(model.params_, expected.params.ravel(), atol=1e-7)
    assert list(model.predict(x)) == list(labels[expected.predict().argmax(axis=1)])


def test_static_game_predicts_the_equilibrium_of_new_markets():
    def equilibrium(x, slope, competition, *costs):
        def respond(p):
            return special.expit(slope * x - competition * np.log(2) * p[::-1] - costs)

        return optimize.fixed_point(respond, np.full(2, 0.5), method="iteration")

    rng = np.random.default_rng(0)
    x = rng.choice(np.linspace(-3, 3, 30), size=(20_000, 1))
    truth = [1.0, 3.0, -1.0, 0.5]
    active = {value: equilibrium(value, *truth) for value in np.unique(x)}
    y = rng.random((len(x), 2)) < [active[value] for value in x[:, 0]]
    model = SpectralNPLGame(n_starts=2).fit(x, y)
    assert model.conf_set_.contains(truth)
    new = np.array([[-7.0], [0.123], [x[0, 0]], [5.0]])
    expected = [equilibrium(value, *model.params_) for value in new[:, 0]]
    assert_allclose(model.predict_proba(new), expected, atol=1e-7)
    assert np.ptp(model.counterfactual({"competition": 0}).statistics["change"]) > 0.1


def test_three_actions_are_recovered(duopoly):
    params = {"small:size": 0.5, "big:size": 1, "competition": 1.5, "entry_cost": 1}
    params |= {"switching_cost": 0.7}
    for firm, extra in [("firm1", 0.0), ("firm2", 0.3)]:
        params |= {f"{firm}:small:fixed_cost": 0.5 + extra, f"{firm}:big:fixed_cost": 2}
    actions, transition = ["out", "small", "big"], duopoly.settings["transition"]
    X, y = solve_equilibrium(
        params,
        players=["firm1", "firm2"],
        discount=0.95,
        transition=transition,
        actions=actions,
    ).simulate(20_000, 5)
    model = SpectralNPLGame(**duopoly.settings, actions=actions, n_starts=3).fit(X, y)
    assert model.conf_set_.contains(params)
    assert model.std_errors_.max() < 0.15
    probabilities = model.predict_proba(X[:4])
    assert_allclose(np.sum(probabilities, axis=2), np.ones((2, 4)))


def test_matrix_free_fit_equals_dense(monkeypatch):
    game = make_dynamic_game(500, 4, competition=2.0, n_players=3)
    dense = fit(SpectralNPLGame, game, n_starts=1, transition=None)
    expected = [dense.params_, dense.std_errors_, dense.spectral_radius_]
    monkeypatch.setattr(_game, "MAX_DENSE_STATES", 0)
    model = fit(SpectralNPLGame, game, n_starts=1, transition=None)
    found = [model.params_, model.std_errors_, model.spectral_radius_]
    assert_allclose(np.hstack(found), np.hstack(expected), atol=1e-5)


def test_influence_of_two_steps_from_the_logit_is_near_the_derivative(duopoly):
    fitted = fit(NPLGame, duopoly, transition=None, n_steps=2, init="logit")._fitted
    rows, market = fitted._influence(), duopoly.data["market"]
    for k, column in enumerate(rows.T):
        step = np.sign(np.bincount(market, column))
        ahead, behind = (fitted.resampled(1 + h * step).params for h in (1e-3, -1e-3))
        slope = (ahead - behind).iloc[k] / 2e-3
        assert step[market] @ column == pytest.approx(slope, rel=0.03)


def test_bootstrap_agrees_with_the_standard_errors(duopoly):
    model = fit(NPLGame, duopoly, transition=None, tol=1e-4)
    result = model.bootstrap(200)
    assert result.n_failed == 0
    assert_allclose(result.std_errors, model.std_errors_, rtol=0.2)


def test_clustering_sees_through_duplicated_markets(duopoly):
    X, y = duopoly.data, duopoly.target
    copies = pd.concat([X, X.assign(market=X["market"] + 1000)], ignore_index=True)
    twice = pd.concat([y, y], ignore_index=True)
    naive = NPLGame(**duopoly.settings).fit(copies, twice)
    copies["region"] = copies["market"] % 1000
    clustered = NPLGame(**duopoly.settings, cluster="region").fit(copies, twice)
    once = fit(NPLGame, duopoly)
    assert_allclose(clustered.std_errors_, once.std_errors_, rtol=1e-6)
    assert_allclose(naive.std_errors_ * np.sqrt(2), once.std_errors_, rtol=1e-6)


def test_fixing_a_parameter_at_its_estimate_changes_nothing(duopoly):
    free = fit(NPLGame, duopoly)
    model = fit(NPLGame, duopoly, fixed_params=free.params_[["entry_cost"]])
    assert_allclose(model.params_, free.params_.drop("entry_cost"), atol=1e-6)
    assert_allclose(model.equilibrium_.params, free.params_, atol=1e-6)
    assert f"entry_cost = {free.params_['entry_cost']:g}" in str(model.summary())


@pytest.mark.parametrize("efficient", [False, True])
def test_collinear_terms_are_named_and_spare_the_others(duopoly, efficient):
    def payoff(situation):
        return entry_payoff(situation) | {"again": situation.action * 1.0}

    with pytest.warns(IdentificationWarning, match="'again', 'firm1:fixed_cost'"):
        model = fit(NPLGame, duopoly, payoff=payoff, efficient=efficient)
    assert np.isinf(model.std_errors_[3:]).all()
    assert list(np.isinf(model.bounds_["upper"])) == [False] * 3 + [True] * 3
    clean = fit(NPLGame, duopoly, efficient=efficient)
    assert model.n_iter_ <= 2 * clean.n_iter_
    assert_allclose(model.params_[:3], clean.params_[:3], atol=1e-6)
    assert_allclose(model.std_errors_[:3], clean.std_errors_[:3], rtol=1e-5)


def test_a_firm_that_never_enters_is_flagged(duopoly):
    X, y = duopoly.data.assign(lag_firm2=0), duopoly.target.assign(firm2=0)
    with pytest.warns(IdentificationWarning, match="firm2:fixed_cost"):
        model = SpectralNPLGame(**duopoly.settings).fit(X, y)
    assert np.isinf(model.std_errors_["firm2:fixed_cost"])


def test_lazy_results_survive_set_params_and_pickle(duopoly):
    expected, model = fit(NPLGame, duopoly), fit(NPLGame, duopoly)
    model.set_params(discount=0.1, link="probit", n_steps=1, alpha=0.5, tol=0.1)
    model = pickle.loads(pickle.dumps(model))
    assert str(model.summary()) == str(expected.summary())
    with pytest.warns(FewObservationsWarning, match="too few"):
        assert_allclose(model.bootstrap(3).intervals, expected.bootstrap(3).intervals)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"discount": None}, "both lagged_actions and discount"),
        ({"discount": 1.0}, "discount must be"),
        ({"link": "normal"}, "link must be"),
        ({"link": "probit", "actions": [0, 1, 2]}, "two actions"),
        ({"init": "logt"}, "init must be"),
        ({"init": np.ones((3, 2))}, r"shape \(20, 2\)"),
        ({"init": "random", "n_steps": 1}, "consistent"),
        ({"n_types": 2, "n_steps": 1}, "n_types=1"),
        ({"relaxation": 0.5, "solver": "anderson"}, "solver='auto'"),
        ({"fixed_params": {"entrycost": 1}}, "Did you mean 'entry_cost'"),
    ],
)
def test_bad_settings_are_explained(duopoly, changes, message):
    with pytest.raises(ValueError, match=message):
        fit(NPLGame, duopoly, **changes)
