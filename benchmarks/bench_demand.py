"""Time and memory of the demand estimators: python -m benchmarks.bench_demand."""

import statistics
import tracemalloc
import warnings
from functools import partial

import numpy as np
import pandas as pd

from benchmarks._timing import cpu_seconds, in_fresh_process, report
from skgames import EZMPECDemand
from skgames.datasets import make_demand


def fit(sample, n_starts="auto"):
    model = EZMPECDemand(**sample.settings, n_starts=n_starts)
    with warnings.catch_warnings(action="ignore"):  # of zeros, and of local optima
        model.fit(sample.data, sample.target)
    if not model.converged_:
        raise RuntimeError("The fit did not converge, so its time means nothing.")
    return model


def typical_seconds(n_samples, n_starts="auto", **design):
    samples = (make_demand(**design, random_state=seed) for seed in range(n_samples))
    return statistics.median(
        cpu_seconds(partial(fit, s, n_starts), 1)[0] for s in samples
    )


def fit_large():
    sample = make_demand(1000, 100, 5000)
    return cpu_seconds(partial(fit, sample), 1)[0], (sample.target == 0).mean()


def summary_seconds(n_markets, n_products=6, n_consumers=20_000):
    """Time the default's summary, which projects both sets, for three parameters."""
    rng = np.random.default_rng(0)
    n_rows = n_markets * n_products
    cost = rng.uniform(0, 2, n_rows)
    xi = 0.4 * rng.normal(size=n_rows)
    X = pd.DataFrame({"quality": rng.normal(size=n_rows), "price": 1 + cost + xi / 2})
    odds = np.exp(X["quality"] / 2 - 1.2 * X["price"] + xi).to_numpy()
    odds = np.column_stack([odds.reshape(n_markets, -1), np.ones(n_markets)])
    sales = rng.multinomial(n_consumers, odds / odds.sum(axis=1, keepdims=True))
    X = X.assign(market=np.arange(n_rows) // n_products, size=n_consumers, cost=cost)
    model = EZMPECDemand(
        market="market", market_size="size", endogenous="price", instruments="cost"
    )
    return cpu_seconds(model.fit(X, sales[:, :-1].ravel()).summary, 1)[0]


def main():
    for n in (500, 1000, 5000):
        seconds = typical_seconds(21, n_consumers=n)
        report(f"Table 1's design, n = {n}: median fit", seconds, "s", under=0.05)
    for n in (500, 5000):
        for n_starts in (1, 5):
            seconds = typical_seconds(
                9, n_starts, n_consumers=n, random_coefficients=True
            )
            label = f"Random coefficients, n = {n}, {n_starts} start(s): median fit"
            report(label, seconds, "s", under=0.5)

    for n_markets in (50, 500, 5000):
        report(
            f"{n_markets} markets: fit", typical_seconds(3, n_markets=n_markets), "s"
        )
        sample = make_demand(n_markets)
        tracemalloc.start()
        fit(sample)
        peak = tracemalloc.get_traced_memory()[1] / 1e6
        tracemalloc.stop()
        report(f"{n_markets} markets: memory allocated by the fit", peak, "MB")

    for n_markets in (250, 1500, 5000):
        label = f"{6 * n_markets} rows: the default's summary"
        report(label, summary_seconds(n_markets), "s", under=15)

    (seconds, zeros), peak = in_fresh_process(fit_large)
    label = f"1,000 markets of 100 products, {zeros:.0%} zeros"
    report(f"{label}: fit", seconds, "s", under=20)
    report(f"{label}: process", peak, "MB", under=1000)


if __name__ == "__main__":
    main()
