"""The estimator's answers about offered and selected outcomes."""

from collections.abc import Hashable

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from ..._input import Table
from .distribution import OutcomeDistribution
from .fitted import Fitted, Statistic


def distribution(
    fitted: Fitted,
    label: Hashable,
    X: Table | None,
    latent_type: int | None,
    offered: bool,
) -> OutcomeDistribution:
    """Return the offered or selected distribution of one alternative."""
    fitted.check_question(offered=offered, latent_type=latent_type)
    j = fitted.spec.target.find_inside(label, "alternative")
    if X is not None and j in fitted.spec.utility.flags:
        available = fitted.spec.choice_sets.available(X)[:, j]
        if not available.any():
            raise ValueError(f"{label!r} is not available in any of these rows of X.")
        X = X.with_frame(X.frame[available])
    return OutcomeDistribution(fitted, j, X, latent_type, offered=offered)


def by_row(
    fitted: Fitted,
    X: Table,
    latent_type: int | None,
    statistic: Statistic,
    at: ArrayLike = 0.0,
) -> pd.DataFrame:
    """Tabulate a statistic of each row's offers; NaN where there is no offer."""
    fitted.check_question(offered=True, latent_type=latent_type)
    target = fitted.spec.target
    points = np.ravel(np.asarray(at, dtype=float))
    values = fitted.offers_by_row(X, latent_type, statistic, points)
    values[~fitted.spec.choice_sets.available(X)[:, target.inside]] = np.nan
    columns = pd.Index(target.labels[target.inside])
    if np.ndim(at):
        columns = pd.MultiIndex.from_product([columns, points])
    return pd.DataFrame(values.reshape(len(X), -1), X.index, columns)
