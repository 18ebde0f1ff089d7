"""The selection model on arrays: its fixed point, and the derivatives through it.

A *group* is a cell and a latent type; it has one offered distribution for each
alternative. A *situation* is a group and a value of the utility covariates. With
``m`` the selected masses, the offered masses ``g`` and the probabilities ``P`` of
being chosen at each atom solve (equations 1 and 8 of Wu and Xin)::

    g = (m / P) / sum(m / P),      P = average over the group's situations of Pr(g).

``theta`` is the outcome coefficient, then the coefficients of the linear index,
then the parameters of a user's own rule.
"""

from copy import copy
from dataclasses import dataclass
from functools import cached_property, partial

import numpy as np

from ..._input import check_size
from ..._numerics.groups import batches, sum_by
from ..._numerics.quadrature import Quadrature, compress
from ...solvers import FixedPointProblem, FixedPointSolver, SolverResult
from .choice_rules import Kernel, Offers, Rule

# Limits on memory, in numbers kept. They change no estimate.
MAX_KERNEL_SIZE = 60_000_000
MAX_JACOBIAN_SIZE = 30_000_000

_LOG_WEIGHT_LIMIT = 300.0  # keeps a weight, and its square, within double precision


@dataclass(frozen=True)
class Situations:
    """The ``index`` (s, j, n_terms), ``group`` (s,) and ``covariates`` of situations.

    Situation ``profile * n_types + t`` is in group ``cell * n_types + t``.
    ``available`` (s, j) marks what can be chosen in it.
    """

    index: np.ndarray
    group: np.ndarray
    covariates: dict[str, np.ndarray]
    available: np.ndarray

    def offers(self, theta: np.ndarray, outcomes: np.ndarray) -> Offers:
        """Return the offers at ``theta``, given outcomes of shape (s, j, m)."""
        linear, extra = np.split(theta[1:], [self.index.shape[2]])
        return Offers(theta[0], outcomes, self.index @ linear, extra, self.covariates)


@dataclass(frozen=True)
class Sample:
    """The rows: codes, transformed outcomes (zero for none) and weights, all (n,).

    Every alternative is chosen in every cell.
    """

    choice: np.ndarray
    outcome: np.ndarray
    cell: np.ndarray
    profile: np.ndarray
    weights: np.ndarray
    cluster: np.ndarray | None
    situations: Situations
    n_types: int

    @cached_property
    def shape(self) -> tuple[int, int]:
        """The numbers of groups and of alternatives."""
        return int(self.situations.group.max()) + 1, self.situations.index.shape[1]

    @property
    def group(self) -> np.ndarray:
        """The group of each row as each type, of shape (n, n_types)."""
        return self.cell[:, None] * self.n_types + np.arange(self.n_types)

    @property
    def situation(self) -> np.ndarray:
        """The situation of each row as each type, of shape (n, n_types)."""
        return self.profile[:, None] * self.n_types + np.arange(self.n_types)

    @property
    def segment(self) -> np.ndarray:
        """The flat position in ``shape`` of each row as each type."""
        return self.group * self.shape[1] + self.choice[:, None]

    def available(self, j: int) -> np.ndarray:
        """Mark the rows that could choose ``j``."""
        return self.situations.available[self.profile * self.n_types, j]

    def totals(self, values: np.ndarray) -> np.ndarray:
        """Add up ``values``, of shape (n, n_types), by group and alternative."""
        size = self.shape[0] * self.shape[1]
        totals = np.bincount(self.segment.ravel(), values.ravel(), size)
        return totals.reshape(self.shape)

    def compress(
        self, outcome: np.ndarray, weights: np.ndarray, size: int
    ) -> Quadrature:
        """Compress outcomes (n,) to ``size`` atoms by group and alternative."""
        values = np.repeat(outcome, self.n_types)
        return compress(values, weights.ravel(), self.segment.ravel(), self.shape, size)


@dataclass(frozen=True)
class FixedPoint:
    """The fixed point at ``theta``.

    ``log_chosen`` is log ``P`` and ``offered`` is ``g``, of shape (groups, j, m).
    ``conditional`` (s, j, m) and ``probabilities`` (s, j) are equations 1 and 16.
    """

    theta: np.ndarray
    log_chosen: np.ndarray
    offered: np.ndarray
    conditional: np.ndarray
    probabilities: np.ndarray
    log_likelihood: float
    result: SolverResult


@dataclass(frozen=True)
class Linearization:
    """Derivatives at a fixed point, with the atoms of a group flattened to one axis.

    ``scores`` (s, j, p) is the total derivative of the log choice probabilities by
    ``theta``, and ``chosen_by_theta`` (groups, atoms, p) that of log ``P``. The rest
    are partial: of the log choice probabilities by the offsets (s, j, j) and by log
    ``g`` (s, j, atoms), and of log ``P`` by log ``g`` (groups, atoms, atoms).
    """

    scores: np.ndarray
    chosen_by_theta: np.ndarray
    choice_by_offsets: np.ndarray
    choice_by_offered: np.ndarray
    chosen_by_offered: np.ndarray


