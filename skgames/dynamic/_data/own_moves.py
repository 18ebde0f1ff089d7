"""The transitions of the own states in a game: given or estimated, and checked."""

import numpy as np

from ..._input import check_size, list_some
from .moves import Frequencies
from .own_states import estimate_own_transition, join_laws, own_moves, runs_forward
from .panel import Panel
from .rows import NAME_TIME, require_moves
from .specification import Specification
from .state_space import MAX_TRANSITION_ENTRIES, StateSpace


def own_transitions(
    settings: Specification, space: StateSpace, panel: Panel, exogenous: np.ndarray
) -> tuple[tuple[np.ndarray, ...], tuple[Frequencies, ...]]:
    """Return each firm's matrices by law, and the moves that estimated them, if any.

    ``exogenous`` is the nearest exogenous state of each row.
    """
    if settings.lagged or not settings.own_names:
        return (), ()
    keys, laws = space.laws
    law = laws[exogenous]
    check_size(
        len(keys) * len(space.labels) * max(space.states.axes) ** 2,
        MAX_TRANSITION_ENTRIES,
        "entries in the own states' transitions",
        "Cut the own states, or the columns of own_transition_by, into wider classes.",
    )

    moves: tuple[Frequencies, ...] = ()
    if settings.own_laws is not None:
        transitions = settings.own_laws.at(keys)
    else:
        _check_estimable(settings, space, panel)
        firms = range(len(space.firms))
        by_firm = [_estimate(settings, space, panel, law, firm) for firm in firms]
        transitions, moves = zip(*by_firm, strict=True)
    for firm, matrices in enumerate(transitions):
        _check_against_rows(space.firms[firm], matrices, law, panel, firm)
    return transitions, moves


def _check_estimable(settings: Specification, space: StateSpace, panel: Panel) -> None:
    require_moves(settings, panel, "the own states' transition", "own_transition")
    if settings.time is None and not runs_forward(panel, len(space.labels)):
        raise ValueError(
            "The actions do not plainly move the own states from one row to the "
            f"next, so the rows may be out of order. {NAME_TIME}"
        )
    continuous = [axis.name for axis in space.grid.axes if axis.name in space.own_by]
    if continuous:
        raise ValueError(
            f"own_transition_by names {list_some(continuous)}, which has too many "
            "values to estimate a transition for each. Cut it into a few classes, or "
            "give own_transition as a function of it."
        )


def _estimate(
    settings: Specification, space: StateSpace, panel: Panel, law: np.ndarray, firm: int
) -> tuple[np.ndarray, Frequencies]:
    """Estimate one firm's matrices, each law's from its own rows."""
    own = panel.own[:, firm].astype(int)
    taken = panel.taken[:, firm]
    labels = settings.actions.labels
    keys, _ = space.laws
    size = own.max() + 1
    present = True if panel.present is None else panel.present[panel.earlier, firm]

    # A pair of a state and an action that gets no moves is infeasible. But nothing
    # need follow a lone agent's final exit: a new agent then starts from state 0.
    fallback = np.zeros((len(keys), len(labels), size, size))
    needed = np.arange(len(labels))
    if not settings.reentry and len(space.firms) == 1:
        fallback[:, 0, :, 0] = 1.0
        needed = needed[1:]

    by_law = []
    for position, key in enumerate(keys):
        chosen = (law[panel.earlier] == position) & present
        earlier = panel.earlier[chosen]
        unseen = np.setdiff1d(needed, taken[earlier])
        if len(unseen):
            where = f" where own_transition_by is {list_some(key)}" if key else ""
            final = " If that exit is final, pass reentry=False."
            raise ValueError(
                f"No next period follows the action {list_some(labels[unseen])} of "
                f"{space.firms[firm]!r}{where}, so its effect on the own state cannot "
                "be estimated. Give own_transition."
                + (final if settings.reentry and unseen[0] == 0 else "")
            )
        by_law.append(own_moves(own, taken, earlier, panel.later[chosen], len(labels)))
    moves = join_laws(by_law, len(labels) * size)
    return estimate_own_transition(moves, np.ones(len(own)), fallback), moves


def _check_against_rows(
    name: str, matrices: np.ndarray, law: np.ndarray, panel: Panel, firm: int
) -> None:
    """Refuse matrices that forbid what a firm did, or that move an absent firm."""
    barred = matrices.sum(axis=3)[law, panel.taken[:, firm], panel.own[:, firm]] == 0
    if barred.any():
        raise ValueError(
            f"In {panel.exogenous.rows(barred)}, {name!r} takes an action whose row of "
            "own_transition is zero, which marks it as infeasible. Correct those rows "
            "or the matrices."
        )
    if panel.present is not None:
        chance_to_stay = matrices[law[~panel.present[:, firm]], 0, 0, 0]
        if not np.allclose(chance_to_stay, 1.0):
            raise ValueError(
                "available with own_states needs an own state of 0 to stay 0 under "
                f"the first action, as a stock of stores does, but that of {name!r} "
                "moves. Give own_transition a state 0 that stands for being out."
            )
