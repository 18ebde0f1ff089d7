r"""Find the terms that predict a discrete outcome perfectly, by linear programs.

The probability of each observed outcome rises with one or two *margins*, such as
:math:`x'\beta` for a one and :math:`-x'\beta` for a zero. Stack their gradients in
:math:`A`. A direction :math:`d` *separates* the data if :math:`A d \ge 0` and
:math:`A d \ne 0`: along it no outcome becomes less likely and some become more so, and
the likelihood has no maximum. Such a direction exists exactly if

.. math:: \max_d \{ 1' A d : A d \ge 0, \; -1 \le d \le 1 \}

is positive. The answer does not depend on how the columns are scaled or combined.

Source: Konis (2007), whose programs R's package detectseparation also solves.
"""

import numpy as np
from scipy import optimize

# Tolerances on margins whose gradients have unit length.
_FEASIBLE = 1e-9  # a margin that falls by less has not fallen
_RISES = 1e-6  # a margin must rise by more, well above the error of the program

# This changes only speed: how many rows join the program in each round.
_BATCH = 200


def separated_margins(margins: np.ndarray) -> np.ndarray:
    """Mark the rows of ``margins``, (n_margins, n_params), that can rise for ever."""
    lengths = np.linalg.norm(margins, axis=1, keepdims=True)
    margins = margins / np.maximum(lengths, _FEASIBLE / _RISES)
    separated = np.zeros(len(margins), dtype=bool)

    # One direction may not raise all that can rise. Rows that it raises constrain no
    # later direction, to which a large multiple of it could be added.
    while not separated.all():
        remaining = margins[~separated]
        rising = remaining @ _best_direction(remaining) > _RISES
        if not rising.any():
            break
        separated[~separated] = rising
    return separated


def separating_terms(
    margins: np.ndarray, to_units: np.ndarray, suspects: np.ndarray
) -> np.ndarray:
    """Narrow the mask ``suspects`` to terms without which fewer margins would rise.

    Row j of ``to_units`` maps a direction to the change in term j's coefficient. When
    one column predicts every outcome, all coefficients are free to move with its own,
    yet only that column is the cause.
    """
    n_separated = separated_margins(margins).sum()
    by_term = np.linalg.inv(to_units)  # column j changes term j alone
    cleared = np.zeros(len(suspects), dtype=bool)

    # Try to do without a whole group of terms. If that fails, try each half of it.
    groups = [np.flatnonzero(suspects)]
    while groups:
        group = groups.pop()
        cleared[group] = True
        directions, _ = np.linalg.qr(by_term[:, ~cleared])
        if separated_margins(margins @ directions).sum() < n_separated:
            cleared[group] = False
            if len(group) > 1:
                groups += np.array_split(group, 2)
    return suspects & ~cleared


def _best_direction(margins: np.ndarray) -> np.ndarray:
    """Solve the module's program, adding rows only as a solution violates them."""
    total = margins.sum(axis=0)
    included = np.zeros(len(margins), dtype=bool)
    included[:: 1 + len(margins) // _BATCH] = True
    while True:
        solution = optimize.linprog(
            -total,
            A_ub=-margins[included],
            b_ub=np.zeros(included.sum()),
            bounds=(-1, 1),
            options={"primal_feasibility_tolerance": _FEASIBLE, "presolve": False},
        )
        if not solution.success:  # No proof of separation: the search must tell.
            return np.zeros_like(total)

        changes = margins @ solution.x
        violated = np.flatnonzero((changes < -_FEASIBLE) & ~included)
        if not len(violated):
            return solution.x
        worst_first = violated[changes[violated].argsort()]
        included[worst_first[:_BATCH]] = True
