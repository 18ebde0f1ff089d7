"""Simulated entry games."""

import string
from collections.abc import Callable, Mapping

import numpy as np
import pandas as pd

from .._input import as_vector, check_bool, check_number, check_option
from .._numerics.groups import product_grid
from ._bunch import Dataset, as_dataset

Selection = str | Callable[[np.ndarray, np.ndarray], np.ndarray]

_RULES = ("uniform", "first", "last", "profit")
_CHUNK = 2**20  # pairs of market and outcome held at once


def make_entry_game(
    n_markets: int = 2000,
    *,
    n_players: int = 2,
    n_common: int = 1,
    presence: bool = True,
    continuous: bool = False,
    params: Mapping[str, float] | None = None,
    selection: Selection = "uniform",
    link: str = "logit",
    heterogeneity: float = 0.0,
    random_state: int | np.random.Generator | None = 0,
    return_X_y: bool = False,
) -> Dataset:
    """Simulate markets in which players enter as in a pure Nash equilibrium.

    The players are "A", "B" and so on. Each has an intercept of 0, a slope of 0.5 on
    every common covariate, a slope of 1 on its own presence, and loses 0.5 for each
    rival that enters. Covariates are independent. With ``n_common=0`` and
    ``presence=False`` this is Koh's running example.

    Parameters
    ----------
    n_markets : int, default=2000
        The number of markets.
    n_players : int, default=2
        The number of players, at most 10.
    n_common : int, default=1
        The number of covariates in every payoff: "size", "size2" and so on.
    presence : bool, default=True
        Whether each player has a covariate of its own, such as "presence_A".
    continuous : bool, default=False
        Whether the covariates are standard normal, or fair coins.
    params : dict, default=None
        Other values for some parameters, such as ``{"A:interaction": -1.0}``.
    selection : {"uniform", "first", "last", "profit"} or callable, default="uniform"
        The equilibrium that is played: any with equal chance; the one with the
        entrants that come first, or last, in the alphabet; or the one with the most
        joint profit. ``selection(outcomes, profits)`` gets the action profiles,
        (n_outcomes, n_players), and what they pay, (n, n_outcomes, n_players). It
        returns scores, (n, n_outcomes), and the equilibrium that scores most is played.
    link : {"logit", "probit"}, default="logit"
        Standard logistic or standard normal shocks.
    heterogeneity : float, default=0.0
        The scale of a continuous shock that the players of a market have in common.
    random_state : int, Generator or None, default=0
        The seed.
    return_X_y : bool, default=False
        If True, return only ``(data, target)``.

    Returns
    -------
    Bunch or tuple
        ``data`` has the covariates, or a "constant" if there is none, and ``target``
        the actions. ``params`` is the truth, and ``settings`` has the keywords of
        ``EntryGameBounds`` that fit the true model. ``n_equilibria`` counts each
        market's equilibria.

    Examples
    --------
    >>> from skgames.datasets import make_entry_game
    >>> data = make_entry_game(100, n_players=3, selection="profit", random_state=0)
    >>> data.target.shape, data.settings["covariates"]["C"]
    ((100, 3), ['size', 'presence_C'])
    """
    check_number(n_markets, "n_markets", 1, integer=True)
    check_number(n_players, "n_players", 1, 10, integer=True)
    check_number(n_common, "n_common", 0, integer=True)
    check_number(heterogeneity, "heterogeneity", 0)
    check_bool(continuous, "continuous")
    check_option(link, "link", ("logit", "probit"))
    if not callable(selection):
        check_option(selection, "selection", _RULES)
    rng = np.random.default_rng(random_state)

    # Name the players, their covariates and the parameters.
    players = list(string.ascii_uppercase[:n_players])
    common = [f"size{k + 1}" if k else "size" for k in range(n_common)]
    covariates = {p: common + [f"presence_{p}"] * presence for p in players}
    defaults = {}
    for p in players:
        defaults[f"{p}:intercept"] = 0.0
        defaults |= {f"{p}:{x}": 0.5 if x in common else 1.0 for x in covariates[p]}
        defaults |= {f"{p}:interaction": -0.5} if n_players > 1 else {}
    truth = _true_params(defaults, params)

    # Draw the covariates, and what each player would earn alone.
    names = list(dict.fromkeys(x for p in players for x in covariates[p]))
    shape = (n_markets, len(names))
    drawn = rng.standard_normal(shape) if continuous else rng.integers(2, size=shape)
    X = pd.DataFrame(drawn, columns=names)
    draw = rng.logistic if link == "logit" else rng.normal
    alone = draw(size=(n_markets, n_players))
    alone += heterogeneity * draw(size=(n_markets, 1))
    for i, p in enumerate(players):
        slopes = truth[[f"{p}:{x}" for x in covariates[p]]].to_numpy()
        alone[:, i] += truth[f"{p}:intercept"] + X[covariates[p]].to_numpy() @ slopes

    # Play an equilibrium in each market.
    effects = np.array([truth.get(f"{p}:interaction", 0.0) for p in players])
    chunks = np.array_split(alone, 1 + n_markets * 2**n_players // _CHUNK)
    played = [_play(chunk, effects, selection, rng) for chunk in chunks]
    actions, n_equilibria = map(np.concatenate, zip(*played, strict=True))
    frame = X if names else X.assign(constant=1)
    return as_dataset(
        frame.join(pd.DataFrame(actions, columns=players)),
        players,
        return_X_y,
        params=truth,
        settings={
            "covariates": covariates,
            "interaction": "positive" if effects.max() > 0 else "negative",
            "link": link,
            "heterogeneity": heterogeneity,
        },
        n_equilibria=n_equilibria,
    )


def make_entry_firms(
    n_markets: int = 2000,
    *,
    max_firms: int = 10,
    params: Mapping[str, float] | None = None,
    link: str = "logit",
    heterogeneity: float = 0.0,
    random_state: int | np.random.Generator | None = 0,
    return_X_y: bool = False,
) -> Dataset:
    """Simulate a long table, with a row for each potential entrant of each market.

    A firm's payoff is an intercept of 0.5, plus 0.5 times its market's ``size`` and 1
    times its own ``presence``, less 1 times the logarithm of the number of entrants,
    as in Berry (1992). Both covariates are standard normal. The most profitable firms
    enter first.

    Parameters
    ----------
    n_markets : int, default=2000
        The number of markets.
    max_firms : int, default=10
        A market has from one to this many potential entrants, each number as likely.
    params : dict, default=None
        Other values for some parameters, such as ``{"interaction": -0.5}``.
    link : {"logit", "probit"}, default="logit"
        Standard logistic or standard normal shocks.
    heterogeneity : float, default=0.0
        The scale of a shock that the firms of a market have in common.
    random_state : int, Generator or None, default=0
        The seed.
    return_X_y : bool, default=False
        If True, return only ``(data, target)``.

    Returns
    -------
    Bunch or tuple
        ``data`` has the columns "market", "size" and "presence", and ``target`` says
        who entered. ``params`` is the truth, and ``settings`` has the keywords of
        ``EntryGameBounds`` that fit the true model.

    Examples
    --------
    >>> from skgames.datasets import make_entry_firms
    >>> data = make_entry_firms(100, max_firms=30)
    >>> data.data["market"].nunique(), data.settings["interaction_by"]
    (100, 'log')
    """
    check_number(n_markets, "n_markets", 1, integer=True)
    check_number(max_firms, "max_firms", 1, integer=True)
    check_number(heterogeneity, "heterogeneity", 0)
    check_option(link, "link", ("logit", "probit"))
    truth = _true_params(
        {"intercept": 0.5, "size": 0.5, "presence": 1.0, "interaction": -1.0}, params
    )
    check_number(truth["interaction"], "params['interaction']", high=0)

    # Draw the firms, and what each would earn alone.
    rng = np.random.default_rng(random_state)
    sizes = rng.integers(1, max_firms + 1, n_markets)
    market = np.repeat(np.arange(n_markets), sizes)
    size = rng.standard_normal(n_markets)[market]
    presence = rng.standard_normal(len(market))
    draw = rng.logistic if link == "logit" else rng.normal
    alone = truth["intercept"] + truth["size"] * size + truth["presence"] * presence
    alone += heterogeneity * draw(size=n_markets)[market] + draw(size=len(market))

    # A firm enters if it profits beside all those that are more profitable.
    rank = pd.Series(alone).groupby(market).rank(ascending=False).to_numpy()
    entered = alone + truth["interaction"] * np.log(rank) > 0
    columns = {"market": market, "size": size, "presence": presence}
    return as_dataset(
        pd.DataFrame(columns | {"entered": entered.astype(int)}),
        "entered",
        return_X_y,
        params=truth,
        settings={
            "market": "market",
            "interaction_by": "log",
            "link": link,
            "heterogeneity": heterogeneity,
        },
    )


def _true_params(
    defaults: dict[str, float], params: Mapping[str, float] | None
) -> pd.Series:
    """Return the ``defaults``, but for the values that ``params`` gives."""
    given = {} if params is None else params
    values = as_vector(given, list(defaults), "params", default=[*defaults.values()])
    return pd.Series(values, list(defaults))


def _play(
    alone: np.ndarray,
    effects: np.ndarray,
    selection: Selection,
    rng: np.random.Generator,
) -> tuple[np.ndarray, np.ndarray]:
    """Check every outcome in every market; return the one played and their number."""
    n_players = len(effects)
    outcomes = product_grid(n_players, 2, first_fastest=True)
    rivals = outcomes.sum(axis=1, keepdims=True) - outcomes
    gains = alone[:, None] + effects * rivals
    stable = ((gains > 0) == outcomes).all(axis=2)
    if not stable.any(axis=1).all():
        raise ValueError(
            "Some markets have no equilibrium in pure strategies. Give the "
            "interaction effects one sign."
        )

    # Of the stable outcomes, the one that scores most is played.
    if callable(selection):
        # Finite, so that an equilibrium that scores -inf still beats other outcomes.
        scores = np.nan_to_num(selection(outcomes, gains * outcomes))
    elif selection == "uniform":
        scores = rng.random(stable.shape)
    elif selection == "profit":
        scores = (gains * outcomes).sum(axis=2)
    else:
        order = np.arange(n_players)
        scores = outcomes @ 2.0 ** (-order if selection == "first" else order)
    played = np.where(stable, scores, -np.inf).argmax(axis=1)
    return outcomes[played], stable.sum(axis=1)
