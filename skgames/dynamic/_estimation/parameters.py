"""Between ``theta`` and the parameters as users see them, with shares for log-odds."""

import numpy as np

from .._model.game import Game
from .pseudo_likelihood import type_shares


def as_params(game: Game, theta: np.ndarray) -> np.ndarray:
    """Return the parameters as users see them. They are on the last axis."""
    shares = type_shares(theta, game.n_types)[..., 1:]
    return np.append(theta[..., : game.n_slopes], shares, axis=-1)


def as_theta(game: Game, params: np.ndarray) -> np.ndarray:
    """Undo ``as_params``; NaN unless every type has a positive share."""
    later = params[game.n_slopes :]
    first = 1 - later.sum()
    if first <= 0 or (later <= 0).any():
        return np.full(len(params), np.nan)
    return np.append(params[: game.n_slopes], np.log(later / first))
