"""Dynamic games of incomplete information."""

from ._data.counts import panel_from_counts
from ._data.long_table import lagged_panel
from ._estimator import NPLGame, SpectralNPLGame
from ._inference.homogeneity import HomogeneityTest
from ._model.equilibrium import EquilibriumError
from ._model.payoff import Situation, entry_payoff
from ._results.counterfactual import Counterfactual
from ._results.equilibrium import Equilibrium
from ._results.solve import solve_equilibrium

__all__ = [
    "Counterfactual",
    "Equilibrium",
    "EquilibriumError",
    "HomogeneityTest",
    "NPLGame",
    "Situation",
    "SpectralNPLGame",
    "entry_payoff",
    "lagged_panel",
    "panel_from_counts",
    "solve_equilibrium",
]