@dataclass(frozen=True)
class _RebuiltKernel:
    """A kernel that is built at every use, where keeping it would take much memory."""

    rule: Rule
    offers: Offers
    anchor: np.ndarray

    def conditional(self, masses: np.ndarray) -> np.ndarray:
        return self.rule.kernel(self.offers, self.anchor).conditional(masses)

    def derivatives(self, masses: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        return self.rule.kernel(self.offers, self.anchor).derivatives(masses)


class Model:
    """The likelihood of the choices, given the weights (n, n_types) of the rows."""

    def __init__(
        self,
        sample: Sample,
        weights: np.ndarray,
        rule: Rule,
        solver: FixedPointSolver,
        n_nodes: int,
    ) -> None:
        self.sample = sample
        self.weights = weights
        self.rule = rule
        self.solver = solver
        self.group = sample.situations.group
        n_groups, j = sample.shape
        check_size(
            n_groups,
            MAX_JACOBIAN_SIZE // (j * n_nodes) ** 2,
            f"combinations of cell and type, with {j} alternatives",
            "Use fewer cells, or merge rare alternatives.",
        )

        # The selected distributions, as Gauss rules.
        self.quadrature = sample.compress(sample.outcome, weights, n_nodes)
        self.anchor = self.quadrature.masses

        # The choices counted by situation, and each situation's share of its group.
        chosen = sample.situation * j + sample.choice[:, None]
        counts = np.bincount(chosen.ravel(), weights.ravel(), len(self.group) * j)
        self.counts = counts.reshape(-1, j)
        self.sizes = self.counts.sum(axis=1)
        self.group_sizes = np.bincount(self.group, self.sizes)
        self.shares = self.sizes / self.group_sizes[self.group]

    @property
    def selected_means(self) -> np.ndarray:
        """The mean selected outcome of each group and alternative."""
        return (self.quadrature.masses * self.quadrature.nodes).sum(axis=2)

    def with_nodes(self, n_nodes: int) -> "Model":
        """Return the same likelihood with other Gauss rules."""
        return Model(self.sample, self.weights, self.rule, self.solver, n_nodes)

    def anchored(self, masses: np.ndarray) -> "Model":
        """Return a copy whose simulated rule draws from ``masses``."""
        model = copy(self)
        model.anchor = masses
        return model

    def kernels(self, theta: np.ndarray) -> list[tuple[slice, Kernel]]:
        """Prepare equation 1 for runs of situations."""
        _, j, m = self.anchor.shape
        situations = self.sample.situations
        offers = situations.offers(theta, self.quadrature.nodes[self.group])
        offers = offers.among(situations.available)
        width = self.rule.width(j, m)
        kernels = []
        for rows in batches(len(self.group), j * m * (width + j * m)):
            kept = rows.start * j * m * width < MAX_KERNEL_SIZE
            build = self.rule.kernel if kept else partial(_RebuiltKernel, self.rule)
            kernel = build(offers.take(rows), self.anchor[self.group[rows]])
            kernels.append((rows, kernel))
        return kernels

    def solve(
        self,
        theta: np.ndarray,
        kernels: list[tuple[slice, Kernel]],
        start: np.ndarray | None = None,
    ) -> FixedPoint:
        """Find the fixed point, starting from a guess of ``log_chosen``."""
        selected = self.quadrature.masses

        def conditional(offered: np.ndarray) -> np.ndarray:
            masses = offered[self.group]
            return np.concatenate([k.conditional(masses[rows]) for rows, k in kernels])

        def mapping(flat: np.ndarray) -> np.ndarray:
            offered = reweight(selected, flat.reshape(selected.shape))
            return np.log(self.average(conditional(offered))).ravel()

        # Iterate on log P, by default from no selection at all.
        x0 = np.zeros(selected.size) if start is None else start.ravel()
        result = self.solver.find_fixed_point(FixedPointProblem(mapping), x0)
        log_chosen = result.x.reshape(selected.shape)
        offered = reweight(selected, log_chosen)

        # Equation 16: the choice probabilities average Pr over the offers.
        at_atoms = conditional(offered)
        probabilities = (offered[self.group] * at_atoms).sum(axis=2)
        probabilities /= probabilities.sum(axis=1, keepdims=True)
        log_likelihood = float((self.counts * np.log(probabilities)).sum())
        return FixedPoint(
            theta, log_chosen, offered, at_atoms, probabilities, log_likelihood, result
        )

    def average(self, values: np.ndarray, rows: slice = slice(None)) -> np.ndarray:
        """Add up the situations ``rows`` by group, each weighted by its share."""
        weighted = values * self.shares[rows].reshape(-1, *[1] * (values.ndim - 1))
        if len(values) == len(self.group_sizes) == len(self.group):
            return weighted
        return sum_by(self.group[rows], weighted, len(self.group_sizes))

    def linearize(
        self, point: FixedPoint, kernels: list[tuple[slice, Kernel]]
    ) -> Linearization:
        """Differentiate through the fixed point, by the implicit function theorem.

        Since ``d log g = -d log P`` up to a constant, the total derivative of ``log P``
        is ``(I + F)^-1`` times its partial one, with ``F = d log P / d log g``.
        """
        n_groups, j, m = point.offered.shape
        chosen_by_theta = np.zeros((n_groups, j, m, len(point.theta)))
        chosen_by_offered = np.zeros((n_groups, j, m, j * m))
        choice_by_theta = []
        choice_by_offsets = []
        choice_by_offered = []
        for rows, kernel in kernels:
            masses = point.offered[self.group[rows]]
            by_theta, by_offsets, by_masses = self._partials(kernel, rows, masses)

            # P averages Pr over the situations of a group.
            chosen_by_theta += self.average(by_theta, rows)
            chosen_by_offered += self.average(by_masses, rows)

            # Prob_j = sum_m g_jm * Pr_jm. Its own masses enter it directly too:
            # d Prob_j / d log g_jm = g_jm * (Pr_jm - Prob_j).
            joint = masses * point.conditional[rows]
            total = joint.sum(axis=2, keepdims=True)
            own = np.eye(j)[:, :, None] * (joint - masses * total)[:, :, None, :]
            by_offered = _over_atoms(masses, by_masses) + own.reshape(-1, j, j * m)
            choice_by_offered.append(_of_log_shares(by_offered, total))
            choice_by_theta.append(_of_log_shares(_over_atoms(masses, by_theta), total))
            choice_by_offsets.append(
                _of_log_shares(_over_atoms(masses, by_offsets), total)
            )

        # Solve for the response of log P, and pass it on to the choices.
        chosen = self.average(point.conditional)[..., None]
        feedback = (chosen_by_offered / chosen).reshape(n_groups, j * m, j * m)
        direct = (chosen_by_theta / chosen).reshape(n_groups, j * m, -1)
        response = np.linalg.solve(np.eye(j * m) + feedback, direct)
        by_offered = np.concatenate(choice_by_offered)
        return Linearization(
            scores=np.concatenate(choice_by_theta) - by_offered @ response[self.group],
            chosen_by_theta=response,
            choice_by_offsets=np.concatenate(choice_by_offsets),
            choice_by_offered=by_offered,
            chosen_by_offered=feedback,
        )

    def _partials(
        self, kernel: Kernel, rows: slice, masses: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Differentiate ``Pr`` (s, j, m) by ``theta``, the offsets and ``log g``."""
        _, j, m = masses.shape
        by_inputs, by_masses = kernel.derivatives(masses)
        by_coef, by_offsets, by_extra = np.split(by_inputs, [1, 1 + j], axis=3)

        # The offsets are the index times its coefficients.
        by_linear = by_offsets @ self.sample.situations.index[rows, None]
        by_theta = np.concatenate([by_coef, by_linear, by_extra], axis=3)

        # Raising one mass lowers all of that alternative's, to keep their sum at one.
        by_masses -= by_masses.sum(axis=4, keepdims=True) * masses[:, None, None]
        return by_theta, by_offsets, by_masses.reshape(-1, j, m, j * m)

    def offered_weights(self, point: FixedPoint) -> np.ndarray:
        """Return each row's mass in its offered distributions: (n, n_types)."""
        log_chosen = point.log_chosen - point.log_chosen.min(axis=2, keepdims=True)
        at_rows = self.quadrature.interpolation @ log_chosen.ravel()
        at_rows = at_rows.clip(-_LOG_WEIGHT_LIMIT, _LOG_WEIGHT_LIMIT)
        weights = self.weights * np.exp(-at_rows).reshape(self.weights.shape)
        return weights / self.sample.totals(weights).ravel()[self.sample.segment]


def reweight(selected: np.ndarray, log_chosen: np.ndarray) -> np.ndarray:
    """Undo selection by Bayes' rule (equation 8), along the last axis."""
    masses = selected * np.exp(log_chosen.min(axis=-1, keepdims=True) - log_chosen)
    return masses / masses.sum(axis=-1, keepdims=True)


def _over_atoms(masses: np.ndarray, values: np.ndarray) -> np.ndarray:
    """Average ``values`` (s, j, m, any) over the atoms, with ``masses`` (s, j, m)."""
    return (masses[:, :, None, :] @ values)[:, :, 0]


def _of_log_shares(derivative: np.ndarray, total: np.ndarray) -> np.ndarray:
    """Turn a derivative of ``total`` into that of ``log(total / sum(total))``."""
    drift = derivative.sum(axis=1, keepdims=True) / total.sum(axis=1, keepdims=True)
    return derivative / total - drift
