Dynamic games
-------------

.. currentmodule:: skgames

.. autosummary::
   :toctree: generated/

   SpectralNPLGame
   NPLGame
   dynamic.lagged_panel
   dynamic.Situation
   dynamic.entry_payoff
   dynamic.solve_equilibrium
   dynamic.Equilibrium
   dynamic.Counterfactual
   dynamic.EquilibriumError
   comparators.MyopicLogit
   datasets.make_dynamic_game
   datasets.make_unstable_duopoly
   plotting.ConvergenceDisplay
   plotting.MarketStructureDisplay
