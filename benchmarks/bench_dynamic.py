"""Speed and memory of the dynamic games.

Run ``python -m benchmarks.bench_dynamic``, with ``--quick`` to skip twelve firms.
"""

import argparse
import itertools
from functools import partial

import numpy as np
from scipy import optimize, special

from benchmarks._timing import cpu_seconds, in_fresh_process, report
from skgames import NPLGame, SpectralNPLGame
from skgames.datasets import fetch_wholesale_clubs, make_dynamic_game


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


def whole_fit(n_players):
    """Return the seconds for a fit with standard errors, and its largest t-ratio."""
    game = make_dynamic_game(50_000, competition=2.0, n_players=n_players)

    def fit():
        model = SpectralNPLGame(**game.settings).fit(game.data, game.target)
        if not model.converged_:
            raise RuntimeError("The fit did not converge.")
        return ((model.params_ - game.params) / model.std_errors_).abs().max()

    return cpu_seconds(fit, repeat=1)


def many_firms(n_players, seconds_allowed, megabytes_allowed=None):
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
    many_firms(10, 60)
    if not quick:
        many_firms(12, 600, 1000)
