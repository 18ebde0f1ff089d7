"""The statistics of the surveys, each beside the value that the fit gives it."""

from collections.abc import Iterator

import numpy as np
import pandas as pd

from ..._input import list_some
from ..._warn import Caveat
from ...exceptions import RejectedModelWarning
from .._data.sample import Sample
from .._estimation.solution import Solution

# A correct model misses a statistic by this many of its standard errors in under one
# survey of 10,000.
_FAR = 4.0


def survey_table(sample: Sample, point: Solution) -> pd.DataFrame | None:
    """Return a row for each micro moment; None if there is none."""
    micro = sample.micro
    if micro is None:
        return None
    statistics = micro.statistics(sample.model.shares(point.delta, point.sigma))
    columns = {
        "observed": micro.observed,
        "fitted": statistics.values,
        "std_error": np.sqrt(np.diag(statistics.covariance())),
    }
    return pd.DataFrame(columns, index=micro.names)


def survey_facts(table: pd.DataFrame | None) -> dict[str, object]:
    """Return a line of the summary for each micro moment."""
    if table is None:
        return {}
    return {
        f"Survey: {name}": f"{observed:.4g} observed, {fitted:.4g} fitted"
        for name, observed, fitted, _ in table.itertuples()
    }


def survey_warnings(table: pd.DataFrame | None) -> Iterator[Caveat]:
    """Warn of the statistics that the model misses by far."""
    if table is None:
        return
    gaps = (table["observed"] - table["fitted"]).abs() / table["std_error"]
    if (gaps > _FAR).any():
        yield (
            f"The fit misses the micro moment {list_some(table.index[gaps > _FAR])} by "
            f"up to {gaps.max():.0f} of its standard errors; see micro_moments_. Check "
            "its units and its survey's sampling, and that demographics lets the model "
            "move it. With gmm_steps=1, poor starting values can also weight it badly.",
            RejectedModelWarning,
        )
