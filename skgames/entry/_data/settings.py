"""The estimator's settings, as the steps of a fit receive them."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, fields
from typing import Any, Literal, Self

import pandas as pd
from numpy.typing import ArrayLike

from ..._input import Bins, Column, Columns, Limits, Seed
from ...solvers import ProgramSolver

Profile = dict[str, object]  # each player's action
Payoff = Callable[[str, Profile, pd.DataFrame], Mapping[str, ArrayLike]]
PlayerColumns = Columns | Mapping[str, Columns] | None

# The defaults of the settings that some fits do not use.
_DEFAULTS = {
    "interaction": "negative",
    "interaction_by": "count",
    "n_nodes": "auto",
    "inequalities": "sharp",
    "n_bins": "auto",
    "ties": "lower",
    "solver": "auto",
}


@dataclass(frozen=True)
class Settings:
    """The parameters of ``EntryGameBounds``, whose docstring explains them."""

    covariates: PlayerColumns
    market: Columns | None
    player: Column | None
    available: Mapping[str, Column] | None
    cluster: Columns | None
    shared: Columns
    interaction: str
    interaction_by: str
    payoff: Payoff | None
    actions: Sequence[object] | None
    inequalities: str | int
    link: str
    heterogeneity: float | str
    n_nodes: int | str
    n_bins: Bins | Literal["auto"]
    ties: str
    param_bounds: Mapping[str, Limits] | None
    fixed_params: Mapping[str, float] | None
    alpha: float
    conf_method: str
    solver: str | ProgramSolver
    tol: float
    max_iter: int
    n_starts: int
    n_jobs: int | None
    verbose: int
    random_state: Seed

    @classmethod
    def among(cls, attributes: Mapping[str, Any]) -> Self:
        """Pick the settings out of an estimator's attributes."""
        return cls(**{field.name: attributes[field.name] for field in fields(cls)})

    def given_among(self, idle: Mapping[str, str]) -> dict[str, str]:
        """Keep the ``idle`` settings that are not at their defaults, with the reasons.

        The nodes are idle in any fit without a market shock.
        """
        if self.heterogeneity == 0:
            idle = {"n_nodes": "without heterogeneity", **idle}
        return {
            name: reason
            for name, reason in idle.items()
            if getattr(self, name) != _DEFAULTS[name]
        }
