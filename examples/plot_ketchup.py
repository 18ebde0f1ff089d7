"""
Ketchup: offered prices from the prices paid
============================================

Shoppers buy a brand more often when it is cheap, so the prices on their receipts
understate the prices on the shelf. Ecdat's scanner panels record both. Here we hide
the shelf prices, recover them from the receipts, and check the answer.
"""

import warnings

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
from scipy import optimize, special

from skgames import ContractionSelection
from skgames.datasets import load_scanner_panel
from skgames.exceptions import SkgamesWarning
from skgames.plotting import OfferedDistributionDisplay

ketchup = load_scanner_panel("Ketchup")
X, y = ketchup.data, ketchup.target
y.head()

# %%
# Borrow the price coefficient
# ----------------------------
# Receipts from one market cannot tell how much shoppers mind the price, so the
# coefficient must come from elsewhere. We take it from a logit on all the shelf
# prices, which is the best case: in practice it would come from another study.


def price_coefficient(panel):
    spread = panel.offered.to_numpy().std()
    prices = panel.offered.to_numpy() / spread
    chosen = pd.get_dummies(panel.target["choice"])[panel.offered.columns].to_numpy()

    def loss(theta):
        utility = theta[0] * prices + np.append(0, theta[1:])
        return -special.log_softmax(utility, axis=1)[chosen].mean()

    return optimize.minimize(loss, np.zeros(prices.shape[1]), tol=1e-9).x[0] / spread


coefficient = price_coefficient(ketchup)
model = ContractionSelection(cells=[], outcome_coef=coefficient, cluster="household")
with warnings.catch_warnings():
    warnings.simplefilter("ignore", SkgamesWarning)  # summary() repeats them
    model.fit(X, y)
model.summary()

# %%
# The summary notes that a household's prices tend to be high or low together. Even so,
# the recovered means are close to the hidden ones.

pd.DataFrame(
    {
        "paid": y.groupby("choice")["price"].mean(),
        "recovered": model.offered_mean(X).iloc[0],
        "on the shelf": ketchup.offered.mean(),
    }
).round(3)

# %%
# The distributions move most of the way. The bands show sampling error only, and the
# truth leaves them in places: a logit without differences in taste is an
# approximation.

figure, axes = plt.subplots(2, 2, figsize=(8, 6), layout="constrained")
for ax, brand in zip(axes.flat, ketchup.offered, strict=True):
    OfferedDistributionDisplay.from_estimator(model, brand, ax=ax)
    ax.ecdf(ketchup.offered[brand], color="black", linewidth=1, label="on the shelf")
    ax.set(xlabel="price in dollars", ylim=(0, 1.02))
    ax.legend(loc="upper left")

# %%
# What if Heinz cut every price by a tenth?

cut = model.counterfactual(X, {"heinz": lambda price: 0.9 * price})
pd.DataFrame({"now": model.counterfactual(X, {}).mean(), "after": cut.mean()}).round(3)

# %%
# When the coefficient is in doubt
# --------------------------------
# With one cell every coefficient fits the receipts equally well. The honest report is
# then a range.

model.sensitivity((-6, -3), q=[]).round(3)

# %%
# Estimating it needs cells across which prices move and tastes do not. This panel has
# no such variable. Cells by the number of the shopping trip give a wild estimate,
# which the estimator flags as weakly identified.

by_trip = ContractionSelection(cells=["Ketchup.id"], cluster="household")
with warnings.catch_warnings():
    warnings.simplefilter("ignore")  # summary() repeats the warnings
    by_trip.fit(X, y)
by_trip.summary()

# %%
# Where it works and where it fails
# ---------------------------------
# The same exercise on seven data sets, scored by the Kolmogorov distance to the hidden
# distribution, averaged over alternatives.


def distance(distribution, truth):
    points = np.unique(truth)
    true_cdf = np.searchsorted(np.sort(truth), points, side="right") / len(truth)
    return np.abs(distribution.cdf(points) - true_cdf).max()


scores = {}
for name in ["Ketchup", "Tuna", "Catsup", "Cracker", "Yogurt", "Heating", "Fishing"]:
    panel = load_scanner_panel(name)
    fitted = ContractionSelection(cells=[], outcome_coef=price_coefficient(panel))
    with warnings.catch_warnings():
        # These warnings are of strong selection and of outliers.
        warnings.simplefilter("ignore", SkgamesWarning)
        fitted.fit(panel.data, panel.target)
    shelf = panel.offered
    pairs = np.triu_indices(shelf.shape[1], 1)
    scores[name] = {
        "paid": np.mean(
            [distance(fitted.selected_distribution(j), shelf[j]) for j in shelf]
        ),
        "recovered": np.mean(
            [distance(fitted.offered_distribution(j), shelf[j]) for j in shelf]
        ),
        "price correlation": shelf.corr().to_numpy()[pairs].mean(),
    }
scores = pd.DataFrame(scores).T
print(scores.round(3))

_, ax = plt.subplots(layout="constrained")
scores[["paid", "recovered"]].plot.bar(ax=ax, rot=0, ylabel="distance to the truth")

# %%
# On the five grocery panels the correction removes 40 to 65% of the distance. It does
# nothing for Heating and harms Fishing. There a household that faces one high price
# faces others too, against the assumption that offers are independent within a cell.
# In one cell the prices paid cannot reveal that. It takes a taste shifter or a market,
# and then ``common_shock`` or ``market`` allows for it.
