"""
Canned tuna, where 41% of sales are zero
========================================

In a week with few shoppers, a brand that is not on sale often sells nothing. The logit
model needs the logarithm of each share, so those rows are usually dropped or patched.
But they are the rows that show best how much a high price puts buyers off.
"""

# %%
# The data
# --------
# A market is a set of shelf prices. The best-selling brand is the outside good, and
# ``prices`` is each other brand's price less its price, in dollars. There are no
# instruments here, so we take prices as exogenous.

import warnings

import matplotlib.pyplot as plt
import pandas as pd

from skgames import EZMPECDemand
from skgames.comparators import TwoStageLeastSquaresDemand
from skgames.datasets import load_tuna
from skgames.exceptions import IdentificationWarning
from skgames.plotting import ShareBoundsDisplay

X, y = load_tuna(return_X_y=True)
print(X.assign(purchases=y).head(8))

# %%
# Four estimates
# --------------

columns = {"market": "market_ids", "market_size": "consumers", "absorb": "brand"}
models = {
    "Zeros dropped": TwoStageLeastSquaresDemand(**columns),
    "Zeros replaced by 0.5": TwoStageLeastSquaresDemand(**columns, zeros="replace"),
    "EZ-MPEC": EZMPECDemand(**columns),
    "Empirical Bayes": EZMPECDemand(**columns, method="empirical-bayes"),
}
slopes = pd.Series({name: m.fit(X, y).params_["prices"] for name, m in models.items()})
_, ax = plt.subplots(figsize=(6.4, 2.6), layout="constrained")
ax.bar_label(ax.barh(slopes.index, -slopes), fmt="%.2f", padding=3)
ax.set(xlabel="Minus the price coefficient", xlim=(0, 8.2))
ax.invert_yaxis()

# %%
# Both patches make buyers look less sensitive to price. The truth is unknown here, but
# in simulations dropping zeros errs in the same direction.
#
# What the counts alone can say
# -----------------------------
# A zero only bounds the true share from above.

ShareBoundsDisplay.from_estimator(models["EZ-MPEC"])
plt.show()

# %%
# With so many shares that could be arbitrarily small, any price coefficient meets the
# one moment condition: the paper's set is the whole line.

print(models["EZ-MPEC"].bounds_)

# %%
# The point estimates therefore rest on an assumption, that demand shocks are normal.
# The empirical-Bayes estimate comes with an interval, and with this many zeros also
# with a warning that the interval may be too short. The summary repeats it.

with warnings.catch_warnings(action="ignore", category=IdentificationWarning):
    print(models["Empirical Bayes"].summary())
