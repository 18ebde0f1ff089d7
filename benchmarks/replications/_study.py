"""A Monte Carlo study, and statistics with their simulation errors."""

from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import pandas as pd


class Figure(NamedTuple):
    """A statistic over the samples, with its simulation error."""

    value: float
    error: float


class Row(NamedTuple):
    """A line of a table: our figure, and the paper's if it prints one."""

    label: str
    ours: Figure
    theirs: float | None = None


@dataclass(frozen=True)
class Study:
    """One table.

    ``run(design, seed)`` simulates and fits one sample and returns numbers by name.
    ``rows(design, samples)`` reduces a design's samples, one row each, to lines of
    the table. ``designs`` maps a label to what both get as ``design``. Warnings are
    silenced while ``run`` runs, so it returns convergence as a number.
    """

    name: str
    title: str
    designs: Mapping[str, Any]
    n_samples: int
    run: Callable[[Any, int], Mapping[str, float]]
    rows: Callable[[Any, pd.DataFrame], Iterable[Row]]


def mean(values: Any) -> Figure:
    """The mean; of indicators, a rate such as coverage."""
    values = np.asarray(values, dtype=float)
    return Figure(values.mean(), values.std() / np.sqrt(len(values)))


def rmse(errors: Any) -> Figure:
    return bootstrapped(lambda sample: np.sqrt(np.mean(sample**2)), errors)


def median(values: Any) -> Figure:
    return bootstrapped(np.median, values)


def std(values: Any) -> Figure:
    return bootstrapped(np.std, values)


def bootstrapped(statistic: Callable[[np.ndarray], Any], values: Any) -> Figure:
    """Any statistic, with the error found by resampling the samples."""
    values = np.asarray(values, dtype=float)
    resamples = np.random.default_rng(0).choice(values, size=(500, len(values)))
    return Figure(statistic(values), np.std([statistic(row) for row in resamples]))
