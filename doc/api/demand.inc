Demand
------

.. currentmodule:: skgames

.. autosummary::
   :toctree: generated/

   EZMPECDemand
   demand.BLPInstruments
   demand.DifferentiationInstruments
   demand.nonparametric_bounds
   comparators.TwoStageLeastSquaresDemand
   comparators.ExactShareMPEC
   datasets.make_demand
   plotting.ShareBoundsDisplay
