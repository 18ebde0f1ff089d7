"""Speed and memory of the dynamic games.

Run ``python -m benchmarks.bench_dynamic``, with ``--quick`` to skip twelve firms.
Rust's buses are timed beside econirl's NFXP if that package is installed.
"""

import argparse
import itertools
from functools import partial
from importlib import import_module
from importlib.util import find_spec

import numpy as np
import pandas as pd
from scipy import optimize, special

from benchmarks._timing import cpu_seconds, in_fresh_process, report
from benchmarks.replications.dynamic_designs import SETTINGS, Design
from skgames import NPLGame, SpectralNPLGame
from skgames.datasets import (
    fetch_bus_engines,
    fetch_bus_routes,
    fetch_wholesale_clubs,
    make_dynamic_game,
)
from skgames.dynamic import panel_from_counts, solve_equilibrium


def scipy_baseline(game):
    """Estimate with SciPy's DF-SANE, on a direct dense coding of the NPL mapping."""
    X, y = game.data, game.target.to_numpy()
    n_firms, moves = y.shape[1], game.settings["transition"].to_numpy()
    profiles = np.array(list(itertools.product([0, 1], repeat=n_firms)))
    size, lags = np.arange(1, 6).repeat(len(profiles)), np.tile(profiles, (5, 1))
    digits = (
        X[game.settings["lagged_actions"]].to_numpy() @ 2 ** np.arange(n_firms)[::-1]
    )
    state = (X["size"].to_numpy(dtype=int) - 1) * len(profiles) + digits
    visits = np.bincount(state, minlength=len(size))
    active = np.array([np.bincount(state, column, len(size)) for column in y.T])
    theta = np.zeros(3 + n_firms)

    def transitions(chance):
        return (moves[size - 1, :, None] * chance[:, None]).reshape(len(size), -1)

    def residual(point):
        p = np.clip(point, 1e-10, 1 - 1e-10).reshape(active.shape)
        each = np.where(profiles.T[:, None], p[..., None], 1 - p[..., None])
        system = np.eye(len(size)) - 0.95 * transitions(each.prod(axis=0))
        gains = []
        for i, own in enumerate(profiles.T):
            rivals = np.delete(each, i, axis=0).prod(axis=0)
            flow = np.zeros((len(size), len(theta) + 1))
            crowd = (rivals * own) @ np.log1p(profiles.sum(axis=1) - own)
            flow[:, :3], flow[:, 3 + i] = np.c_[size, -crowd, lags[:, i] - 1], -1
            mean = p[i, :, None] * flow
            mean[:, -1] = special.entr(p[i]) + special.entr(1 - p[i])
            future = transitions(rivals * (2 * own - 1)) @ np.linalg.solve(system, mean)
            gains.append(flow + 0.95 * future)
        design, offset = np.split(np.vstack(gains), [-1], axis=1)
        trials = np.tile(visits, n_firms)
        for _ in range(50):
            fitted = special.expit(design @ theta + offset[:, 0])
            hessian = design.T * (trials * fitted * (1 - fitted)) @ design
            step = np.linalg.solve(
                hessian, design.T @ (active.ravel() - trials * fitted)
            )
            theta[:] += step
            if np.abs(step).max() < 1e-9:
                break
        return point - special.expit(design @ theta + offset[:, 0])

    start = np.where(visits > 0, active / np.maximum(visits, 1), 0.5)
    options = {"fatol": 1e-8, "ftol": 0, "fnorm": partial(np.linalg.norm, ord=np.inf)}
    optimize.root(residual, start.ravel(), method="df-sane", options=options)
    return theta


def five_firms():
    game = make_dynamic_game(5000, competition=4.0)
    label = "Five firms, M = 5000, competition 4"

    def fit(**changes):
        return SpectralNPLGame(**game.settings, **changes).fit(game.data, game.target)

    seconds, model = cpu_seconds(partial(fit, n_starts=1), repeat=9)
    report(f"{label}: one start", seconds, "s", under=0.1)
    report("  the default five starts", cpu_seconds(fit, repeat=5)[0], "s")
    seconds, theta = cpu_seconds(partial(scipy_baseline, game), repeat=5)
    report("  SciPy's df-sane on a dense mapping, one start", seconds, "s")
    report("  largest gap between the two", np.abs(theta - model.params_).max(), "")


def clubs():
    data = fetch_wholesale_clubs()
    settings = {
        "lagged_actions": ["lactive1", "lactive2", "lactive3"],
        "discount": 0.95,
        "transition": data.transition,
        "market": "market",
    }
    for label, model, target in [
        ("NPLGame", NPLGame(**settings), 0.05),
        ("SpectralNPLGame, one start", SpectralNPLGame(**settings, n_starts=1), 0.05),
        ("SpectralNPLGame, five starts", SpectralNPLGame(**settings), 0.05),
        ("maximum likelihood", NPLGame(**settings, efficient=True), None),
    ]:
        seconds, _ = cpu_seconds(partial(model.fit, data.data, data.target), repeat=15)
        report(f"Wholesale clubs: {label}", seconds, "s", under=target)


def with_errors(model, X, y):
    """Return the estimates and their standard errors."""
    if not model.fit(X, y).converged_:
        raise RuntimeError("The fit did not converge.")
    return model.params_, model.std_errors_


