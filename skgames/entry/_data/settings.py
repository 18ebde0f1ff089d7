"""The estimator's settings, as the steps of a fit receive them."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, fields
from typing import Any, Literal, Self

from ..._input import Bins, Columns, Limits, Seed
from ...solvers import ProgramSolver
from .payoff import Payoff, PlayerColumns


@dataclass(frozen=True)
class Settings:
    """The parameters of ``EntryGameBounds``, whose docstring explains them."""

    covariates: PlayerColumns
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
