"""What a payoff function sees, and the default payoff."""

from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import dataclass, field, replace

import numpy as np
from numpy.typing import ArrayLike


@dataclass(frozen=True)
class Situation:
    """Every situation that one player can be in, as arrays that broadcast together.

    A payoff function takes a ``Situation`` and returns a dict from each parameter's
    name to the term that it multiplies. Write the terms with elementwise NumPy
    operations, as if each attribute were one number. Players who return the same name
    share that parameter. Actions are codes: 0 for staying out, then 1, 2 and so on.

    Attributes
    ----------
    player : str
        The player whose payoff is wanted.
    actions : dict of str to ndarray
        Every player's action in this period.
    lagged_actions : dict of str to ndarray
        Every player's action in the last period; empty in a static game, and in one
        with ``own_states``.
    state : dict of str to ndarray
        The exogenous variables. A column of text comes as indicators called
        ``"column[level]"``, for all its levels but the first.
    market_type : ndarray
        The unobserved type of the market, from 0 to ``n_types - 1``.
    labels : tuple
        The label of each action, in the order of the codes.
    own_states : dict of str to ndarray
        Every player's own state at the start of the period, in a game that has them.
    covariates : list of str or None
        The variables of ``state`` that the estimator's ``covariates`` gives this
        player. None means all.
    shared : collection of str or None
        The variables that have one coefficient for all players. None means all.
    one_fixed_cost : bool
        Whether the estimator's settings ask for one fixed cost for all players.

    Examples
    --------
    Each rival costs the same, and leaving brings a scrap value:

    >>> def payoff(situation):
    ...     active, was_active = situation.action, situation.lagged_action
    ...     return {
    ...         "profit": active,
    ...         "competition": -active * situation.n_rivals,
    ...         "scrap_value": (1 - active) * was_active,
    ...     }
    >>> from skgames.dynamic import solve_equilibrium
    >>> params = {"profit": 0.5, "competition": 1.0, "scrap_value": 0.2}
    >>> solve_equilibrium(params, players=["A", "B"], discount=0.9, payoff=payoff)
    Equilibrium(n_players=2, n_states=4)
    """

    player: str
    actions: Mapping[str, np.ndarray]
    lagged_actions: Mapping[str, np.ndarray]
    state: Mapping[str, np.ndarray]
    market_type: np.ndarray
    labels: tuple[object, ...]
    own_states: Mapping[str, np.ndarray] = field(default_factory=dict)
    covariates: Sequence[str] | None = None
    shared: Collection[str] | None = None
    one_fixed_cost: bool = False

    @property
    def action(self) -> np.ndarray:
        """The player's own action."""
        return self.actions[self.player]

    @property
    def lagged_action(self) -> np.ndarray:
        """The player's own action in the last period."""
        if not self.lagged_actions:
            raise ValueError(
                "The payoff uses lagged_action, but the game has none. Give "
                "lagged_actions and discount."
            )
        return self.lagged_actions[self.player]

    @property
    def own_state(self) -> np.ndarray:
        """The player's own state at the start of the period."""
        if not self.own_states:
            raise ValueError(
                "The payoff uses own_state, but the game has none. Give own_states "
                "and discount."
            )
        return self.own_states[self.player]

    @property
    def n_rivals(self) -> np.ndarray:
        """The number of other players whose action is not 0."""
        rivals = (a > 0 for name, a in self.actions.items() if name != self.player)
        return sum(rivals, np.zeros((), dtype=int))


PayoffFunction = Callable[[Situation], Mapping[str, ArrayLike]]


def entry_payoff(situation: Situation) -> dict[str, np.ndarray]:
    """Return the terms of the default payoff, of Aguirregabiria and Mira (2007).

    Staying out pays nothing. An active player earns a coefficient times each
    exogenous variable, less ``competition`` times ``log(1 + n_rivals)``, less
    ``entry_cost`` if it was out, less its own ``"<player>:fixed_cost"``.

    With more than two actions, each active one has its own ``"<action>:<variable>"``
    and ``"<player>:<action>:fixed_cost"``, and moving between two of them costs
    ``switching_cost``. Each market type after the first adds ``"type<k>:intercept"``.
    A variable that is not ``shared`` has the coefficient ``"<player>:<variable>"``.
    With ``own_states`` there is no entry cost, and being active earns ``own_state``
    times the player's own state.

    Parameters
    ----------
    situation : Situation
        The player, actions and state.

    Returns
    -------
    dict of str to ndarray
        The term that each parameter multiplies.

    Examples
    --------
    Let the entry cost vary with the size of the market:

    >>> from skgames.dynamic import entry_payoff, solve_equilibrium
    >>> def payoff(situation):
    ...     terms = entry_payoff(situation)
    ...     terms["entry_cost*size"] = terms["entry_cost"] * situation.state["size"]
    ...     return terms
    >>> import pandas as pd
    >>> size = pd.DataFrame([[0.9, 0.1], [0.1, 0.9]], index=[1, 2], columns=[1, 2])
    >>> params = {"size": 1, "entry_cost": 1, "entry_cost*size": 0.5, "A:fixed_cost": 2}
    >>> model = {"discount": 0.9, "transition": {"size": size}, "payoff": payoff}
    >>> solve_equilibrium(params, players=["A"], **model)
    Equilibrium(n_players=1, n_states=4)
    """
    # The indicator of each active action, by the prefix of its parameters.
    action = situation.action
    active = 1.0 * (action > 0)
    choices = {"": active}
    if len(situation.labels) > 2:
        numbered = list(enumerate(situation.labels))[1:]
        choices = {f"{label}:": 1.0 * (action == code) for code, label in numbered}

    # The terms that all players share.
    terms = {}
    if len(situation.actions) > 1:
        terms["competition"] = -active * np.log1p(situation.n_rivals)
    if situation.lagged_actions:
        before = situation.lagged_action
        terms["entry_cost"] = -active * (before == 0)
        if len(choices) > 1:
            terms["switching_cost"] = -active * (before > 0) * (before != action)
    if situation.own_states:
        terms["own_state"] = active * situation.own_state
    for kind in range(1, situation.market_type.max() + 1):
        terms[f"type{kind}:intercept"] = active * (situation.market_type == kind)

    # The fixed costs.
    own = f"{situation.player}:"
    owner = "" if situation.one_fixed_cost else own
    for prefix, chosen in choices.items():
        terms[f"{owner}{prefix}fixed_cost"] = -chosen

    # The effects of the exogenous variables.
    names = situation.state if situation.covariates is None else situation.covariates
    shared = names if situation.shared is None else situation.shared
    effects = {}
    for prefix, chosen in choices.items():
        for name in names:
            owner = "" if name in shared else own
            effects[f"{owner}{prefix}{name}"] = chosen * situation.state[name]
    clash = sorted(effects.keys() & terms.keys())
    if clash:
        raise ValueError(
            f"The state variable {clash[0]!r} has the name of a parameter. Rename it."
        )
    return effects | terms


@dataclass(frozen=True)
class PayoffByPlayer:
    """A payoff function whose situations say which terms are each player's own."""

    function: PayoffFunction
    covariates: Mapping[str, Sequence[str]]
    shared: frozenset[str]
    one_fixed_cost: bool

    def __call__(self, situation: Situation) -> Mapping[str, ArrayLike]:
        """Return the terms of one player."""
        own = self.covariates[situation.player]
        return self.function(
            replace(
                situation,
                covariates=own,
                shared=self.shared,
                one_fixed_cost=self.one_fixed_cost,
            )
        )
