"""The bounds on the true shares, beside the observed and the fitted ones."""

from __future__ import annotations

from typing import TYPE_CHECKING, Self

import numpy as np
import pandas as pd
from sklearn.utils.validation import check_is_fitted

from ._axes import get_axes

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.lines import Line2D

    from ..demand import EZMPECDemand


class ShareBoundsDisplay:
    """Each row's bounds, observed share and fitted share, on a logarithmic scale.

    Rows are ranked by their fitted share. Zeros, and bounds that reach zero, are
    drawn at the foot of the axes. Build it with :meth:`from_estimator`.

    Parameters
    ----------
    shares : DataFrame
        Some or all rows of an estimator's ``shares_``.
    level : float, default=None
        The probability that all the bounds hold at once, for the legend.

    Attributes
    ----------
    ax_ : matplotlib Axes
        The axes drawn on.
    figure_ : matplotlib Figure
        Their figure.
    bounds_ : matplotlib LineCollection
        A vertical line for each row.
    fitted_, observed_, zeros_, binding_ : matplotlib Line2D
        The fitted shares, the positive observed ones, the zeros, and the fitted
        shares that sit on a bound.

    Examples
    --------
    >>> from skgames import EZMPECDemand
    >>> from skgames.datasets import make_demand
    >>> from skgames.plotting import ShareBoundsDisplay
    >>> sales = make_demand()
    >>> model = EZMPECDemand(**sales.settings).fit(sales.data, sales.target)
    >>> display = ShareBoundsDisplay.from_estimator(model)
    """

    def __init__(self, shares: pd.DataFrame, *, level: float | None = None) -> None:
        self.shares = shares
        self.level = level

    @classmethod
    def from_estimator(cls, estimator: EZMPECDemand, *, ax: Axes | None = None) -> Self:
        """Plot the shares that an ``EZMPECDemand`` was fitted to.

        Parameters
        ----------
        estimator : EZMPECDemand
            Fitted.
        ax : matplotlib Axes, default=None
            Where to draw; by default a new figure.

        Returns
        -------
        ShareBoundsDisplay
            The display, already drawn.
        """
        check_is_fitted(estimator)
        bounds = estimator._fitted.bounds
        level = None if bounds is None or bounds.kind == "exact" else 1 - bounds.alpha
        return cls(estimator.shares_, level=level).plot(ax)

    def plot(self, ax: Axes | None = None) -> Self:
        """Draw the shares.

        Parameters
        ----------
        ax : matplotlib Axes, default=None
            Where to draw; by default a new figure.

        Returns
        -------
        self
            The display.
        """
        ax = get_axes(ax)
        self.ax_ = ax
        self.figure_ = ax.figure
        shares = self.shares.sort_values("fitted")
        rank = np.arange(1, len(shares) + 1)
        foot = shares["fitted"][shares["fitted"] > 0].min() / 3
        zero = shares["observed"].to_numpy() == 0
        binding = shares["binding"].to_numpy()
        drawn = shares.drop(columns="binding").clip(lower=foot)
        joint = "" if self.level is None else f" ({100 * self.level:g}%, jointly)"
        self.bounds_ = ax.vlines(
            rank, drawn["lower"], drawn["upper"], color="0.82", label=f"Bounds{joint}"
        )
        self.fitted_ = ax.plot(rank, drawn["fitted"], color="C0", label="Fitted")[0]

        def mark(rows: np.ndarray, column: str, style: str, label: str) -> Line2D:
            label = label if rows.any() else "_hidden"
            return ax.plot(rank[rows], drawn[column][rows], style, ms=4, label=label)[0]

        self.observed_ = mark(~zero, "observed", "k.", "Observed")
        self.zeros_ = mark(zero, "observed", "C1v", "Observed zero")
        self.binding_ = mark(binding, "fitted", "C3s", "Bound binds")
        ax.set(yscale="log", xlabel="Rows, ranked by fitted share", ylabel="Share")
        ax.legend(loc="lower right")
        return self
