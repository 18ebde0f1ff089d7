"""Plots of sets of parameters. They serve every estimator."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Self

import numpy as np
import pandas as pd
from sklearn.utils.validation import check_is_fitted

from .._base import StructuralEstimator
from .._input import check_names, check_number
from ..inference import ConfidenceSet, ParameterSet
from ..inference._wald import WaldSet
from ._axes import as_text, get_axes

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_CONFIDENCE = "C0"  # colours
_ESTIMATED = "C1"
_SLACK = 1e-6  # keeps a flat set from being cut away, as a share of its box


class IntervalDisplay:
    """Each parameter's estimate, estimated set and confidence interval.

    An unbounded end is an arrow, and an end that a parameter bound sets is a cross.

    Parameters
    ----------
    params : Series
        The estimates.
    bounds, intervals : DataFrame
        The estimated set and the confidence set: columns ``lower`` and ``upper``.
    on_bound : DataFrame, default=None
        Which ends of ``intervals`` a parameter bound sets.
    label : str, default="Confidence set"
        The legend's name for ``intervals``.

    Attributes
    ----------
    ax_ : matplotlib Axes
        The axes drawn on.
    figure_ : matplotlib Figure
        Their figure.

    Examples
    --------
    >>> from skgames import EntryGameBounds
    >>> from skgames.datasets import make_entry_game
    >>> from skgames.plotting import IntervalDisplay
    >>> data = make_entry_game()
    >>> game = EntryGameBounds(**data.settings).fit(data.data, data.target)
    >>> display = IntervalDisplay.from_estimator(game)
    """

    def __init__(
        self,
        params: pd.Series,
        bounds: pd.DataFrame,
        intervals: pd.DataFrame,
        *,
        on_bound: pd.DataFrame | None = None,
        label: str = "Confidence set",
    ) -> None:
        self.params = params
        self.bounds = bounds
        self.intervals = intervals
        self.on_bound = on_bound
        self.label = label

    @classmethod
    def from_estimator(
        cls,
        estimator: StructuralEstimator,
        *,
        params: Sequence[str] | None = None,
        ax: Axes | None = None,
    ) -> Self:
        """Plot a fitted estimator's parameters.

        Parameters
        ----------
        estimator : estimator
            Any of the five, fitted.
        params : list of str, default=None
            The parameters to draw; by default all.
        ax : matplotlib Axes, default=None
            Where to draw; by default a new figure.

        Returns
        -------
        IntervalDisplay
            The display, already drawn.
        """
        names = _check_names(estimator, params)
        confidence = estimator.conf_set_
        return cls(
            estimator.params_[names],
            estimator.bounds_.loc[names],
            confidence.intervals.loc[names],
            on_bound=confidence.on_bound.loc[names],
            label=_label(
                confidence,
                "confidence set" if confidence.joint else "confidence intervals",
            ),
        ).plot(ax=ax)

    def plot(self, *, ax: Axes | None = None) -> Self:
        """Draw the intervals.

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
        rows = np.arange(len(self.params))

        # Unbounded ends stop a little beyond the furthest finite value.
        values = np.column_stack([self.params, self.bounds, self.intervals])
        finite = np.append(values[np.isfinite(values)], 0.0)
        margin = 0.08 * (np.ptp(finite) or 1.0)
        edges = finite.min() - margin, finite.max() + margin
        ax.axvline(0, color="0.8", linewidth=1, zorder=0)

        # A line for each set, with a tick at a finite end and an arrow at an open one.
        layers = [(self.intervals, _CONFIDENCE, 2, self.label)]
        if (self.bounds["lower"] < self.bounds["upper"]).any():
            layers.append((self.bounds, _ESTIMATED, 6, "Estimated set"))
        for frame, color, width, label in layers:
            ends = frame[["lower", "upper"]].to_numpy().T
            left, right = np.clip(ends, *edges)
            ax.hlines(rows, left, right, color, lw=width, label=label)
            for end, edge, marker in zip(ends, edges, "<>", strict=True):
                ax.plot(end, rows, "|", color=color, markersize=width + 5)
                open_rows = rows[np.isinf(end)]
                tips = np.full(len(open_rows), edge)
                ax.plot(tips, open_rows, marker, color=color, markersize=width + 5)

        if self.on_bound is not None and self.on_bound.any(axis=None):
            row, side = np.nonzero(self.on_bound.to_numpy())
            held = self.intervals.to_numpy()[row, side]
            ax.plot(held, row, "x", color=_CONFIDENCE, label="Set by a bound")
        ax.plot(self.params.to_numpy(), rows, "ko", markersize=4, label="Estimate")
        ax.set_yticks(rows, [as_text(name) for name in self.params.index])
        ax.set_ylim(len(rows) - 0.5, -0.5)
        ax.legend(loc="upper center", bbox_to_anchor=(0.5, -0.08), ncols=2)
        self.ax_ = ax
        self.figure_ = ax.figure
        return self


