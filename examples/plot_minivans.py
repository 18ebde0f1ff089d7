"""
What the minivan was worth to consumers
=======================================

Petrin (2002) asks how much American households gained when the minivan appeared in
1984. Market shares alone say little about who likes such a car, so he adds the means of
a survey: the size and the age of the families that buy each kind of car, and how often
each income group buys one at all.
"""

# %%
# Demand, costs and the survey
# ----------------------------
# The loader's settings hold the whole model: tastes that vary with income and family
# size, Bertrand pricing, and ten micro moments. The search starts from Petrin's
# estimates.

import matplotlib.pyplot as plt

from skgames import EZMPECDemand
from skgames.datasets import load_minivans

cars = load_minivans()
model = EZMPECDemand(**cars.settings).fit(cars.data, cars.target)
print(model.summary().to_frame().filter(like="pi:", axis=0).round(2))

# %%
# The fit reproduces who buys what. Each bar is the survey's mean with two of its
# standard errors on either side.

moments = model.micro_moments_
panels = {
    "family size": "Mean family size of the buyers",
    "age indicator": "Mean age indicator of the buyers",
    "buys": "Share that buys a new car",
}
figure, axes = plt.subplots(1, 3, figsize=(10, 3), layout="constrained")
for ax, (statistic, label) in zip(axes, panels.items(), strict=True):
    shown = moments[moments.index.str.startswith(statistic)]
    groups = shown.index.str.removeprefix(f"{statistic}, ")
    errors = 2 * shown["std_error"]
    ax.errorbar(shown["observed"], groups, xerr=errors, fmt="o", label="Survey")
    ax.plot(shown["fitted"], groups, "x", markersize=9, label="Model")
    ax.set(xlabel=label, ymargin=0.25)
figure.legend(*axes[0].get_legend_handles_labels(), loc="outside upper center", ncols=2)

# %%
# 1984 without the minivan
# ------------------------
# We take the minivans off the market, let the other cars' prices find their new
# equilibrium, and compare the consumers' surplus. Prices and households are both in
# thousands, so their product is in millions of dollars.

year = cars.data[cars.data["market_ids"] == 1984]
others = year[year["mi"] == 0]
costs = model.costs_[others.index]
prices = model.counterfactual(others, "firm_ids", costs)["price"]

with_minivans = model.consumer_surplus(year)
without = model.consumer_surplus(others.assign(prices=prices))
gain = year["households"].iloc[0] * (with_minivans - without).item()
print(f"Consumers gained {gain:.0f} million dollars in 1984.")

# %%
# Petrin reports 367 million. pyblp's tutorial, which has these same draws of consumers,
# finds 426 million.

plt.show()
