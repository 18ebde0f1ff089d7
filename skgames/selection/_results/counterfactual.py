"""Choice probabilities at changed offers."""

from collections.abc import Callable, Hashable, Mapping
from functools import partial
from typing import TypeAlias

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from ..._input import Table, read_aligned
from .._data.target import Target
from .fitted import Fitted, NewOffers

Change: TypeAlias = ArrayLike | Callable[[np.ndarray], np.ndarray]
Changes: TypeAlias = Mapping[Hashable, Change] | pd.DataFrame


def counterfactual(
    fitted: Fitted, X: Table, outcomes: Changes, latent_type: int | None
) -> pd.DataFrame:
    """Return the choice probabilities when some offers are changed."""
    fitted.check_question(offered=True, latent_type=latent_type)
    if not isinstance(outcomes, Mapping | pd.DataFrame):
        raise TypeError(
            "outcomes must be a dict or a DataFrame, keyed by alternative; got a "
            f"{type(outcomes).__name__}."
        )
    target = fitted.spec.target
    changes = NewOffers()
    for label, change in outcomes.items():
        j = target.find_inside(label, "outcomes")
        if np.ndim(change) > 0:  # type: ignore[arg-type]
            given = read_aligned(change, "outcomes", X)  # type: ignore[arg-type]
            if len(given.names) > 1:
                raise ValueError(
                    f"The counterfactual outcomes of {label!r} have {len(given.names)} "
                    "columns. Give one number for each row."
                )

            # Where the alternative is not available, its outcome may be missing.
            offered = fitted.spec.choice_sets.available(X)[:, j]
            if not offered.any():
                continue
            values = given.column(given.names[0], allow_nan=not offered.all())
            values[~offered] = values[offered][0]
            changes[j] = _changed(target, label, values, values)
        else:
            changes[j] = partial(_changed, target, label, change)
    result = fitted.choice_probabilities(X, changes, latent_type)
    return pd.DataFrame(result, index=X.index, columns=target.labels)


def _changed(
    target: Target, label: Hashable, change: Change, offers: np.ndarray
) -> np.ndarray:
    """Return what ``change`` makes of ``offers``, as it enters utility."""
    new = np.asarray(change(offers) if callable(change) else change, dtype=float)
    values = target.apply(np.broadcast_to(new, offers.shape))
    if not np.isfinite(values).all():
        raise ValueError(
            f"The counterfactual outcomes of {label!r} must be finite, also after "
            "outcome_transform."
        )
    return values