def buses():
    data = fetch_bus_engines(groups=4)
    fit = partial(with_errors, NPLGame(**data.settings), data.data, data.target)
    seconds, (params, _) = cpu_seconds(fit, repeat=9)
    report("Rust's group 4: fit and errors", seconds, "s")
    if find_spec("econirl") is None:
        return
    nfxp, reward = (
        import_module("econirl").NFXP,
        import_module("econirl.datasets").rust_bus_reward_spec,
    )

    def peer():
        return nfxp(n_states=90, discount=0.9999, utility=reward(90)).fit(
            data.frame,
            state="mileage",
            action="replace",
            id="bus",
            transitions=np.array(data.settings["own_transition"]),
        )

    peer()  # compiles
    theirs, model = cpu_seconds(peer, repeat=1)
    gap = model.params_["replacement_cost"] - params["replacement_cost"]
    report("  econirl's NFXP, once compiled", theirs, "s")
    report("  its time over ours", theirs / seconds, "", over=200)
    report("  gap between the replacement costs", abs(gap), "")


def bus_routes():
    """Time the panel with a last period, and then with later and later ones."""
    data = fetch_bus_routes()
    model = SpectralNPLGame(**data.settings)
    seconds, _ = cpu_seconds(
        partial(with_errors, model, data.data, data.target), repeat=3
    )
    report("Buses by route, 20 periods: fit and errors", seconds, "s", under=5)
    for horizon in (20, 40, 80):
        model.set_params(horizon=horizon, n_nodes=8)
        fit = partial(with_errors, model, data.data, data.target)
        seconds, _ = cpu_seconds(fit, repeat=1)
        report(
            f"  on 8 nodes, horizon={horizon}: for each period", seconds / horizon, "s"
        )


def final_exit():
    """Time 50,000 rows of counts, in markets with room for 2 to 30 firms."""
    truth = {"size": 0.5, "competition": 1.0, "entry_cost": 4.0, "fixed_cost": 0.5}
    model = {"discount": 0.95, "reentry": False, "symmetric": True}
    transition = make_dynamic_game(1, n_players=1).settings["transition"]
    parts = []
    for capacity in range(2, 31):
        firms = [f"firm{number}" for number in range(capacity)]
        equilibrium = solve_equilibrium(
            truth, players=firms, transition=transition, **model
        )
        X, y = equilibrium.simulate(345, 5, random_state=capacity)
        before = X.filter(like="lag_").to_numpy()
        counts = X[["period", "size"]].assign(
            market=X["market"] + 1000 * capacity,
            incumbents=before.sum(axis=1),
            entries=(y > before).sum(axis=1),
            exits=(y < before).sum(axis=1),
            capacity=capacity,
        )
        parts.append(counts)
    roles = {
        name: name for name in ("market", "incumbents", "entries", "exits", "capacity")
    }
    panel = panel_from_counts(pd.concat(parts), time="period", state=["size"], **roles)
    estimator = SpectralNPLGame(**panel.settings | model)
    fit = partial(with_errors, estimator, panel.data, panel.target)
    seconds, (params, errors) = cpu_seconds(fit, repeat=3)
    report("Final exit, capacities 2 to 30: fit and errors", seconds, "s", under=3)
    distance = ((params - list(truth.values())) / errors).abs().max()
    report("  largest distance from the truth", distance, "s.e.")


def continuous():
    for label, design, target in [
        ("normal", Design(), 0.5),
        ("permanent", Design(0, 1), 0.5),
        ("lognormal", Design(skewed=True), 0.5),
        ("three moving", Design(3), None),
        ("one moving and four permanent", Design(1, 4), None),
    ]:
        fit = partial(
            with_errors, SpectralNPLGame(**SETTINGS), *design.simulate(1000, 10, 0)
        )
        seconds, _ = cpu_seconds(fit, repeat=5 if target else 1)
        report(f"Continuous state, 10,000 rows: {label}", seconds, "s", under=target)


def exchangeable(n_firms, seconds_allowed):
    truth = {"size": 1.0, "competition": 1.0, "entry_cost": 1.0, "fixed_cost": 1.0}
    firms = [f"firm{number}" for number in range(n_firms)]
    transition = make_dynamic_game(1, n_players=1).settings["transition"]
    X, y = solve_equilibrium(
        truth, players=firms, discount=0.95, transition=transition, symmetric=True
    ).simulate(10_000, 5)
    settings = SETTINGS | {"lagged_actions": [f"lag_{firm}" for firm in firms]}
    model = SpectralNPLGame(**settings, symmetric=True)
    seconds, (params, errors) = cpu_seconds(partial(with_errors, model, X, y))
    label = f"{n_firms} exchangeable firms, 50,000 rows: fit and errors"
    report(label, seconds, "s", under=seconds_allowed)
    distance = ((params - list(truth.values())) / errors).abs().max()
    report("  largest distance from the truth", distance, "s.e.")


def whole_fit(n_players):
    """Return the seconds for a fit with standard errors, and its largest t-ratio."""
    game = make_dynamic_game(50_000, competition=2.0, n_players=n_players)
    fit = partial(with_errors, SpectralNPLGame(**game.settings), game.data, game.target)
    seconds, (params, errors) = cpu_seconds(fit, repeat=1)
    return seconds, ((params - game.params) / errors).abs().max()


def many_firms(n_players, seconds_allowed, megabytes_allowed):
    (seconds, distance), peak = in_fresh_process(whole_fit, n_players)
    label = f"{n_players} firms, {5 * 2**n_players:,} states, M = 50,000"
    report(f"{label}: fit and errors", seconds, "s", under=seconds_allowed)
    report("  peak memory", peak, "MB", under=megabytes_allowed)
    report("  largest distance from the truth", distance, "s.e.")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="skip twelve firms")
    quick = parser.parse_args().quick
    five_firms()
    clubs()
    buses()
    bus_routes()
    final_exit()
    continuous()
    exchangeable(50, 1)
    exchangeable(100, 5)
    many_firms(10, 5, 1000)
    if not quick:
        many_firms(12, 60, 1000)
