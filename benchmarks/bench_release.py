"""Time the checkout beside a release, on work that both can do.

    python -m benchmarks.bench_release fedd7d1

Each version runs in its own process, and they take turns. Settings whose defaults
differ between the two are passed explicitly.
"""

import argparse
import io
import os
import subprocess
import sys
import tarfile
import tempfile
import warnings
from contextlib import ExitStack
from functools import cache, partial
from pathlib import Path

import numpy as np
import pandas as pd

import skgames
from skgames import comparators, datasets

from ._timing import cpu_seconds, report

ROOT = Path(__file__).parent.parent
CELLS = {"n_bins": 2, "n_nodes": 11, "conf_method": "fitzpatrick-scott"}


def fit(estimator, data, *, intervals=True, **settings):
    def task():
        model = estimator(**data.get("settings", {}) | settings)
        model.fit(data.data, data.target)
        return intervals and (model.bounds_, model.conf_set_.intervals)

    return task


def airlines():
    data = datasets.fetch_airlines()
    data.data = data.data.gt(data.data.median())
    covariates = {player: ["size", f"pres_{player}"] for player in data.target}
    bounds = {"LCC:pres_LCC": (None, 7.7)}
    return entry(data, covariates=covariates, heterogeneity=1.0, param_bounds=bounds)


def nevo():
    data = datasets.load_cereal()
    return demand(
        data,
        intervals=True,
        market="market_ids",
        characteristics=["prices"],
        endogenous=["prices"],
        instruments=data.instruments,
        absorb="product_ids",
        random=["intercept", "prices", "sugar", "mushy"],
        agents=data.agents,
        integration=[f"nodes{k}" for k in range(4)],
        share_bounds="exact",
    )


def clubs(estimator):
    data = datasets.fetch_wholesale_clubs()
    lags = ["lactive1", "lactive2", "lactive3"]
    settings = {"discount": 0.95, "transition": data.transition, "market": "market"}
    return fit(estimator, data, intervals=False, lagged_actions=lags, **settings)


def reading(n_rows):
    """Count outcomes by cell, which is reading a table and little else."""
    rng = np.random.default_rng(0)
    X = pd.DataFrame(rng.normal(size=(n_rows, 3))).add_prefix("x")
    X = X.assign(
        income=rng.lognormal(10, 1, n_rows).round(),
        scale=rng.integers(1, 6, n_rows),
        region=rng.choice(["north", "south", "west"], n_rows),
    )
    y = pd.DataFrame(rng.integers(2, size=(n_rows, 2)), columns=["A", "B"])
    return lambda: comparators.OutcomeFrequencies(n_bins=2).fit(X, y)


entry = partial(fit, skgames.EntryGameBounds, **CELLS)
demand = partial(fit, skgames.EZMPECDemand, intervals=False, n_starts=1)
spectral = partial(fit, skgames.SpectralNPLGame)
selection = partial(fit, skgames.ContractionSelection)

WORK = {
    "Reading 2,000 rows": lambda: reading(2000),
    "Reading a million rows": lambda: reading(1_000_000),
    "Entry: airlines, with intervals": airlines,
    "Entry: two players, with intervals": lambda: entry(datasets.make_entry_game()),
    "Entry: four players, with intervals": lambda: entry(
        datasets.make_entry_game(20_000, n_players=4, n_common=2, presence=False),
        shared=["size", "size2", "interaction"],
    ),
    "Demand: 50 markets": lambda: demand(datasets.make_demand()),
    "Demand: 500 markets": lambda: demand(datasets.make_demand(500)),
    "Demand: random coefficients": lambda: demand(
        datasets.make_demand(random_coefficients=True)
    ),
    "Demand: cereal, with errors": nevo,
    "Dynamic: clubs, NPL": lambda: clubs(skgames.NPLGame),
    "Dynamic: clubs, spectral": lambda: clubs(skgames.SpectralNPLGame),
    "Dynamic: five firms, with errors": lambda: spectral(
        datasets.make_dynamic_game(5000, competition=4.0)
    ),
    "Dynamic: eight firms, with errors": lambda: spectral(
        datasets.make_dynamic_game(50_000, competition=2.0, n_players=8)
    ),
    "Selection: two types, with errors": lambda: selection(datasets.make_selection()),
    "Selection: 11 alternatives, with errors": lambda: selection(
        datasets.make_multinomial_selection(60_000, n_alternatives=11, n_cells=20)
    ),
}


def serve():
    """Time each piece of work that standard input names."""
    warnings.simplefilter("ignore")
    prepare = cache(lambda name: WORK[name]())
    for line in sys.stdin:
        print(cpu_seconds(prepare(line.strip()), repeat=1)[0], flush=True)


def start(package_folder):
    return subprocess.Popen(
        [sys.executable, "-P", "-c", f"from {__spec__.name} import serve; serve()"],
        env=os.environ | {"PYTHONPATH": f"{package_folder}{os.pathsep}{ROOT}"},
        stdin=subprocess.PIPE,
        stdout=subprocess.PIPE,
        text=True,
    )


def ask(worker, name):
    print(name, file=worker.stdin, flush=True)
    return float(worker.stdout.readline())


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("release", help="a git revision")
    parser.add_argument("only", nargs="?", default="", help="part of a name")
    options = parser.parse_args()
    command = ["git", "-C", ROOT, "archive", options.release, "skgames"]
    with ExitStack() as stack:
        folder = stack.enter_context(tempfile.TemporaryDirectory())
        with tarfile.open(fileobj=io.BytesIO(subprocess.check_output(command))) as tar:
            tar.extractall(folder, filter="data")
        workers = [stack.enter_context(start(each)) for each in (folder, ROOT)]
        for name in (name for name in WORK if options.only in name):
            times = []
            while len(times) < 3 or (len(times) < 25 and np.sum(times) < 3):
                times.append([ask(worker, name) for worker in workers])
            before, now = np.min(times, axis=0)
            report(
                f"{name}: {now:.3g} s, over the release's", now / before, "x", under=1.1
            )


if __name__ == "__main__":
    main()
