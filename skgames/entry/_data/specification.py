"""From named payoff terms to the arrays of a game."""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
import pandas as pd

from ..._input import Actions, check_number, check_option, check_size, read_bounds
from ..._warn import warn
from ...exceptions import ImplausibleResultWarning
from .._model.coordinates import Coordinates
from .._model.game import Game, find_structure, list_outcomes
from .._model.market_shock import (
    LARGEST_SIGMA,
    MarketShock,
    ShockLadder,
    search_ceiling,
)
from .._model.model import MAX_ENTRIES, Model
from .payoff import HETEROGENEITY, SIGNS, StandardPayoff, Terms
from .sample import Sample
from .settings import Payoff, Profile, Settings

# A model with more parameters or nodes is refused.
MAX_PARAMS = 500
MAX_NODES = 10_000
# Errors of the quadrature, in probability: a fiftieth of the sampling error of a
# million markets, and too little to be taken for a misfit of exact probabilities.
_SAMPLE_ERROR = 1e-5
_POPULATION_ERROR = 1e-9
_FIRST_SCALE = 1.5  # the heterogeneity that nodes are set for, until it is estimated
_OUTGROWN = 2.5  # this many times the nodes' scale, their error nears 0.01


@dataclass(frozen=True)
class Specification:
    """Everything that turns the covariates of cells into a game.

    ``ranges`` are the bounds that the model itself sets, and ``restricted`` marks the
    parameters that the user has bounded. With ``n_nodes="auto"`` the nodes suit any
    heterogeneity up to ``largest_scale``; or any at all, if they ``follow_scale``.
    """

    terms: Terms
    actions: Actions
    names: list[str]
    lower: np.ndarray
    upper: np.ndarray
    ranges: dict[str, tuple[float, float]]
    restricted: np.ndarray
    heterogeneity: float | None  # None if it is estimated
    link: str
    n_nodes: int | str
    largest_scale: float
    quadrature_error: float
    follow_scale: bool = False

    @classmethod
    def read(cls, terms: Terms, sample: Sample, settings: Settings) -> "Specification":
        """Name the parameters of the payoff and collect their bounds."""
        actions = sample.actions
        heterogeneity = read_heterogeneity(settings)
        if settings.link != "logit" and len(actions.labels) > 2:
            raise ValueError("More than two actions need link='logit'.")
        if settings.interaction == "either":
            raise ValueError(
                "interaction must be 'negative' or 'positive' among at most six named "
                "players, whose equilibria depend on that sign. 'either' is for the "
                "likelihood of the numbers of entrants."
            )
        cells = terms.representative(sample.covariates)
        ranges = _list_parameters(terms.payoff, actions, cells)
        ranges, lower, upper = read_parameters(ranges, settings)
        names = list(ranges)
        bounds = {} if settings.param_bounds is None else settings.param_bounds

        # An estimated heterogeneity is the last parameter.
        scale = heterogeneity
        if scale is None:
            scale = np.clip(_FIRST_SCALE, lower[-1], upper[-1])
        error = _POPULATION_ERROR if sample.is_population else _SAMPLE_ERROR
        return cls(
            terms=terms,
            actions=actions,
            names=names,
            lower=lower,
            upper=upper,
            ranges=ranges,
            restricted=np.isin(names, list(bounds.keys())),
            heterogeneity=heterogeneity,
            link=settings.link,
            n_nodes=settings.n_nodes,
            largest_scale=scale,
            quadrature_error=error,
        )

    @property
    def shock(self) -> MarketShock:
        """The quadrature over the market shock."""
        if self.heterogeneity == 0:
            return MarketShock.equally_likely(self.link, 1)
        if not isinstance(self.n_nodes, str):
            return MarketShock.equally_likely(self.link, self.n_nodes)
        scale = min(self.largest_scale, LARGEST_SIGMA)
        n_players = len(self.actions.players)
        return MarketShock.trapezoid(self.link, scale, n_players, self.quadrature_error)

    @property
    def ladder(self) -> ShockLadder | None:
        """The rules for an estimated heterogeneity, if the nodes follow it."""
        is_estimated = self.heterogeneity is None and self.lower[-1] < self.upper[-1]
        if not (self.follow_scale and is_estimated and self.n_nodes == "auto"):
            return None
        return ShockLadder(
            link=self.link,
            n_players=len(self.actions.players),
            error=self.quadrature_error,
            first_rung=self.largest_scale,
            ceiling=search_ceiling(self.lower[-1], self.upper[-1]),
        )

    def model(self, game: Game, weights: np.ndarray, inequalities: str | int) -> Model:
        """Return the model of ``game``, in coordinates that suit weighted cells."""
        shares = weights / weights.sum()
        coordinates = Coordinates.fit(game, shares, self.lower, self.upper)
        return Model.build(game, coordinates, inequalities)

    def quadrature_status(self, sigma: float) -> str:
        """Say so if the automatic nodes are far too coarse for ``sigma``; else ""."""
        limit = _OUTGROWN * min(self.largest_scale, LARGEST_SIGMA)
        if self.n_nodes != "auto" or sigma <= limit:
            return ""
        return (
            f"the heterogeneity reaches {sigma:.3g}, and its nodes serve up to "
            f"{limit:.3g}; bound it in param_bounds"
        )

    def refined(self, sigma: float) -> "Specification | None":
        """Return it with nodes for an estimated ``sigma``; None if these will do."""
        if self.n_nodes != "auto" or not self.largest_scale < min(sigma, LARGEST_SIGMA):
            return None
        return replace(self, largest_scale=2 * sigma)

    def game(self, cells: pd.DataFrame, players: Sequence[str] | None = None) -> Game:
        """Return the game among ``players`` (by default all); the rest stay out."""
        players = self.actions.players if players is None else players
        position = {name: column for column, name in enumerate(self.names)}

        # Call the payoff for every player and profile. A term is a multiple of the
        # constant feature or a feature of its own, which equal terms share.
        features = {np.ones(len(cells)).tobytes(): 0}
        entries = []
        call = _bind(self.terms.payoff, cells)
        for place, player, profile in _list_calls(self.actions, players):
            for name, values in call(player, profile).items():
                if name not in position:
                    raise ValueError(
                        f"payoff returns the parameter {name!r}, which it did not "
                        "return in fit. Its names must not depend on X."
                    )
                least = values.min()
                if least == values.max():
                    entries.append(((0, *place, position[name]), least))
                else:
                    feature = features.setdefault(values.tobytes(), len(features))
                    entries.append(((feature, *place, position[name]), 1.0))
        columns = np.array([np.frombuffer(column) for column in features]).T

        # Write the entries into the loadings, unless those would be too large.
        n_actions = len(self.actions.labels)
        n_contexts = n_actions ** (len(players) - 1)
        width = len(self.names) + 1
        shape = (len(features), len(players), n_contexts, n_actions - 1, width)
        remedy = "Use fewer covariates or players."
        check_size(math.prod(shape), MAX_ENTRIES, "payoff terms", remedy)
        loadings = np.zeros(shape)
        for index, value in entries:
            loadings[index] = value

        scale = scale_loadings(self.names, self.heterogeneity)
        loadings, anonymous, sign = find_structure(
            columns, loadings, self.lower, self.upper
        )
        absent = self.terms.absent(cells, players)
        return Game(
            columns, loadings, scale, self.shock, anonymous, sign, absent, self.ladder
        )


