"""The default integration, against the estimate on the simulator's own quadrature.

The simulator shares no code with the package. Its prices are lognormal, so the buyers
of dear products lie far in the tail of the price coefficient. Its quadrature is a full
grid with normal weights in up to four dimensions, and 65,536 Sobol points beyond.
"""

import time
import warnings
from itertools import product

import numpy as np
import pandas as pd
from scipy import optimize, special, stats

from skgames import EZMPECDemand
from skgames.demand import Supply
from skgames.exceptions import ApproximationWarning

from ._study import Figure, Row, Study, mean, median

PRICE = -2.4
# The points of the grid for the price and for each other taste, by dimension.
GRIDS = {1: (121, 1), 2: (61, 21), 3: (49, 15), 4: (41, 11)}


def quadrature(dimension):
    if dimension not in GRIDS:
        widths = np.array([2.0] + [1.2] * (dimension - 1))
        points = stats.qmc.Sobol(dimension, seed=2024).random_base2(15)
        draws = stats.norm.ppf(np.vstack([points, 1 - points]))
        nodes = draws * widths
        weights = np.exp((draws**2 - nodes**2).sum(axis=1) / 2)
        return nodes, weights / weights.sum()
    n_price, n_other = GRIDS[dimension]
    other = np.linspace(-1, 1, n_other) * min(n_other / 2.2, 7.0)
    axes = [np.linspace(-8, 8, n_price)] + [other] * (dimension - 1)
    nodes = np.array(list(product(*axes)))
    nodes = nodes[(nodes**2).sum(axis=1) <= 70]
    weights = np.exp(-(nodes**2).sum(axis=1) / 2)
    return nodes, weights / weights.sum()


def choices(utility, rho):
    """Take one market's utilities (products, consumers); each half is a nest."""
    scaled = utility.reshape(2, -1, utility.shape[1]) / (1 - rho)
    inclusive = special.logsumexp(scaled, axis=1, keepdims=True)
    total = np.log1p(np.exp((1 - rho) * inclusive).sum(axis=0))
    return np.exp(scaled - rho * inclusive - total).reshape(utility.shape)


