"""
Mroz: the wages offered to women who do not work
================================================

Of the 753 married women in Mroz's (1987) sample, 428 work, and only their wages are
seen. Heckman's correction needs a variable that moves work but not wages, and normal
wage errors. The contraction can use the reverse, a variable that moves wages but not
the taste for work, and leaves the wage distribution free. The two disagree here.
"""

import warnings

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd

from skgames import ContractionSelection
from skgames.comparators import HeckmanTwoStep
from skgames.datasets import load_mroz
from skgames.exceptions import HeavyTailWarning, IdentificationWarning
from skgames.plotting import OfferedDistributionDisplay

women, y = load_mroz(return_X_y=True)

# %%
# Six coarse cells: less than, exactly or more than twelve years of school, with or
# without a young child. A child may change both the offers and the taste for work.
# Schooling changes only the offers, and that assumption identifies the coefficient on
# the log wage. Not working is the outside option.

X = pd.DataFrame({"school": np.sign(women["educ"] - 12), "child": women["kidslt6"] > 0})
model = ContractionSelection(
    cells=["school", "child"], utility=["child"], link="probit", outside=0
)
with warnings.catch_warnings():
    warnings.simplefilter("ignore", IdentificationWarning)  # summary() repeats both
    warnings.simplefilter("ignore", HeavyTailWarning)
    model.fit(X, y)
model.summary()

# %%
# The summary calls the cells noisy. One of them holds five working women, who count
# for about two once they are reweighted. Log wages also have long tails, so the mean
# offer's interval has no lower end.

model.cells_.assign(effective_size=model.effective_sizes_[1].round(1))

# %%
# Offered against accepted wages
# ------------------------------

display = OfferedDistributionDisplay.from_estimator(model, 1)
display.ax_.set(xlabel="log wage", title="Wage offers, and the wages of those who work")

# %%
# Heckman's two-step finds almost no selection on unobservables: its offers to all women
# are lower only because those at home have less schooling and experience. The
# contraction puts the mean offer a quarter of a log point below the workers' mean.

heckman = HeckmanTwoStep(covariates=["educ", "exper", "expersq"]).fit(women, y["lwage"])
pd.Series(
    {
        "workers": y["lwage"].mean(),
        "workers, Heckman's offers": heckman.predict(women)[y["inlf"] == 1].mean(),
        "all women, Heckman's offers": heckman.predict(women).mean(),
        "all women, contraction's offers": model.offered_distribution(1).mean(),
    },
    name="mean log wage",
).round(3)

# %%
# How much rests on the coefficient
# ---------------------------------
# The likelihood prefers a positive coefficient, but the mean offer changes a good deal
# over the values that it allows. If schooling also raises the taste for work, the true
# coefficient is lower and the offers are nearer to the accepted wages.

coefficients = np.linspace(0, 0.8, 17)
profile = model.profile_likelihood(coefficients)
means = [model.sensitivity((c, c)).loc[(1, "mean"), "lower"] for c in coefficients]

figure, (left, right) = plt.subplots(1, 2, figsize=(8, 3.2), layout="constrained")
left.plot(profile["log_likelihood"])
right.plot(coefficients, means)
for ax, label in ((left, "profile log-likelihood"), (right, "mean offered log wage")):
    ax.axvline(model.params_["outcome"], color="gray", linestyle=":")
    ax.set(xlabel="coefficient on the log wage", ylabel=label)

# %%
# The same range as a table, with the quartiles of the offers:

model.sensitivity(model.conf_set_.project("outcome")).round(2)
