"""The target as ``cross_val_predict(method="predict_proba")`` passes it.

scikit-learn replaces each column of ``y`` by its codes in sorted order. Choices lose
their labels, outcomes become their ranks, and NaN becomes the highest rank. The labels
can often be put back. The outcomes cannot, so the fit is to their ranks.
"""

from collections.abc import Hashable, Iterable, Mapping

import numpy as np

from ..._input import MAX_DISCRETE_LEVELS, Table
from ..._warn import warn
from ...exceptions import AmbiguousInputWarning
from .target import Transform

_LEAST_DENSITY = 0.25  # the share of all ranks that a training fold holds


def is_encoded(y: Table) -> bool:
    """Tell whether ``y`` is a bare array of codes and what may be ranks."""
    if y.indexed or y.names != ["y0", "y1"]:
        return False
    values = y.frame.to_numpy()
    if values.dtype.kind != "i" or values.min() < 0:
        return False
    choices = np.unique(values[:, 0])
    ranks = np.unique(values[:, 1])
    dense = len(ranks) > _LEAST_DENSITY * ranks[-1] and ranks[0] <= ranks[-1] / 10
    return bool(dense and choices[-1] == len(choices) - 1)


def decode(
    y: Table, outside: Hashable, transform: Transform, settings: Iterable[object]
) -> tuple[Table, dict[Hashable, int]]:
    """Return ``y`` ready to fit, and the codes of the labels that the settings use.

    Those of ``settings`` that are dicts are keyed by alternative.
    """
    if not is_encoded(y):
        return y, {}
    choice, ranks = y.frame.to_numpy().T
    outcome = ranks.astype(float)
    if len(np.unique(ranks)) > MAX_DISCRETE_LEVELS:
        warn(
            "The outcomes look like ranks, which cross_val_predict(method="
            "'predict_proba') puts in their place. Choice probabilities are then those "
            "of a model of the ranks, and so are any other warnings. For exact ones, "
            "use cross_validate(return_estimator=True, return_indices=True). If they "
            "are the real outcomes, pass them as floats: ranks are counted from one "
            "under a logarithm.",
            AmbiguousInputWarning,
        )
        if transform in ("log", np.log) and ranks.min() == 0:
            outcome += 1  # ranks count from one

    # Collect the labels that the settings name.
    named = {outside} - {None}
    for setting in settings:
        if isinstance(setting, Mapping):
            named |= set(setting)

    # The outside option is the choice whose rows, and no others, have the last rank.
    known = {}
    is_last = ranks == ranks.max()
    code = int(choice[is_last][0])
    if outside is not None and (is_last == (choice == code)).all():
        outcome[is_last] = np.nan
        known[outside] = code
    aliases = _match(named, known, n_codes=int(choice.max()) + 1)
    return y.with_frame(y.frame.assign(y1=outcome)), aliases


def classes(labels: np.ndarray, encoded: bool) -> np.ndarray:
    """Return ``classes_``: the labels, or an entry for each column of an encoded ``y``.

    Given any other length, scikit-learn would take the two columns for two classes.
    """
    if not encoded or len(labels) == 2:
        return labels.copy()
    return np.array([labels.copy(), None], dtype=object)


def _match(named: set, known: dict[Hashable, int], n_codes: int) -> dict[Hashable, int]:
    """Return the code of each label that the settings name, where it can be told."""
    if not known and set(map(str, named)) <= set(map(str, range(n_codes))):
        return {}
    left = [code for code in range(n_codes) if code not in known.values()]
    rest = sorted(named - set(known))
    # Of two alternatives, either may take the covariates: only differences matter.
    if len(rest) == len(left) or n_codes == 2:
        return known | dict(zip(rest, left, strict=False))
    return known