class ProjectionDisplay:
    """The estimated set and the confidence set, projected on two parameters.

    Each set is drawn as the polygon that its projections in many directions enclose.
    That approaches its convex hull, so a hole or a dent in the set does not show. A
    Wald set is drawn as the joint ellipse of the two parameters, which reaches beyond
    their separate intervals.

    Parameters
    ----------
    params : Series of length 2
        The estimates of the two parameters.
    polygons : dict
        The corners of each set, of shape (n_corners, 2), by its name in the legend.

    Attributes
    ----------
    ax_ : matplotlib Axes
        The axes drawn on.
    figure_ : matplotlib Figure
        Their figure.

    Examples
    --------
    >>> from skgames import EntryGameBounds
    >>> from skgames.datasets import make_entry_game
    >>> from skgames.plotting import ProjectionDisplay
    >>> data = make_entry_game(n_common=0, presence=False)
    >>> game = EntryGameBounds(**data.settings).fit(data.data, data.target)
    >>> display = ProjectionDisplay.from_estimator(
    ...     game, "A:interaction", "B:interaction", n_directions=8
    ... )
    """

    def __init__(self, params: pd.Series, polygons: Mapping[str, np.ndarray]) -> None:
        self.params = params
        self.polygons = polygons

    @classmethod
    def from_estimator(
        cls,
        estimator: StructuralEstimator,
        x: str,
        y: str,
        *,
        n_directions: int = 24,
        ax: Axes | None = None,
    ) -> Self:
        """Plot the sets of a fitted estimator in two of its parameters.

        Parameters
        ----------
        estimator : estimator
            Any of the five, fitted.
        x, y : str
            The parameters on the horizontal and the vertical axis.
        n_directions : int, default=24
            The number of projections that outline each set.
        ax : matplotlib Axes, default=None
            Where to draw; by default a new figure.

        Returns
        -------
        ProjectionDisplay
            The display, already drawn.
        """
        names = _check_names(estimator, [x, y])
        if x == y:
            raise ValueError(f"x and y must be two parameters; both are {x!r}.")
        check_number(n_directions, "n_directions", 2, integer=True)
        params = estimator.params_[names]
        confidence = estimator.conf_set_
        outline = _enclose(confidence, names, n_directions)
        kind = "confidence set"
        if isinstance(confidence, WaldSet):
            # Widen the outline from one interval at a time to the joint region.
            centre = params.to_numpy()
            outline = centre + confidence._region.joint_stretch(2) * (outline - centre)
        elif not confidence.joint:
            kind = "intervals in each direction (not joint)"
        polygons = {
            _label(confidence, kind): outline,
            "Estimated set": _enclose(estimator.estimated_set_, names, n_directions),
        }
        return cls(params, polygons).plot(ax=ax)

    def plot(self, *, ax: Axes | None = None) -> Self:
        """Draw the polygons.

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
        for number, (label, corners) in enumerate(self.polygons.items()):
            if not len(corners) or np.ptp(corners, axis=0).any():
                color = f"C{number}"
                ax.fill(*corners.T, fc=(color, 0.3), ec=color, lw=1.5, label=label)
        ax.plot(*self.params, "ko", markersize=4, label="Estimate")
        ax.set_xlabel(as_text(self.params.index[0]))
        ax.set_ylabel(as_text(self.params.index[1]))
        ax.legend(loc="upper center", bbox_to_anchor=(0.5, -0.15), ncols=2)
        self.ax_ = ax
        self.figure_ = ax.figure
        return self


def _enclose(region: ParameterSet, names: list[str], n_directions: int) -> np.ndarray:
    """Cut the box of two parameters down with the set's supporting lines."""
    if region.is_empty:
        return np.empty((0, 2))
    box = np.array([region.project(name) for name in names])
    if not np.isfinite(box).all():
        raise ValueError(
            f"The set has no finite range in {names}, so it has no outline. Bound "
            "these parameters, or use IntervalDisplay."
        )
    corners = np.column_stack([box[0, [0, 1, 1, 0]], box[1, [0, 0, 1, 1]]])
    widths = np.ptp(box, axis=1)
    for step in range(1, n_directions if widths.all() else 0):
        angle = np.pi * step / n_directions
        normal = np.array([np.cos(angle), np.sin(angle)]) / widths
        lower, upper = region.project(dict(zip(names, normal, strict=True)))
        corners = _cut(corners, normal, upper)
        corners = _cut(corners, -normal, -lower)
    return corners


def _cut(corners: np.ndarray, normal: np.ndarray, limit: float) -> np.ndarray:
    """Keep the part of a convex polygon where ``point @ normal <= limit``."""
    excess = corners @ normal - limit - _SLACK
    kept = []
    for i, j in enumerate(np.roll(np.arange(len(corners)), -1)):
        if excess[i] <= 0:
            kept.append(corners[i])
        if excess[i] * excess[j] < 0:  # the edge from i to j crosses the line
            share = excess[i] / (excess[i] - excess[j])
            kept.append(corners[i] + share * (corners[j] - corners[i]))
    return np.reshape(kept, (-1, 2))


def _check_names(
    estimator: StructuralEstimator, names: Sequence[str] | None
) -> list[str]:
    check_is_fitted(estimator)
    known = list(estimator.params_.index)
    if names is None:
        return known
    if isinstance(names, str):
        names = [names]
    check_names(names, known, "The display", "a parameter")
    return list(names)


def _label(confidence: ConfidenceSet, kind: str) -> str:
    empty = " (empty)" if confidence.is_empty else ""
    level = f"{100 * confidence.level:g}%"
    least = f"{100 * confidence._guaranteed:g}%"
    guaranteed = "" if least == level else f" ({least} guaranteed)"
    return f"{level} {kind}{guaranteed}{empty}"
