"""
A merger of cereal makers
=========================

What would cereal cost if the two largest makers merged? The answer depends on where
buyers go when a price rises. We estimate that from Nevo's (2000) semi-fabricated data,
once with the logit model and once with tastes that vary across households.
"""

# %%
# Two models of demand
# --------------------
# The shares come without a count of consumers, so we take them as exact. Product
# effects absorb everything about a cereal that does not change between markets.

import warnings

import matplotlib.pyplot as plt
import pandas as pd
from sklearn.base import clone

from skgames import EZMPECDemand
from skgames.datasets import load_cereal
from skgames.exceptions import ApproximationWarning

cereal = load_cereal()
X, y = cereal.data, cereal.target

logit = EZMPECDemand(
    market="market_ids",
    product="product_ids",
    characteristics=["prices"],
    endogenous=["prices"],
    instruments=cereal.instruments,
    absorb="product_ids",
    share_bounds="exact",
).fit(X, y)

mixed = clone(logit).set_params(
    random=["intercept", "prices", "sugar", "mushy"],
    demographics={
        "intercept": ["income", "age"],
        "prices": ["income", "income_squared", "child"],
        "sugar": ["income", "age"],
        "mushy": ["income", "age"],
    },
    agents=cereal.agents,
    integration=["nodes0", "nodes1", "nodes2", "nodes3"],
)

# Nevo's 20 draws reproduce his estimates, but are too few to integrate accurately, as
# the summary says. Leave out ``integration`` for accurate nodes.
with warnings.catch_warnings(action="ignore", category=ApproximationWarning):
    print(mixed.fit(X, y).summary())

# %%
# Where do buyers go?
# -------------------
# In the logit model, lost sales go to the other cereals in proportion to their shares,
# so each column is nearly of one colour. With varied tastes they go to similar cereals.
# The diagonal, which holds the diversion to buying nothing, is left blank.

models = {"Logit": logit, "Random coefficients": mixed}
figure, axes = plt.subplots(1, 2, figsize=(9, 4), sharey=True, layout="constrained")
for ax, (name, model) in zip(axes, models.items(), strict=True):
    ratios = model.diversion_ratios(X).groupby(["product", "other"]).mean()
    image = ax.imshow(
        ratios.drop([(p, p) for p in set(X["product_ids"])]).unstack(),
        vmin=0,
        vmax=0.15,
    )
    ax.set(title=name, xlabel="Cereal that gains")
axes[0].set_ylabel("Cereal whose price rises")
figure.colorbar(image, label="Mean diversion ratio", extend="max")

# %%
# The merger
# ----------
# The observed prices reveal marginal costs, if firms set prices to maximise profit.
# We hold costs and demand shocks fixed, and give firm 2's cereals to firm 1. The
# warnings are worth reading, so we print them.

merged = X["firm_ids"].replace(2, 1)
rises = {}
for name, model in models.items():
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        before = model.markups(X, "firm_ids")
        after = model.counterfactual(X, merged, before["cost"])
        surplus = model.consumer_surplus(X)
        loss = 1 - model.consumer_surplus(X.assign(prices=after["price"])) / surplus
    rises[name] = 100 * (after["price"] / before["price"] - 1)
    print(f"{name}: median markup {before['markup'].median():.0%},", end=" ")
    print(f"median loss of consumer surplus {loss.median():.0%}")
    for message in sorted({str(warning.message) for warning in caught}):
        print("  Warning:", message)

by_firm = pd.DataFrame(rises).groupby(X["firm_ids"]).median()
ax = by_firm.plot.bar(rot=0, xlabel="Firm", ylabel="Median price rise (%)")
ax.set_title("Prices after firms 1 and 2 merge")
plt.show()

# %%
# The merging firms raise their prices, and rivals follow a little. The logit model
# sends fewer lost sales to the partner's cereals, and predicts half the rise.
