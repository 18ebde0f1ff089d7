"""
Walmart and Kmart: a narrow confidence set is not always good news
==================================================================

Walmart and Kmart each decide whether to open a store in 2,065 US counties. This
example fits the model of Koh's Table 5, shows how fragile its confidence set is, and
bounds what Walmart would do without Kmart.
"""

# %%
# The model
# ---------
# The chains value population, retail sales and urbanity alike, and lose as much from
# each other. Continuous covariates are split at their medians, which gives 40 cells.
import warnings

import matplotlib.pyplot as plt
import pandas as pd
from sklearn.base import clone
from sklearn.model_selection import KFold, cross_val_score

from skgames import EntryGameBounds
from skgames.comparators import OutcomeFrequencies
from skgames.datasets import fetch_discount_stores
from skgames.exceptions import SmallSampleWarning, SpecificationWarning
from skgames.plotting import IntervalDisplay

for category in (SmallSampleWarning, SpecificationWarning):
    warnings.simplefilter("ignore", category)  # the summary repeats them

X, y = fetch_discount_stores(return_X_y=True)
common = ["population", "SPC", "urban"]
game = EntryGameBounds(
    covariates={
        "WalMart": [*common, "dBenton", "southern"],
        "Kmart": [*common, "MidWest"],
    },
    shared=[*common, "interaction"],
    heterogeneity=1.0,
    ties="upper",
).fit(X, y)
print(game.summary())

# %%
# A fragile set
# -------------
# The effect of the distance to Walmart's headquarters looks very precise, yet the
# best fit lies far outside its interval. The model is rejected, and only a sliver of
# parameters survives. Sending the counties that sit exactly on a median to the lower
# bin changes the picture: the interaction may now be zero.
other = clone(game).set_params(ties="lower", n_starts=3).fit(X, y)
slopes = [name for name in game.params_.index if "intercept" not in name]
_, axes = plt.subplots(
    1, 2, figsize=(9, 4.5), sharex=True, sharey=True, layout="constrained"
)
for fitted, ax in zip((game, other), axes, strict=True):
    IntervalDisplay.from_estimator(fitted, params=slopes, ax=ax)
    ax.set_title(f"Ties go to the {fitted.ties} bin")
plt.show()

# %%
# Is the game still useful?
# -------------------------
# Out of sample, its nine parameters predict about as well as 120 free frequencies.
# Scores are mean log-likelihoods, so higher is better.
folds = KFold(5, shuffle=True, random_state=0)
frequencies = OutcomeFrequencies(ties="upper", smoothing=0.5)
for model in (clone(game).set_params(n_starts=1), frequencies):
    print(
        f"{type(model).__name__}: {cross_val_score(model, X, y, cv=folds).mean():.3f}"
    )

# %%
# Without Kmart
# -------------
# These bounds on Walmart's share of counties hold whichever chain wins the counties
# that have room for one. They use the wider of the two confidence sets.
scenarios = {"with Kmart": None, "without Kmart": "Kmart"}
bounds = {
    (label, over): other.counterfactual(remove=removed, over=over).loc["WalMart"]
    for label, removed in scenarios.items()
    for over in ("estimate", "confidence")
}
print(pd.DataFrame(bounds).T.round(3))
