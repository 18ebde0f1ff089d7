Entry games
-----------

.. currentmodule:: skgames

.. autosummary::
   :toctree: generated/

   EntryGameBounds
   comparators.OutcomeFrequencies
   datasets.make_entry_game
   plotting.IntervalDisplay
   plotting.ProjectionDisplay
