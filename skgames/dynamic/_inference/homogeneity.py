r"""A test that all markets play the same equilibrium.

It compares each market's choice frequencies with those of all markets pooled, as the
test of choice probabilities of Otsu, Pesendorfer and Takahashi (2016) does. Let
:math:`r` be the indicator of an action less its pooled frequency in that state, and
:math:`v` the pooled variance of :math:`r`. The statistic is Pearson's,

.. math:: \sum_c \Big(\sum_{r \in c} r\Big)^2 \Big/ \sum_{r \in c} v,

centred and scaled by its degrees of freedom. A cell :math:`c` is a market, a firm, its
own state and an action. In a short panel a market seldom returns to a whole state, so
cells pool over the rest of it. The null distribution comes from playing the fitted
choice probabilities along each market's observed exogenous path, from its first state.
"""

from dataclasses import dataclass
from functools import partial

import numpy as np

from ..._input import Seed
from ..._numerics.groups import reciprocal
from ..._parallel import parallel_map, spawn_seeds
from .._data.reading import Problem
from .._model.states import draw

_LEAST_VARIANCE = 0.1  # added to a cell's, so that one rare action cannot decide


@dataclass(frozen=True, repr=False, eq=False)
class HomogeneityTest:
    """What an estimator's ``homogeneity_test`` method returns.

    Attributes
    ----------
    statistic : float
        How much more the markets' choice frequencies differ than chance explains.
    pvalue : float
        The share of ``draws``, and of the statistic itself, that are at least as large.
    draws : ndarray of shape (n_boot,)
        The statistic in panels simulated from one equilibrium.
    """

    statistic: float
    pvalue: float
    draws: np.ndarray

    def __repr__(self) -> str:
        return (
            f"HomogeneityTest(statistic={self.statistic:.3f}, pvalue={self.pvalue:.3g})"
        )


def homogeneity_test(
    problem: Problem,
    index: np.ndarray,
    types: np.ndarray,
    n_boot: int,
    random_state: Seed,
    n_jobs: int | None,
    verbose: int,
) -> HomogeneityTest:
    """Test the fitted ``index``. ``types`` has their probabilities in each spell."""
    panel = problem.sample.panel
    if np.bincount(panel.market).max() < 2 or panel.market.max() == 0:
        raise ValueError(
            "The test compares markets over time. It needs several markets, named in "
            "market, with several periods each."
        )
    simulated = parallel_map(
        partial(_replicate, problem, index, types),
        spawn_seeds(random_state, n_boot),
        n_jobs=n_jobs,
        verbose=verbose,
        description="Bootstrap",
    )
    statistic = _statistic(problem, index, panel.own, panel.taken)
    draws = np.array(simulated)
    pvalue = (1 + np.count_nonzero(draws >= statistic)) / (1 + n_boot)
    return HomogeneityTest(statistic, pvalue, draws)


def _replicate(
    problem: Problem, index: np.ndarray, types: np.ndarray, seed: int
) -> float:
    space, game, sample = problem
    panel = sample.panel
    rng = np.random.default_rng(seed)

    # Draw each market's type, given the first state of its first spell.
    _, first_spell = np.unique(panel.market[panel.first], return_index=True)
    kind = draw(types.T[first_spell], rng)[panel.market]

    # Play each period in turn, and carry the own states to the next row.
    own = panel.own.copy()
    taken = panel.taken.copy()
    following = np.zeros(len(panel), dtype=int)
    following[panel.earlier] = panel.later
    continues = np.isin(np.arange(len(panel)), panel.earlier, kind="table")
    for rows in panel.periods:
        by_type = space.evaluate(index, sample.location.take(rows), own[rows])
        at_rows = by_type[:, kind[rows], np.arange(len(rows))]
        taken[rows] = draw(game.shocks.probabilities(at_rows), rng).T
        if panel.present is not None:
            taken[rows] *= panel.present[rows]
        rows = rows[continues[rows]]
        exogenous = sample.location.nearest[rows]
        moved = game.states.draw_next(exogenous, own[rows], taken[rows], rng)
        own[following[rows]] = moved
    return _statistic(problem, index, own, taken)


def _statistic(
    problem: Problem, index: np.ndarray, own: np.ndarray, taken: np.ndarray
) -> float:
    space, game, sample = problem
    n_players, n_states, n_actions = space.shape
    firms = np.arange(len(space.firms))

    # Each choice is pooled by player and state, and summed by market, firm and own
    # state.
    states = space.states
    state = sample.location.nearest[:, None] * states.size + states.number(own)
    pool = (firms % n_players * n_states + state).ravel()
    if sample.panel.present is not None:  # absent firms are pooled apart
        pool = np.where(sample.panel.present.ravel(), pool, n_players * n_states)
    per_choice = reciprocal(1.0 * np.bincount(pool))
    market_and_firm = sample.panel.market[:, None] * len(firms) + firms
    cell = (market_and_firm * (own.max() + 1) + own).ravel()

    fitted = np.zeros((1, 1, n_actions))
    if space.grid.axes:  # remove what a row's place between the nodes explains
        at_rows = space.evaluate(index, sample.location, own)
        fitted = game.shocks.probabilities(at_rows).mean(axis=1).swapaxes(0, 1)
        if sample.panel.present is not None:
            fitted = fitted * sample.panel.present[..., None]

    excess = 0.0
    n_cells = 0
    for action in range(1, n_actions):
        residual = ((taken == action) - fitted[..., action]).ravel()
        residual -= (np.bincount(pool, residual) * per_choice)[pool]
        variance = (np.bincount(pool, residual**2) * per_choice)[pool]
        total = np.bincount(cell, residual)
        spread = np.bincount(cell, variance)
        excess += np.sum((total**2 - spread) / (spread + _LEAST_VARIANCE))
        n_cells += int(np.count_nonzero(spread))
    return float(excess / np.sqrt(2 * max(n_cells, 1)))
