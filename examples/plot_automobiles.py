"""
Automobiles: demand and supply together
=======================================

Berry, Levinsohn and Pakes (1995) estimate the demand for twenty years of US car models
together with their makers' pricing. Richer households mind the price less, so dear cars
face less elastic demand than a logit model can give them.
"""

# %%
# The model
# ---------
# The price enters only as a share of the household's income, which is a demographic
# effect of one over income. The consumers come with importance weights. Log marginal
# cost is linear in the logarithms of the characteristics.

import matplotlib.pyplot as plt
import numpy as np

from skgames import EZMPECDemand
from skgames.datasets import load_automobiles
from skgames.demand import Supply

cars = load_automobiles()
X = cars.data.join(np.log(cars.data[["hpwt", "mpg", "space"]]).add_prefix("log_"))
features = ["hpwt", "air", "mpd", "space"]
roles = {
    "market": "market_ids",
    "product": "car_ids",
    "endogenous": ["prices"],
    "instruments": cars.instruments,
    "cluster": "clustering_ids",
    "share_bounds": "exact",
}

model = EZMPECDemand(
    **roles,
    characteristics=features,
    random=["intercept", *features],
    demographics={"prices": ["inverse_income"]},
    agents=cars.agents.assign(inverse_income=1 / cars.agents["income"]),
    integration=[f"nodes{k}" for k in range(5)],
    supply=Supply(
        firms="firm_ids",
        characteristics=["log_hpwt", "air", "log_mpg", "log_space", "trend"],
        instruments=cars.supply_instruments,
        log=True,
    ),
    init=[3.612, 4.628, 1.818, 1.050, 2.056, -43.501],  # the paper's estimates
).fit(X, cars.target)
print(model.summary())

# %%
# The search started from the paper's estimates. Without ``init`` it takes five starts,
# finds a slightly lower objective, and warns that the starts disagree.
#
# Elasticities and markups
# ------------------------
# In the logit model the elasticity is proportional to the price, so cheap cars have
# inelastic demand, which no firm that maximises profit would leave as it is.

logit = EZMPECDemand(**roles, characteristics=["prices", *features]).fit(X, cars.target)
last = X[X["market_ids"] == 1990]

figure, (left, right) = plt.subplots(1, 2, figsize=(9, 4), layout="constrained")
for label, fit in {"Logit": logit, "Demand and supply": model}.items():
    left.plot(last["prices"], fit.elasticities(last, own=True), ".", label=label)
left.set(xlabel="Price (thousands of 1983 dollars)", ylabel="Own-price elasticity")
left.legend()
right.plot(last["prices"], model.markups(last, "firm_ids")["markup"], "C1.")
right.set(xlabel="Price (thousands of 1983 dollars)", ylabel="Markup over price")
figure.suptitle("The models of 1990")
plt.show()

# %%
# A merger, with an interval
# --------------------------
# Let the two firms with the largest shares in 1990 merge. Each draw of the parameters
# has its own costs. A paper would take more draws.

first, second = cars.target.groupby(last["firm_ids"]).sum().nlargest(2).index
owners = last["firm_ids"].replace(second, first)


def merger(fit):
    after = fit.counterfactual(last, owners, fit.costs_[last.index])
    surplus = fit.consumer_surplus(last.assign(prices=after["price"]))
    rise = (after["price"] / last["prices"] - 1)[owners == first].mean()
    loss = fit.consumer_surplus(last) - surplus
    return {"Price rise (%)": 100 * rise, "Loss per household ($)": 1000 * loss.item()}


draws = model.parametric_bootstrap(merger, n_boot=80)
print(draws.intervals.assign(estimate=draws.estimate).round(1))
