"""Warnings about what the data can support.

A solver that did not converge issues scikit-learn's ``ConvergenceWarning``.
"""

__all__ = ["IdentificationWarning", "SmallSampleWarning", "SpecificationWarning"]


class IdentificationWarning(UserWarning):
    """The data do not determine a parameter, or do so only weakly."""


class SmallSampleWarning(UserWarning):
    """Too few observations, cells or clusters for an approximation to hold."""


class SpecificationWarning(UserWarning):
    """The data reject the model, or the model fitted is a reduced one."""
