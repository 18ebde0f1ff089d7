"""An equilibrium of a game whose parameters are known."""

from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from ..._input import (
    Columns,
    Table,
    check_bool,
    check_number,
    check_option,
    check_terms,
)
from ..._numerics.shocks import LINKS
from ..._threads import one_thread
from ...solvers import FixedPointSolver
from ...solvers._resolve import resolve_fixed_point_solver
from .._data.calendar import MAX_PERIODS, Calendar
from .._data.grid import Grid
from .._data.laws import laws_on
from .._data.own_states import GivenLaws, OwnTransition
from .._data.settings import check_discount
from .._data.specification import CovariatesLike, PayoffSettings
from .._data.state_space import StateSpace, make_states
from .._data.transition import read_transition
from .._model.equilibrium import find_equilibrium, search
from .._model.payoff import PayoffFunction
from .equilibrium import Equilibrium, read_params


@one_thread()
def solve_equilibrium(
    params: Mapping[str, float] | pd.Series,
    *,
    players: Sequence[str],
    discount: float,
    transition: pd.DataFrame | Mapping[str, pd.DataFrame] | None = None,
    own_transition: OwnTransition | None = None,
    own_transition_by: Sequence[str] = (),
    reentry: bool = True,
    horizon: int | None = None,
    symmetric: bool = False,
    covariates: CovariatesLike = None,
    shared: Columns = (),
    payoff: PayoffFunction | None = None,
    link: str = "logit",
    actions: Sequence[object] = (0, 1),
    n_types: int = 1,
    init: ArrayLike | None = None,
    solver: str | FixedPointSolver = "auto",
    tol: float = 1e-10,
    max_iter: int = 1000,
) -> Equilibrium:
    """Find a Markov perfect equilibrium of a dynamic game with known parameters.

    Parameters
    ----------
    params : dict or Series
        A value for each term of the payoff, and each ``"type<k>:share"`` after the
        first type.
    players : list of str
        The players' names. Their lagged actions are called ``"lag_<player>"``.
    discount : float
        The discount factor, in [0, 1). With ``horizon`` it may be 1.
    transition : DataFrame, dict of DataFrame or None, default=None
        The transition probabilities of the exogenous state, from rows to columns. The
        index holds the states, and its names are the variables'. A dict gives a table
        for each of several independent variables. None means no exogenous state.
    own_transition : list, dict or callable, default=None
        For each action, the transition matrix of a player's own state, which is called
        ``"state_<player>"`` and replaces its lagged action; or such a list by player.
    own_transition_by : list of str, default=()
        The variables of ``transition`` of which ``own_transition`` is a function.
    reentry : bool, default=True
        If False, exit is final, as in the estimators.
    horizon : int, default=None
        The number of periods, if there is a last one. The variable ``"period"`` runs
        from 1 to it. Markets start with every own state at 0, and with equal chances
        of each exogenous state.
    symmetric : bool, default=False
        Whether the players are exchangeable and the equilibrium symmetric.
    covariates : list, dict or None, default=None
        The exogenous variables in each player's payoff, as in the estimators.
    shared : list of str, default=()
        The terms with one coefficient for all players, as in the estimators.
    payoff : callable, default=None
        Maps a :class:`Situation` to the payoff's terms; :func:`entry_payoff` if None.
    link : {"logit", "probit"}, default="logit"
        The distribution of the private shocks.
    actions : list, default=(0, 1)
        The labels of the actions, staying out first.
    n_types : int, default=1
        The number of market types.
    init : DataFrame or array-like, default=None
        Probabilities to start from, laid out as :attr:`Equilibrium.probabilities`; by
        default, equal ones. Where there are several equilibria, this selects one.
    solver : {"auto", "spectral", "anderson", "iteration"} or object, default="auto"
        "auto" tries spectral steps and then Anderson acceleration. If ``init`` is
        given, it first looks for an equilibrium close by, with Newton's method.
    tol : float, default=1e-10
        The largest gap allowed between a probability and its best response.
    max_iter : int, default=1000
        The largest number of iterations of each solver.

    Returns
    -------
    Equilibrium
        The probabilities, with their ergodic distribution and a simulator.

    Raises
    ------
    EquilibriumError
        If no solver converges.

    Examples
    --------
    >>> from skgames.dynamic import solve_equilibrium
    >>> params = {"competition": 2, "entry_cost": 1}
    >>> params |= {"A:fixed_cost": 0, "B:fixed_cost": 1}
    >>> equilibrium = solve_equilibrium(params, players=["A", "B"], discount=0.9)
    >>> X, y = equilibrium.simulate(n_markets=100, n_periods=5)
    >>> list(X.columns), y.shape
    (['market', 'period', 'lag_A', 'lag_B'], (500, 2))
    """
    check_discount(discount, horizon is not None)
    check_bool(reentry, "reentry")
    check_option(link, "link", list(LINKS))
    check_bool(symmetric, "symmetric")
    check_number(n_types, "n_types", 1, integer=True)
    firms = tuple(map(str, players))
    labels = tuple(actions)
    if not (0 < len(set(firms)) == len(firms) and 1 < len(set(labels)) == len(labels)):
        raise ValueError("List at least one player and two actions, each of them once.")

    # Lay out the states.
    transition = {} if transition is None else transition
    if isinstance(transition, pd.DataFrame):
        variables = [name or "state" for name in transition.index.names]
    else:
        variables = list(transition) if isinstance(transition, Mapping) else []
    cells, matrix = read_transition(transition, variables, None)
    grid = Grid(tuple(variables), moving=cells)
    table = Table(cells.to_frame(), "transition")
    if horizon is not None:
        check_number(horizon, "horizon", 1, MAX_PERIODS, integer=True)
        check_terms([*variables, "period"])
        grid = replace(grid, calendar=Calendar("period", np.arange(1.0, horizon + 1)))
    by = tuple(table.resolve(own_transition_by, "own_transition_by"))
    own = _own_transitions(own_transition, firms, len(labels), grid, by)
    states = make_states(
        len(firms), len(labels), dynamic=True, symmetric=symmetric, own_transitions=own
    )
    own_names = tuple(f"{'state' if own else 'lag'}_{firm}" for firm in firms)
    space = StateSpace(firms, labels, own_names, states, grid, n_types, own_by=by)
    space = space.on_grid(own)

    # Tabulate the payoff.
    payoffs = PayoffSettings.read(
        payoff, covariates, shared, symmetric, table, firms, on_request=by
    )
    game = space.game(payoffs.on(grid), link, discount, matrix[None])
    game = replace(game, reentry=bool(reentry))
    weights = np.zeros(len(grid))
    weights[: len(cells)] = 1 / len(cells)
    if horizon is not None:
        all_at_zero = np.arange(states.size) == 0
        game = replace(game, start=np.kron(weights, all_at_zero))
    values = read_params(params, space, game, None)
    known = game.at(values[: len(game.payoff.terms)])

    # Search for a fixed point of the best response.
    start = np.full(game.shape, 1 / len(labels))
    if init is not None:
        start = space.unlabel(init, "init")
    if solver == "auto":
        index = find_equilibrium(
            known, start, nearby=init is not None, tol=tol, max_iter=max_iter
        )
    else:
        backend = resolve_fixed_point_solver(solver, tol=tol, max_iter=max_iter)
        index = search(known, start, [backend])
    return Equilibrium(space, game, values, index, weights)


def _own_transitions(
    given: OwnTransition | None,
    firms: Sequence[str],
    n_actions: int,
    grid: Grid,
    by: Sequence[str],
) -> tuple[np.ndarray, ...]:
    """Return each firm's matrices for each value of ``by``, if there are own states."""
    if by and not callable(given):
        raise ValueError("own_transition_by needs a function of it in own_transition.")
    if given is None:
        return ()
    keys, _ = laws_on(grid, by)
    return GivenLaws.read(given, firms, n_actions, by).at(keys)
