"""What a counterfactual changes, and what it is compared with."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Self, TypeAlias

import numpy as np
import pandas as pd

from ..._input import Table, as_vector, check_names
from .._model.coordinates import Coordinates

Change: TypeAlias = Mapping[str, float] | pd.Series | Callable[[pd.Series], Mapping]

_DIFFERENCE = 1e-6  # in z: the step that differentiates a user's function
_ROUNDING = 1e-9  # a new value this little outside its range is on its edge


@dataclass(frozen=True)
class Scenario:
    """The arguments of ``counterfactual``. A table of None is the training one."""

    table: Table | None
    remove: Sequence[str]
    params: Change | None
    change: bool
    baseline: Table | None

    def remaining(self, players: Sequence[str]) -> list[str]:
        """Return the players that are not removed."""
        check_names(self.remove, players, "remove", "a player")
        remaining = [name for name in players if name not in self.remove]
        if not remaining:
            raise ValueError("remove takes out every player. Leave at least one.")
        return remaining


def check_same_markets(n_after: float, n_before: float) -> None:
    """Refuse a change between two means that are over different markets."""
    if round(n_after) != round(n_before):
        raise ValueError(
            f"X has {round(n_after):,} markets and the baseline {round(n_before):,}, "
            "so the change would compare different markets. Pass the same markets, as "
            "they were before, in baseline=."
        )


@dataclass(frozen=True)
class NewParameters:
    """The parameters after a ``change``, as a function of those before.

    ``changed`` marks those that it sets, which must stay between ``lower`` and
    ``upper``: the signs on which the model's equilibria rest.
    """

    change: Change
    names: list[str]
    changed: np.ndarray
    lower: np.ndarray
    upper: np.ndarray

    @classmethod
    def read(
        cls,
        change: Change,
        estimate: pd.Series,
        ranges: Mapping[str, tuple[float, float]],
    ) -> Self:
        """Try the change at the estimate, to see which parameters it sets."""
        names = list(estimate.index)
        changed = np.isin(names, list(_new_values(change, estimate)))
        lower, upper = np.array([ranges[name] for name in names]).T
        new = cls(change, names, changed, lower, upper)
        new.checked(estimate.to_numpy())
        return new

    def __call__(self, theta: np.ndarray) -> np.ndarray:
        values = _new_values(self.change, pd.Series(theta, self.names))
        return as_vector(values, self.names, "params", default=theta)

    def checked(self, theta: np.ndarray) -> np.ndarray:
        """Return the new parameters, or refuse them if one leaves its range."""
        new = self(theta)
        outside = (new < self.lower - _ROUNDING) | (new > self.upper + _ROUNDING)
        for position in np.flatnonzero(outside & self.changed):
            raise ValueError(
                f"params takes {self.names[position]!r} from {theta[position]:.3g} to "
                f"{new[position]:.3g}, outside [{self.lower[position]:g}, "
                f"{self.upper[position]:g}]. The model's equilibria rest on that sign."
            )
        return np.where(self.changed, np.clip(new, self.lower, self.upper), new)

    def jacobian(self, coordinates: Coordinates, z: np.ndarray) -> np.ndarray:
        """Return the derivatives of the new parameters in ``z``: (n_params, n_z)."""
        slopes = coordinates.matrix[:-1, :-1]
        if not callable(self.change):
            return slopes * ~self.changed[:, None]
        theta = coordinates.to_params(z)
        steps = _DIFFERENCE * slopes.T
        rises = [self(theta + step) - self(theta - step) for step in steps]
        return np.transpose(rises) / (2 * _DIFFERENCE)


def _new_values(change: Change, params: pd.Series) -> dict[str, float]:
    values = change(params.copy()) if callable(change) else change
    if not isinstance(values, Mapping | pd.Series):
        raise TypeError(
            "params must be a dict of new values by parameter name, or a function "
            f"that returns one; got a {type(values).__name__}."
        )
    return dict(values.items())
