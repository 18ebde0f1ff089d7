"""pyblp's results as a column of a comparison, under the names of ``EZMPECDemand``.

Only their attributes are read, so pyblp itself is never imported.
"""

import re
from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from ._compare_column import WALD, FitColumn, with_normal_intervals

if TYPE_CHECKING:
    from pyblp import ProblemResults

# pyblp writes a dummy as region['north'] or year[np.int64(2001)].
_QUOTED_LEVEL = re.compile(r"\['([^']*)'\]")
_NUMPY_LEVEL = re.compile(r"\[np\.\w+\('?([^']*?)'?\)\]")


def is_pyblp(fit: object) -> bool:
    """Tell whether ``fit`` is what pyblp's ``Problem.solve`` returns."""
    return any(
        kind.__name__ == "ProblemResults" and kind.__module__.startswith("pyblp.")
        for kind in type(fit).__mro__
    )


def read_pyblp(results: "ProblemResults") -> FitColumn:
    """Return the parameters that were estimated, or fixed at other values than zero."""
    names = {
        "beta": [_term(label) for label in results.beta_labels],
        "sigma": _sigma_names(results),
        "pi": _pi_names(results),
        "rho": _rho_names(results),
        "gamma": [f"cost:{_term(label)}" for label in results.gamma_labels],
        "phi": _phi_names(results),
    }
    blocks = [_block(results, name, labels) for name, labels in names.items() if labels]
    table = with_normal_intervals(pd.concat(blocks))

    # The last column of fp_converged is for the shares at the estimate itself.
    facts: dict[str, object] = {"Observations": int(results.problem.N)}
    shares_match = results.fp_converged[:, -1:].all()
    if not (results.cumulative_converged and shares_match):
        facts["Converged"] = False

    notes = []
    if (np.diag(results.sigma) < 0).any():
        notes.append(
            "A sigma is negative, as pyblp allows. With symmetric draws, reversing the "
            "signs of its column gives the same model."
        )
    return FitColumn(table, facts, WALD, notes)


def _block(results: "ProblemResults", name: str, labels: Sequence[str]) -> pd.DataFrame:
    """Tabulate one of pyblp's matrices, row by row, without its structural zeros."""
    estimates = getattr(results, name).ravel()
    errors = getattr(results, f"{name}_se").ravel()
    lower, upper = getattr(results, f"{name}_bounds")
    is_shown = (estimates != 0) | (lower < upper).ravel()
    table = pd.DataFrame({"estimate": estimates, "std_error": errors}, labels)
    return table[is_shown].astype(float)


def _term(label: str) -> str:
    """Spell a term of a formulation as we do."""
    if label == "1":
        return "intercept"
    return _QUOTED_LEVEL.sub(r"[\1]", _NUMPY_LEVEL.sub(r"[\1]", label))


def _random_terms(results: "ProblemResults") -> list[str]:
    """Name the random coefficients. We call a lognormal one on -prices "prices"."""
    pairs = zip(results.sigma_labels, results.problem.rc_types, strict=True)
    return [
        "prices" if (label, kind) == ("-prices", "log") else _term(label)
        for label, kind in pairs
    ]


def _sigma_names(results: "ProblemResults") -> list[str]:
    terms = _random_terms(results)
    return [
        f"sigma:{row}" if row == column else f"sigma:{row}:{column}"
        for row in terms
        for column in terms
    ]


def _pi_names(results: "ProblemResults") -> list[str]:
    names = []
    for term, kind in zip(
        _random_terms(results), results.problem.rc_types, strict=True
    ):
        for demographic in results.pi_labels:
            # pyblp puts the mean of a lognormal's logarithm on a constant demographic.
            if (demographic, kind) == ("1", "log"):
                names.append(f"log:{term}")
            else:
                names.append(f"pi:{term}:{_term(demographic)}")
    return names


def _rho_names(results: "ProblemResults") -> list[str]:
    if results.rho.size == 1:
        return ["rho"]
    return [f"rho[{nest}]" for nest in results.rho_labels]


def _phi_names(results: "ProblemResults") -> list[str]:
    """Name the autocorrelations of the shocks, which older versions of pyblp lack."""
    size = np.size(getattr(results, "phi", ()))
    if size <= 1:
        return ["phi"] * size
    shocks = [label.lower() for label in results.phi_labels]
    return [f"phi:{shock}:{lagged}" for shock in shocks for lagged in shocks]
