"""A Markov perfect equilibrium, as users see it."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import pandas as pd

from ..._input import ParamValues, Seed, as_vector, check_number
from ..._parallel import spawn_seeds
from ..._warn import warn
from ...exceptions import ReducedModelWarning
from .._data.moves import ExogenousMoves
from .._data.own_states import OwnTransition
from .._data.specification import DISCOUNT
from .._data.state_space import StateSpace
from .._data.transition import TransitionLike
from .._model.equilibrium import (
    EquilibriumError,
    best_response_radius,
    follow,
)
from .._model.game import Game
from .._model.markov_chain import Chain
from . import simulation
from .changes import between, changed_game


@dataclass(frozen=True, repr=False, eq=False)
class Equilibrium:
    """A Markov perfect equilibrium.

    Get one from :func:`solve_equilibrium`, or as the ``equilibrium_`` of a fitted
    estimator.

    Attributes
    ----------
    params : Series
        Every parameter, including those that an estimator held fixed, and the discount
        factor if it was estimated.
    probabilities : DataFrame
        A row for each state. With two actions, a column holds a player's probability
        of being active. With more, the columns are pairs of a player and an action.
        Exchangeable firms have one column, by ``lagged_action`` and the number of
        ``lagged_rivals``. A continuous variable is listed at its nodes.
    firm_values : DataFrame
        Each player's expected present value in each of those states, before it sees
        its shocks, which have a mean of zero. If exit is final, it is the value of the
        firm that holds the slot.
    spectral_radius : float
        That of the best response; below one, the equilibrium is stable.

    Examples
    --------
    >>> from skgames.datasets import make_dynamic_game
    >>> equilibrium = make_dynamic_game(competition=2.0).equilibrium
    >>> round(equilibrium.spectral_radius, 4)
    0.9237
    >>> print(equilibrium.market_structure()["active_firms"].round(4))
    1.9961
    """

    _space: StateSpace
    _game: Game
    _values: np.ndarray  # all the payoff's coefficients, then the later types' shares
    _index: np.ndarray
    _weights: np.ndarray  # of the observed exogenous states, where the long run starts
    _moves: ExogenousMoves | None = None  # to simulate continuous variables from

    @property
    def params(self) -> pd.Series:
        """The parameters."""
        params = dict(zip(self._game.payoff.terms, self._coefficients, strict=True))
        if self._game.free_discount:
            params[DISCOUNT] = self._game.discount
        params |= zip(self._space.share_names, self._shares[1:], strict=True)
        return pd.Series(params, dtype=float)

    @property
    def probabilities(self) -> pd.DataFrame:
        """The choice probabilities, with a row for each state."""
        return self._space.label(self._chain.probabilities)

    @property
    def firm_values(self) -> pd.DataFrame:
        """The players' present values, with a row for each state."""
        index = self._space.index()
        return pd.DataFrame(self._firm_values, index, self._space.players, copy=True)

    @cached_property
    def spectral_radius(self) -> float:
        """The spectral radius of the best response."""
        return best_response_radius(self._game.at(self._coefficients), self._index)

    def ergodic_distribution(self) -> pd.Series:
        """Return the long-run probability of each state.

        If the exogenous state has several absorbing classes, they are weighted as the
        sample's states lead to them (equal starting weights, without a sample). A game
        with a last period has no long run: this is then the mean over its periods, for
        markets that start as in the first period of the sample.

        Returns
        -------
        Series of shape (n_states,)
            Indexed like ``probabilities``.
        """
        return pd.Series(self._long_run(), index=self._space.index(), copy=True)

    def market_structure(self) -> pd.Series:
        """Return exact averages over markets, under ``ergodic_distribution``.

        Returns
        -------
        Series
            The numbers of ``active_firms``, and with lagged actions of ``entries`` and
            ``exits``; each ``"<player>:active"`` probability (their mean, if the
            firms are exchangeable); each mean
            ``"<player>:own_state"``, if there are any; and the share of
            ``"markets_with_<k>"`` active firms.
        """
        return self._long_run() @ self._statistics

    def follow(
        self,
        params: Mapping[str, float] | pd.Series | None = None,
        *,
        discount: float | None = None,
        transition: TransitionLike | None = None,
        own_transition: OwnTransition | None = None,
    ) -> "Equilibrium":
        """Return what this equilibrium becomes as the game changes.

        The game moves in a straight line and in small steps, which picks, out of
        possibly many equilibria, the one that is connected to this one.

        Parameters
        ----------
        params : dict or Series, default=None
            New values. Parameters that are left out keep theirs.
        discount : float, default=None
            A new discount factor.
        transition : array-like, DataFrame or dict, default=None
            A new transition between the same exogenous states. It may leave out the
            permanent variables.
        own_transition : list, dict or callable, default=None
            New transitions of the own states, with the same feasible actions.

        Returns
        -------
        Equilibrium
            The equilibrium at the new values.

        Raises
        ------
        EquilibriumError
            If the equilibrium vanishes on the way.
        """
        params = {} if params is None else params
        is_named = isinstance(params, Mapping | pd.Series)
        if is_named and DISCOUNT in params and DISCOUNT not in self._game.payoff.terms:
            params = dict(params.items())
            among_params = params.pop(DISCOUNT)
            discount = among_params if discount is None else discount
        values = read_params(params, self._space, self._game, self._values)
        game = changed_game(
            self._space, self._game, discount, transition, own_transition
        )
        start = self._coefficients
        change = values[: len(start)] - start

        def game_at(share: float) -> Game:
            return between(self._game, game, share).at(start + share * change)

        index, done = follow(game_at, self._index)
        if done < 1:
            raise EquilibriumError(
                f"The equilibrium vanishes {done:.1%} of the way to the new "
                "parameters, so play would jump to another, and the model does not say "
                "which. Try a smaller change, or pick one with solve_equilibrium."
            )
        # The sample's moves no longer describe a variable whose transition is new.
        moves = self._moves if transition is None else None
        return replace(self, _game=game, _values=values, _index=index, _moves=moves)

    def simulate(
        self, n_markets: int, n_periods: int = 1, *, random_state: Seed = 0
    ) -> tuple[pd.DataFrame, pd.DataFrame]:
        """Simulate a panel of markets that start from the ergodic distribution.

        In a game with a last period they start in the first, as the sample did.

        Parameters
        ----------
        n_markets : int
            The number of independent markets.
        n_periods : int, default=1
            The number of rows of each.
        random_state : int, Generator, RandomState or None, default=0
            Seeds the draws.

        Returns
        -------
        X : DataFrame of shape (n_markets * n_periods, n_columns)
            ``market``, ``period``, the exogenous variables, and the lagged actions or
            own states. Continuous variables move as those of the sample did.
        y : DataFrame of shape (n_markets * n_periods, n_players)
            The actions.
        """
        check_number(n_markets, "n_markets", 1, integer=True)
        check_number(n_periods, "n_periods", 1, integer=True)
        rng = np.random.default_rng(spawn_seeds(random_state, 1))
        if self._game.start is None:
            mass = self._long_run()
        else:
            check_number(n_periods, "n_periods", 1, self._space.grid.n_periods or 1)
            mass = np.maximum(self._first_period, 0.0)
            mass /= mass.sum()
        start = simulation.draw_start(
            self._space, mass, self._weights, self._moves, n_markets, rng
        )
        return simulation.simulate(
            self._space, self._game, self._index, self._moves, start, n_periods, rng
        )

    def __repr__(self) -> str:
        n_players = len(self._space.firms)
        n_states = self._game.shape[1]
        return f"Equilibrium(n_players={n_players}, n_states={n_states})"

    @property
    def _coefficients(self) -> np.ndarray:
        return self._values[: len(self._game.payoff.terms)]

    @property
    def _shares(self) -> np.ndarray:
        later = self._values[len(self._game.payoff.terms) :]
        return np.append(1 - later.sum(), later)

    @cached_property
    def _chain(self) -> Chain:
        return self._game.chain(self._game.shocks.probabilities(self._index))

    def _long_run(self) -> np.ndarray:
        """Return the long-run distribution, and say once if it is not quite that."""
        if self._game.has_last_period:
            return self._ergodic
        if not self._game.states.has_long_run:
            raise ValueError(
                "There is no single long run: some own states can never reach others. "
                "Run given markets for n_periods, with an estimator's counterfactual."
            )
        is_first_use = "_ergodic" not in vars(self)
        if is_first_use and self._moves is not None:
            marginal = np.kron(self._shares, self._weights)
            if self._game.transition.limit(marginal) is None:
                warn(
                    "A continuous variable moves too slowly for its long run to be "
                    "estimated, so the exogenous variables keep the sample's "
                    "distribution.",
                    ReducedModelWarning,
                )
        return self._ergodic

    @cached_property
    def _ergodic(self) -> np.ndarray:
        if self._game.has_last_period:
            mass = self._chain.visits(self._first_period)
        else:
            marginal = np.kron(self._shares, self._weights)
            mass = self._game.long_run(self._chain, marginal)
        mass = np.maximum(mass, 0.0)
        return mass / mass.sum()

    @property
    def _first_period(self) -> np.ndarray:
        """The distribution of the states at the start of a game with a last period."""
        assert self._game.start is not None
        return np.kron(self._shares, self._game.start)

    @cached_property
    def _firm_values(self) -> np.ndarray:
        return self._game.at(self._coefficients).state_values(self._chain)

    @cached_property
    def _statistics(self) -> pd.DataFrame:
        """The expected market structure in each state."""
        states = self._game.states
        probabilities = self._chain.probabilities
        active = 1 - probabilities[..., 0]
        copies = states.n_represented(len(self._game.transition))
        own = np.tile(states.own, len(self._game.transition))
        columns = {"active_firms": copies * active.sum(axis=0)}
        if states.lagged:
            columns["entries"] = copies * (active * (own == 0)).sum(axis=0)
            columns["exits"] = copies * ((1 - active) * (own > 0)).sum(axis=0)
        firms = list(enumerate(self._space.firms))
        columns |= {f"{firm}:active": active[k % len(active)] for k, firm in firms}
        if states.dynamic and not states.lagged:
            columns |= {f"{firm}:own_state": own[k] for k, firm in firms}
        if states.present is not None and states.n_players < states.n_firms:
            present = states.present.repeat(states.size, axis=1)
            columns |= {f"{firm}:active": active[0] * present[k] for k, firm in firms}
        shares = enumerate(states.n_active(probabilities))
        return pd.DataFrame(
            columns | {f"markets_with_{k}": share for k, share in shares}
        )


def read_params(
    params: ParamValues, space: StateSpace, game: Game, default: np.ndarray | None
) -> np.ndarray:
    """Return all the payoff's coefficients, and then the later types' shares."""
    names = [*game.payoff.terms, *space.share_names]
    values = as_vector(params, names, "params", default=default)
    shares = values[len(game.payoff.terms) :]
    if (shares < 0).any() or shares.sum() > 1:
        raise ValueError(
            f"The shares of the types must be positive and sum to at most one; got "
            f"{shares.tolist()}."
        )
    return values
