"""
Plugging in your own solver
===========================

Any object with a ``minimize`` method can solve the nonlinear programs of an estimator.
That is how to use a commercial solver, or to watch what a solver is asked to do. Here
we write an augmented Lagrangian method, and check the confidence set of
an entry game against the default backend's.
"""

import matplotlib.pyplot as plt
import numpy as np
from scipy import optimize
from sklearn.base import BaseEstimator

from skgames import EntryGameBounds
from skgames.datasets import make_entry_game
from skgames.solvers import SolverResult

# %%
# The backend
# -----------
# A program has an objective, bounds on the variables, and constraints with a lower and
# an upper bound each. We move the constraints into a penalty, minimise that with
# L-BFGS-B, and update the multipliers until the constraints hold.


class AugmentedLagrangian(BaseEstimator):
    def __init__(self, *, weight=1e4, tol=1e-9, max_iter=50):
        self.weight = weight
        self.tol = tol
        self.max_iter = max_iter

    def minimize(self, program, x0):
        bounds = optimize.Bounds(*program.variable_bounds(x0))
        low, high = program.constraint_bounds(x0)
        shift = np.zeros(len(low))  # the multipliers, over the weight

        def excess(x):
            values = program.constraints(x) + shift if len(low) else shift
            return values - np.clip(values, low, high)

        def penalised(x):
            over = excess(x)
            push = over @ program.jacobian(x) if over.any() else 0.0
            value = program.objective(x) + self.weight / 2 * over @ over
            return value, program.gradient(x) + self.weight * push

        x = x0
        n_iter = 0
        change = np.inf
        while change > self.tol and n_iter < self.max_iter:
            # Minimise at the present multipliers, and then update them.
            x = optimize.minimize(penalised, x, jac=True, bounds=bounds, tol=1e-15).x
            new_shift = excess(x)
            change = np.abs(new_shift - shift).max(initial=0.0)
            shift = new_shift
            n_iter += 1

        return SolverResult(
            x=x,
            converged=change <= self.tol,
            status=f"multipliers moved by {change:.1e}",
            n_iter=n_iter,
            violation=program.violation(x),
            objective=program.objective(x),
        )


# %%
# The same set from both solvers
# ------------------------------

data = make_entry_game(2000, presence=False)
intervals = {}
for name, solver in [
    ("SLSQP", "auto"),
    ("Augmented Lagrangian", AugmentedLagrangian()),
]:
    game = EntryGameBounds(**data.settings, solver=solver, n_starts=1)
    intervals[name] = game.fit(data.data, data.target).conf_set_.intervals

gap = (intervals["SLSQP"] - intervals["Augmented Lagrangian"]).abs().max(axis=None)
print(f"Largest difference between the two sets' ends: {gap:.0e}")

# %%

_, ax = plt.subplots(layout="constrained")
for number, (name, ends) in enumerate(intervals.items()):
    rows = np.arange(len(ends)) + 0.2 * number - 0.1
    ax.hlines(rows, ends["lower"], ends["upper"], f"C{number}", lw=4, label=name)
ax.set_yticks(range(len(ends)), ends.index)
ax.invert_yaxis()
ax.set_title("95% confidence set, by solver")
ax.figure.legend(loc="outside lower center", ncols=2)
plt.show()
