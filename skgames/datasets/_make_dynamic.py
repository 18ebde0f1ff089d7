"""The dynamic games of published Monte Carlo studies."""

from typing import Any

import numpy as np
import pandas as pd

from .._input import Seed, check_number
from ..dynamic import Equilibrium, Situation, solve_equilibrium
from ._bunch import Dataset, as_dataset


def make_dynamic_game(
    n_markets: int = 400,
    n_periods: int = 1,
    *,
    competition: float = 1.0,
    n_players: int = 5,
    random_state: Seed = 0,
    return_X_y: bool = False,
) -> Dataset:
    """Simulate the entry and exit game of Aguirregabiria and Marcoux (2021).

    Market ``size`` runs from 1 to 5, and moves to each neighbour with probability 0.2.
    Its coefficient and the entry cost are 1, the fixed costs fall evenly from 1.9 to
    1.5, and the discount factor is 0.95. The equilibrium is the one reached from
    probabilities of one half, and markets start from its ergodic distribution.

    Parameters
    ----------
    n_markets : int, default=400
        The number of markets.
    n_periods : int, default=1
        The number of rows of each.
    competition : float, default=1.0
        The competition effect. With five firms, iterating the NPL mapping is stable
        at 1 and 2, and unstable at 2.4 and 4.
    n_players : int, default=5
        The number of firms.
    random_state : int, Generator, RandomState or None, default=0
        Seeds the draws.
    return_X_y : bool, default=False
        If True, return only ``(data, target)``.

    Returns
    -------
    Bunch or tuple
        ``data`` has ``market``, ``period``, ``size`` and ``lag_firm1`` onwards;
        ``target`` has ``firm1`` onwards, and ``frame`` both. ``params`` is the truth,
        ``equilibrium`` can draw further samples, and ``settings`` holds the arguments
        that describe this game to an estimator.

    Examples
    --------
    >>> from skgames.datasets import make_dynamic_game
    >>> game = make_dynamic_game(100, n_players=2)
    >>> list(game.data.columns)
    ['market', 'period', 'size', 'lag_firm1', 'lag_firm2']
    >>> list(game.settings)
    ['lagged_actions', 'market', 'time', 'discount', 'transition']
    """
    check_number(n_players, "n_players", 1, integer=True)
    players = [f"firm{number + 1}" for number in range(n_players)]
    params = {"size": 1.0, "competition": competition, "entry_cost": 1.0}
    if n_players == 1:
        del params["competition"]
    for player, cost in zip(players, np.linspace(1.9, 1.5, n_players), strict=True):
        params[f"{player}:fixed_cost"] = cost
    moves = 0.2 * (np.eye(5, k=1) + np.eye(5, k=-1))
    sizes = pd.Index(range(1, 6), name="size")
    transition = pd.DataFrame(moves + np.diag(1 - moves.sum(axis=1)), sizes, sizes)
    model: dict[str, Any] = {"discount": 0.95, "transition": transition}
    equilibrium = solve_equilibrium(params, players=players, **model)
    return _draw(equilibrium, model, n_markets, n_periods, random_state, return_X_y)


def make_unstable_duopoly(
    n_markets: int = 1000,
    n_periods: int = 1,
    *,
    random_state: Seed = 0,
    return_X_y: bool = False,
) -> Dataset:
    """Simulate an unstable equilibrium of Pesendorfer and Schmidt-Dengler (2008).

    Two firms have probit shocks and a discount factor of 0.9. An active firm earns a
    ``profit`` of 1.2, less a ``competition`` effect of 2.4 if its rival is active, less
    an ``entry_cost`` of 0.2. Leaving pays a known ``scrap_value`` of 0.1. On these
    data, iterating the NPL mapping converges, but to the wrong fixed point.

    Parameters
    ----------
    n_markets : int, default=1000
        The number of markets.
    n_periods : int, default=1
        The number of rows of each.
    random_state : int, Generator, RandomState or None, default=0
        Seeds the draws.
    return_X_y : bool, default=False
        If True, return only ``(data, target)``.

    Returns
    -------
    Bunch or tuple
        As from :func:`make_dynamic_game`, without ``size``.

    Examples
    --------
    >>> from skgames.datasets import make_unstable_duopoly
    >>> make_unstable_duopoly().equilibrium.spectral_radius > 1
    True
    """
    fixed = {"scrap_value": 0.1}
    model: dict[str, Any] = {
        "discount": 0.9,
        "payoff": _duopoly_payoff,
        "link": "probit",
    }
    equilibrium = solve_equilibrium(
        {"profit": 1.2, "competition": 2.4, "entry_cost": 0.2} | fixed,
        players=["firm1", "firm2"],
        init=[[0.62, 0.53], [0.31, 0.84], [0.83, 0.30], [0.61, 0.58]],
        **model,
    )
    model["fixed_params"] = fixed
    return _draw(equilibrium, model, n_markets, n_periods, random_state, return_X_y)


def _duopoly_payoff(situation: Situation) -> dict[str, np.ndarray]:
    active = situation.action
    was_active = situation.lagged_action
    return {
        "profit": active,
        "competition": -active * situation.n_rivals,
        "entry_cost": -active * (1 - was_active),
        "scrap_value": (1 - active) * was_active,
    }


def _draw(
    equilibrium: Equilibrium,
    model: dict[str, Any],
    n_markets: int,
    n_periods: int,
    random_state: Seed,
    return_X_y: bool,
) -> Dataset:
    X, y = equilibrium.simulate(n_markets, n_periods, random_state=random_state)
    lags = [f"lag_{player}" for player in y.columns]
    return as_dataset(
        X.join(y),
        list(y.columns),
        return_X_y,
        params=equilibrium.params.drop(list(model.get("fixed_params", ()))),
        equilibrium=equilibrium,
        settings={"lagged_actions": lags, "market": "market", "time": "period"} | model,
    )
