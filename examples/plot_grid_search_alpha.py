"""
A grid search over alpha, in a pipeline
=======================================

``alpha`` sets how far the true shares may be from the observed ones. Wide bounds let
the estimator meet every moment exactly, by moving shares a long way; narrow ones hold
it close to the data. We compare them by how well they predict choices in markets that
the fit has not seen.
"""

# %%
# A pipeline
# ----------
# The first step appends instruments, which the second names. Columns keep their names
# on the way, so the market ids reach the estimator.

import matplotlib.pyplot as plt
import numpy as np
from sklearn.base import clone
from sklearn.model_selection import GridSearchCV, GroupKFold
from sklearn.pipeline import Pipeline

from skgames import EZMPECDemand
from skgames.datasets import make_demand
from skgames.demand import DifferentiationInstruments

sales = make_demand(n_markets=60, n_consumers=2000)
X, y = sales.data, sales.target
w = ["w1", "w2", "w3"]

pipeline = Pipeline(
    [
        (
            "instruments",
            DifferentiationInstruments(market="market_ids", characteristics=w),
        ),
        (
            "demand",
            EZMPECDemand(
                market="market_ids",
                market_size="consumers",
                characteristics=[*w, "prices"],
                endogenous=["prices"],
                instruments=sales.settings["instruments"]
                + [f"local_rival_{c}" for c in w],
            ),
        ),
    ]
)

# %%
# Split by market
# ---------------
# A product's share depends on its rivals, so a market must stay in one fold.
# ``GroupKFold`` sees to that. The score is the mean log-likelihood of a held-out
# consumer's choice, predicted without any demand shock of that market.

alphas = [1e-6, 1e-4, 0.01, 0.1, 0.5, 0.9]
search = GridSearchCV(pipeline, {"demand__alpha": alphas}, cv=GroupKFold(5))
search.fit(X, y, groups=X["market_ids"])
print(search.best_params_)

# %%
# Markets differ much more than settings do, so we compare within each fold. Beside the
# scores is what ``alpha`` does to the price coefficient in the whole sample.

scores = np.array([search.cv_results_[f"split{k}_test_score"] for k in range(5)])
gains = scores - scores[:, :1]
fits = [clone(pipeline).set_params(demand__alpha=a).fit(X, y)[-1] for a in alphas]
ends = np.array([fit.estimated_set_.project("prices") for fit in fits])

_, (left, right) = plt.subplots(1, 2, figsize=(9, 3.6), layout="constrained")
left.plot(alphas, gains.T, color="0.8")
left.plot(alphas, gains.mean(axis=0), "o-", label="Mean over folds")
left.set(xscale="logit", xlabel="alpha", ylabel="Score, less that at the first alpha")
left.legend()
right.fill_between(alphas, *ends.T, alpha=0.25, label="bounds_")
right.plot(alphas, [fit.params_["prices"] for fit in fits], "o-", label="params_")
right.axhline(sales.params["prices"], color="k", linestyle=":", label="Truth")
right.set(xscale="logit", xlabel="alpha", ylabel="Price coefficient")
right.legend()
plt.show()

print("Binding bounds:", [int(fit.shares_["binding"].sum()) for fit in fits])

# %%
# ``alpha`` always changes the set, but it moves the estimate, and so the score, only
# through bounds that bind. With few instruments none may, and the scores then tie.
#
# The score measures prediction, which does not need a causal price coefficient: do not
# use it to choose instruments. And ``conf_set_`` is guaranteed only the level
# ``1 - tau - alpha``, so refit with a small ``alpha`` for inference.
