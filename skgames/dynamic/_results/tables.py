"""The tables that a fitted estimator shows."""

import numpy as np
import pandas as pd
from scipy import linalg

from .._data.state_space import MAX_EXOGENOUS
from .._model.states import OwnStates
from .fitted import Fitted


def fixed_points_table(fitted: Fitted) -> pd.DataFrame:
    """Tabulate the parameters at the distinct fixed points."""
    ends = [fitted.searches.ends[group[0]] for group in fitted.searches.groups]
    rows = [[*fitted.as_params(end.theta), end.log_likelihood] for end in ends]
    return pd.DataFrame(rows, columns=[*fitted.names, "log_likelihood"])


def history_table(fitted: Fitted) -> pd.DataFrame:
    """Tabulate the evaluations of the search that gave the estimate."""
    theta, residual = np.split(fitted.solution.path, [-1], axis=1)
    values = np.hstack([fitted.as_params(theta), residual])
    return pd.DataFrame(values, columns=[*fitted.names, "residual"])


def transition_table(fitted: Fitted) -> pd.DataFrame | None:
    """Label the transition of the observed exogenous state, if there is one."""
    grid = fitted.space.grid.timeless
    if not (fitted.game.dynamic and grid.names):
        return None
    states = grid.cells.to_frame()
    blocks = fitted.game.transition.blocks[: grid.n_blocks]
    index = states.set_index(list(grid.names)).index
    if len(grid) <= MAX_EXOGENOUS:
        return pd.DataFrame(linalg.block_diag(*blocks), index, index)
    moving = states[: grid.n_moving]
    columns = moving.set_index(grid.moving_names).index if grid.moving_names else None
    return pd.DataFrame(blocks.reshape(len(grid), -1), index, columns, copy=True)


def own_transition_tables(fitted: Fitted) -> dict[str, np.ndarray | dict] | None:
    """Return each firm's own transitions, by the values of ``own_transition_by``."""
    states = fitted.game.states
    if not isinstance(states, OwnStates):
        return None
    by_firm = dict(zip(fitted.space.firms, states.transitions, strict=True))
    if not fitted.space.own_by:
        return {firm: laws[0].copy() for firm, laws in by_firm.items()}
    keys, _ = fitted.space.laws
    labels = [key if len(key) > 1 else key[0] for key in keys]
    return {
        firm: dict(zip(labels, laws.copy(), strict=True))
        for firm, laws in by_firm.items()
    }