def read_heterogeneity(settings: Settings) -> float | None:
    """Check the settings of the shocks. Return sigma, or None if it is estimated."""
    check_option(settings.link, "link", ("logit", "probit"))
    if settings.n_nodes != "auto":
        check_number(settings.n_nodes, "n_nodes", 2, MAX_NODES, integer=True)
    if isinstance(settings.heterogeneity, str):
        check_option(settings.heterogeneity, "heterogeneity", ("estimate",))
        return None
    check_number(settings.heterogeneity, "heterogeneity", 0)
    return float(settings.heterogeneity)


def read_parameters(
    ranges: Mapping[str, tuple[float, float]], settings: Settings
) -> tuple[dict[str, tuple[float, float]], np.ndarray, np.ndarray]:
    """Append any estimated sigma to the ``ranges``; also return the user's bounds."""
    if settings.heterogeneity == "estimate":
        ranges = {**ranges, HETEROGENEITY: (0.0, np.inf)}
    check_size(len(ranges), MAX_PARAMS, "parameters", "Share some, or drop some.")
    lower, upper = read_bounds(
        ranges, param_bounds=settings.param_bounds, fixed_params=settings.fixed_params
    )
    if (lower == upper).all():
        raise ValueError("No parameter is left to estimate. Free at least one.")
    return dict(ranges), lower, upper


