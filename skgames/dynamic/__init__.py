"""Dynamic games of incomplete information."""

from ._counterfactual import Counterfactual
from ._equilibrium import Equilibrium, EquilibriumError, solve_equilibrium
from ._estimators import NPLGame, SpectralNPLGame
from ._panel import lagged_panel
from ._situation import Situation, entry_payoff

__all__ = [
    "Counterfactual",
    "Equilibrium",
    "EquilibriumError",
    "NPLGame",
    "Situation",
    "SpectralNPLGame",
    "entry_payoff",
    "lagged_panel",
    "solve_equilibrium",
]
