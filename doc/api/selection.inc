Selection
---------

.. currentmodule:: skgames

.. autosummary::
   :toctree: generated/

   ContractionSelection
   selection.OutcomeDistribution
   selection.SelectionFunction
   selection.SelectionOperator
   selection.OperatorResult
   selection.thompson_distance
   comparators.HeckmanTwoStep
   comparators.QuantileSelection
   datasets.make_selection
   datasets.make_multinomial_selection
   plotting.OfferedDistributionDisplay