def simulate(
    seed,
    dimension=1,
    inside=0.01,
    shape=(30, 20),
    price_spread=0.7,
    correlated=False,
    n_incomes=0,
    rho=0.0,
    supply=False,
):
    """Return X, the shares, the settings, and those that add the true quadrature."""
    rng = np.random.default_rng(seed)
    n_markets, n_products = shape
    names = [f"x{k}" for k in range(max(dimension - 1, 1))]
    x = rng.normal(size=(*shape, len(names)))
    x[..., 1::2] = rng.gamma(2.0, 0.7, x[..., 1::2].shape)
    xi = rng.normal(0, 0.5, shape)
    expected = np.exp(0.7 + 0.35 * x[..., 0] + 0.35 * rng.normal(size=shape))
    prices = expected * np.exp(0.1 * xi)

    # Tastes for the price come first. Income lowers the weight on the price.
    nodes, weights = quadrature(dimension)
    factor = np.diag([price_spread] + [0.5] * (dimension - 1))
    factor += 0.2 * np.tri(dimension, k=-1) * correlated
    tastes = nodes @ factor.T
    incomes = rng.normal(rng.normal(0, 0.5, (n_markets, 1)), 1, (n_markets, n_incomes))

    def market(t, intercept):
        """Return the choice probabilities, the slopes in the price and the weights."""
        own, mass = tastes, weights
        if n_incomes:
            own = np.tile(tastes, (n_incomes, 1))
            own[:, 0] += 0.3 * incomes[t].repeat(len(nodes))
            mass = np.tile(weights, n_incomes) / n_incomes
        varying = np.column_stack([prices[t], x[t]])[:, :dimension]
        delta = intercept + x[t, :, 0] + PRICE * prices[t] + xi[t]
        return choices(delta[:, None] + varying @ own.T, rho), PRICE + own[:, 0], mass

    def shares(t, intercept):
        probabilities, _, mass = market(t, intercept)
        return probabilities @ mass

    def excess(intercept):
        return np.log(np.mean([shares(t, intercept).sum() for t in range(3)]) / inside)

    intercept = optimize.brentq(excess, -40, 10, xtol=0.01)
    if supply:  # single-product firms, whose costs the prices above become
        costs = prices.copy()
        for t, _ in product(range(n_markets), range(60)):
            probabilities, slopes, mass = market(t, intercept)
            fall = -(probabilities * (1 - probabilities) * slopes) @ mass
            prices[t] = costs[t] + probabilities @ mass / fall
    y = np.concatenate([shares(t, intercept) for t in range(n_markets)])

    # Instruments: powers of what is exogenous, and the appeal of a nest's others.
    appeal = np.exp(x[..., 0] - expected).reshape(n_markets, 2, -1)
    z = {"cost": expected, "cost2": expected**2, "root": np.sqrt(expected)}
    z["within"] = np.log(appeal / appeal.sum(axis=2, keepdims=True))
    for k, name in enumerate(names):
        z[f"{name}_cost"] = x[..., k] * expected
        for j in range(0 if correlated else k, k + 1):
            z[f"{name}_{j}"] = x[..., k] * x[..., j]
    if n_incomes:
        z["income"] = incomes.mean(axis=1, keepdims=True) * expected
    X = pd.DataFrame(x.reshape(len(y), -1), columns=names).assign(
        market=np.repeat(np.arange(n_markets), n_products),
        nest=np.tile(np.arange(n_products) // (n_products // 2), n_markets),
        prices=prices.ravel(),
        log_cost=np.log(expected).ravel(),
        **{name: values.ravel() for name, values in z.items()},
    )
    settings = {
        "market": "market",
        "characteristics": [*names, "prices"],
        "endogenous": ["prices"],
        "instruments": list(z),
        "random": ["prices", *names][:dimension],
        "correlated": correlated,
        "nests": "nest" if rho else None,
    }
    if supply:
        X["firm"] = np.tile(np.arange(n_products), n_markets)
        settings["supply"] = Supply(
            "firm", characteristics=["log_cost"], instruments=["cost"], log=True
        )
    agents = pd.DataFrame(nodes).add_prefix("node")
    own = {"integration": list(agents), "agents": agents.assign(weights=weights)}
    if n_incomes:
        people = pd.DataFrame({"income": incomes.ravel()})
        people["market"] = np.repeat(np.arange(n_markets), n_incomes)
        settings |= {"demographics": {"prices": ["income"]}, "agents": people}
        agents = agents.assign(weights=weights / n_incomes)
        own["agents"] = people.merge(agents, "cross")
    return X, y, settings, own


def run(design, seed):
    design = dict(design)
    method = design.pop("method", None)
    X, y, settings, own = simulate(seed, **design)
    exact = {"share_bounds": "exact", "gmm_steps": 2 if "supply" in design else 1}
    options, target = exact, y
    if method:
        n_consumers = 20_000
        shares = y.reshape(X["market"].nunique(), -1)
        counts = np.random.default_rng(seed).multinomial(
            n_consumers, np.pad(shares, ((0, 0), (0, 1)))
        )
        X["size"] = n_consumers
        options, target = {"method": method, "market_size": "size"}, counts[:, :-1]

    began = time.process_time()
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        default = EZMPECDemand(**settings, **options, random_state=seed)
        default.fit(X, target.ravel())
    seconds = time.process_time() - began

    # The reference starts from the default's estimate, off any spread of zero.
    init = default.params_.mask(default.params_.abs() < 0.01, 0.01)
    own |= {"init": init, "n_starts": 1}
    reference = EZMPECDemand(**settings | own, **options).fit(X, target.ravel())
    with_errors = reference
    if not hasattr(reference, "std_errors_"):  # take the smaller ones of true shares
        with_errors = EZMPECDemand(**settings | own, **exact).fit(X, y)
    gaps = (default.params_.abs() - reference.params_.abs()) / with_errors.std_errors_
    return {
        "gap": gaps.abs().max(),
        "seconds": seconds,
        "warned": any(issubclass(w.category, ApproximationWarning) for w in caught),
        "converged": default.converged_ and reference.converged_,
    }


def rows(design, samples):
    yield Row("largest gap, in standard errors", Figure(samples["gap"].max(), np.nan))
    yield Row("median seconds", median(samples["seconds"]))
    yield Row("warned of nodes", mean(samples["warned"]))
    yield Row("both converged", mean(samples["converged"]))


COUNTED = {"dimension": 2, "inside": 0.1, "shape": (30, 10)}
DESIGNS = {
    "1, 0.01%": {"inside": 1e-4, "shape": (20, 100)},
    "1, 30%": {"inside": 0.3, "shape": (100, 20)},
    "2, 1%": {"dimension": 2, "shape": (100, 50)},
    "3 correlated, 5%": {"dimension": 3, "inside": 0.05, "correlated": True},
    "2 and income, 1%": {"dimension": 2, "n_incomes": 20},
    "2 and nests, 10%": {"dimension": 2, "inside": 0.1, "rho": 0.6},
    "2 and supply, 10%": {"dimension": 2, "inside": 0.1, "price_spread": 0.3}
    | {"supply": True},
    "4, 0.1%": {"dimension": 4, "inside": 1e-3},
    "6, 10%": {"dimension": 6, "inside": 0.1},
    "8, 1%": {"dimension": 8},
    "2, EZ-MPEC": COUNTED | {"method": "ez-mpec"},
    "2, empirical Bayes": COUNTED | {"method": "empirical-bayes"},
    "2, flexible Bayes": COUNTED | {"method": "flexible-bayes"},
}
STUDIES = [
    Study(
        "integration",
        "Random coefficients and inside shares: integration='auto'",
        DESIGNS,
        5,
        run,
        rows,
    )
]
