"""The one form in which real data sets are returned."""

from typing import Any

import pandas as pd
from sklearn.utils import Bunch

Dataset = Any  # a Bunch, or (X, y) with return_X_y


def as_dataset(
    frame: pd.DataFrame,
    target: str | list[str],
    return_X_y: bool,
    *,
    features: list[str] | None = None,
    **extras: Any,
) -> Dataset:
    """Split ``frame`` into ``target`` and ``features``, by default all the rest."""
    X = frame.drop(columns=target) if features is None else frame[features].copy()
    y = frame[target].copy()
    return (X, y) if return_X_y else Bunch(data=X, target=y, frame=frame, **extras)