def scale_loadings(names: list[str], heterogeneity: float | None) -> np.ndarray:
    """Return the vector whose product with the parameters and a 1 is sigma."""
    scale = np.zeros(len(names) + 1)
    if heterogeneity is None:
        scale[names.index(HETEROGENEITY)] = 1.0
    else:
        scale[-1] = heterogeneity
    return scale


def _list_parameters(
    payoff: Payoff, actions: Actions, cells: pd.DataFrame
) -> dict[str, tuple[float, float]]:
    """Return the payoff's parameters, with the bounds that their signs impose."""
    bounds: dict[str, tuple[float, float]] = {}
    call = _bind(payoff, cells)
    for _, player, profile in _list_calls(actions, actions.players):
        terms = call(player, profile)
        bounds |= {name: (-np.inf, np.inf) for name in terms if name not in bounds}
        if isinstance(payoff, StandardPayoff):
            sign = SIGNS[payoff.interaction]
            bounds |= dict.fromkeys(payoff.interactions(player, profile), sign)
        elif not _is_by_row(terms, partial(_call, payoff, player, profile), cells):
            warn(
                "The terms that payoff gives a row depend on the other rows, as "
                "X['m'] - X['m'].mean() does. Predictions and counterfactuals "
                "would then be wrong: put such a statistic in as a fixed number.",
                ImplausibleResultWarning,
            )
    if HETEROGENEITY in bounds:
        raise ValueError(f"payoff may not call a parameter {HETEROGENEITY!r}.")
    return bounds


def _list_calls(
    actions: Actions, players: Sequence[str]
) -> list[tuple[tuple[int, int, int], str, Profile]]:
    """List each payoff's place in a design, its player and its action profile."""
    labels = actions.labels.tolist()
    contexts = list_outcomes(len(players) - 1, len(labels)).tolist()
    calls = []
    for i, player in enumerate(players):
        for k, rivals in enumerate(contexts):
            for action in range(1, len(labels)):
                taken = [*rivals[:i], action, *rivals[i:]]
                codes = dict(zip(players, taken, strict=True))
                profile = {name: labels[codes.get(name, 0)] for name in actions.players}
                calls.append(((i, k, action - 1), player, profile))
    return calls


def _bind(
    payoff: Payoff, cells: pd.DataFrame
) -> Callable[[str, Profile], dict[str, np.ndarray]]:
    """Return the terms in ``cells``, as a function of the player and the profile."""
    if not isinstance(payoff, StandardPayoff):
        return partial(_call, payoff, cells=cells)
    columns = {name: cells[name].to_numpy(dtype=float) for name in cells}
    return lambda player, profile: {
        name: np.asarray(x) for name, x in payoff(player, profile, columns).items()
    }


def _call(
    payoff: Payoff, player: str, profile: Profile, cells: pd.DataFrame
) -> dict[str, np.ndarray]:
    """Call the user's payoff on copies, and check what it returns."""
    terms = payoff(player, dict(profile), cells.copy())
    if not isinstance(terms, Mapping) or not all(isinstance(k, str) for k in terms):
        raise TypeError(
            "payoff must return a dict from parameter names to the terms that they "
            f"multiply; got a {type(terms).__name__}."
        )
    arrays = {name: np.asarray(values, dtype=float) for name, values in terms.items()}
    for name, values in arrays.items():
        if values.shape not in ((), (len(cells),)) or not np.isfinite(values).all():
            raise ValueError(
                f"payoff must give {name!r} a finite number, or one for each row of "
                f"the X that it gets; it does not for {player!r} at {profile}."
            )
    return arrays


def _is_by_row(
    terms: dict[str, np.ndarray],
    call: Callable[[pd.DataFrame], dict[str, np.ndarray]],
    cells: pd.DataFrame,
) -> bool:
    """Tell whether the later half of the cells gets the same ``terms`` when alone."""
    start = len(cells) // 2
    try:
        alone = call(cells.iloc[start:].reset_index(drop=True))
    except ValueError:
        return False
    return all(
        np.allclose(
            np.broadcast_to(values, len(cells))[start:], alone.get(name, np.nan)
        )
        for name, values in terms.items()
    )
