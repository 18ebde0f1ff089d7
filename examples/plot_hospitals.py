"""
Hospitals: does a rival's scanner deter another?
================================================

A Japanese city has from 1 to 103 hospitals, and each decides whether to own an MRI
scanner. The table has a row for each hospital, and a payoff falls with the logarithm of
the number of owners, as in Berry (1992). The example shows how a shock that a city's
hospitals share can hide their competition.
"""

# %%
# Without a market shock
# ----------------------
# The effect of rivals ends on its bound of zero, and a test finds a shared shock. The
# summary repeats both warnings.
import warnings

import matplotlib.pyplot as plt
from sklearn.base import clone

from skgames import EntryGameBounds
from skgames.datasets import fetch_hospitals
from skgames.exceptions import BoundaryWarning, RejectedModelWarning
from skgames.plotting import IntervalDisplay

hospitals = fetch_hospitals()
X, y = hospitals.data, hospitals.target
with warnings.catch_warnings():
    warnings.simplefilter("ignore", BoundaryWarning)
    warnings.simplefilter("ignore", RejectedModelWarning)
    plain = EntryGameBounds(**hospitals.settings).fit(X, y)
print(plain.summary())

# %%
# With one
# --------
# The effect turns negative, though its interval still reaches zero.
game = clone(plain).set_params(heterogeneity="estimate").fit(X, y)
print(game.summary())

shown = ["Kyukyu", "DepNeurosurgery", "log_beds", "interaction", "heterogeneity"]
IntervalDisplay.from_estimator(game, params=shown)
plt.show()

# %%
# Without competition
# -------------------
# This is how many more owners the mean city would have if rivals did not matter.
print(game.counterfactual(params={"interaction": 0}, change=True, over="confidence"))
