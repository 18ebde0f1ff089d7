"""The sets of parameters over cells: best fits, and confidence sets of two kinds.

None need be convex. Each finds some members first, and an end of it is the best of
several local searches from those. The sets of a box of probabilities are Koh's.
"""

from dataclasses import replace
from functools import cached_property, partial

import numpy as np
from scipy import linalg

from ..._parallel import spawn_seeds
from ...inference._sets import Extreme
from .._estimation.cell_fit import (
    FEASIBLE,
    PRESSING,
    SAME_FIT,
    CellFit,
    has_equilibrium,
)
from .._estimation.quasi_newton import Objective
from .._estimation.search import distinct, random_start
from .constraints import (
    Box,
    Constraints,
    CutList,
    DevianceLimit,
    violation,
    with_equilibrium,
)
from .projection_search import (
    LeastViolation,
    Maximum,
    Piece,
    kkt_residual,
    maximize_over,
    minimize_violation,
)

# These shape the set of best fits.
_SLACK = 1e-9  # in probability: the thickness that it is given
_EXACT_FIT = 1e-6  # in probability: a smaller misfit is the solver's, not the model's
_RANK = 1e-3  # relative size below which an equality is not trusted to be independent
_FLAT_ROW = 1e-6  # nor is one whose gradient is shorter than this
_CURVED = 1e-5  # the curvature that makes a maximum isolated
_DIFFERENCE = 1e-4  # in z: the step of the differences that give that curvature

# These decide how an end is reported.
_HELD = 0.05  # the share of a slope that a user's bound must block to set an end
_RESOLUTION = 1e-6  # in z: a set that reaches no further than this is a point

# These decide how many searches look for an end.
_AGREEMENT = 1e-3  # in z: searches that end this close found the same optimum
_EDGE_RANGE = 4.0  # in z: how far from a member further starts are sought
_SAME_DEPTH = 0.1  # relative: least violations further apart are local optima


class SearchedRegion:
    """A set known through local searches from some of its members."""

    def __init__(self, fit: CellFit) -> None:
        self.fit = fit
        self.likelihood = fit.likelihood
        self.fits = fit.fits
        self.solver = fit.search.end_solver
        self.seeds = fit.search.seeds
        self.model = self.likelihood.model
        self.coordinates = self.model.coordinates
        self._restricted = fit.specification.restricted[self.coordinates.axes]

    @cached_property
    def pieces(self) -> list[Piece]:
        """The members found first. A piece whose box is a point needs no search."""
        return self._find_pieces()

    @cached_property
    def _starts(self) -> list[Piece]:
        """The pieces, and their edges in random directions, that can be searched."""
        pieces = [piece for piece in self.pieces if not piece.is_point]
        if self._is_convex or not pieces:
            return pieces[:1]
        rng = np.random.default_rng(self.seeds[0])
        edges = []
        n_edges = (len(self.seeds) - 1) * (2 if self._has_local_optima else 1)
        for count in range(n_edges):
            piece = pieces[count % len(pieces)]
            slope = rng.standard_normal(len(piece.start))
            near = replace(
                piece,
                lower=np.maximum(piece.lower, piece.start - _EDGE_RANGE),
                upper=np.minimum(piece.upper, piece.start + _EDGE_RANGE),
            )
            edge = maximize_over(near, _unit_slope(slope), self.solver)
            edges.append(replace(piece, start=edge.z, constraints=edge.constraints))
        return distinct(pieces + edges, lambda piece: piece.start)

    def why_empty(self) -> str | None:
        """Find the members that searches start from; say why if there are none."""
        return None if self._starts or self.pieces else self._explain_emptiness()

    def contains(self, theta: np.ndarray) -> bool:
        """Tell whether ``theta`` is in the set."""
        z = self.coordinates.from_params(theta)
        return z is not None and has_equilibrium(self.model, z) and self._contains(z)

    def maximize(self, objective: Objective) -> Maximum:
        """Return the best of several searches.

        The set need not be convex. The best start and the worst ones are tried first,
        and all others unless these agree and nothing else hints at local optima.
        """
        starts = sorted(self._starts, key=lambda piece: objective(piece.start)[0])
        starts = starts[-1:] + starts[:-1]
        cheap = self.model.game.n_players <= 3
        n_first = max(2, round(len(self.seeds) * (0.6 if cheap else 0.4)))
        search = partial(maximize_over, objective=objective, solver=self.solver)
        maxima = [search(piece) for piece in starts[:n_first]]
        if starts[n_first:] and not any(end.unbounded for end in maxima):
            agree = np.ptp([end.value for end in maxima]) < _AGREEMENT
            all_failed = all(end.status for end in maxima)
            if self._has_local_optima or not agree or all_failed:
                maxima += [search(piece) for piece in starts[n_first:]]

        # Isolated points compete as they are.
        maxima += [
            Maximum(piece.start, objective(piece.start)[0], piece.constraints)
            for piece in self.pieces
            if piece.is_point
        ]
        best = max(maxima, key=lambda end: (end.unbounded, end.value))

        # A failed search keeps its status unless a converged one got as far.
        confirmed = [end.value for end in maxima if not end.status]
        if max(confirmed, default=-np.inf) <= best.value - _RESOLUTION:
            return best
        sigma = self.model.game.sigma(best.z)
        return replace(best, status=self.fit.specification.quadrature_status(sigma))

    def extreme(self, direction: np.ndarray) -> Extreme:
        """Maximise ``direction @ theta`` over the set."""
        coordinates = self.coordinates
        objective = _unit_slope(direction @ coordinates.matrix[:-1, :-1])
        _, slope = objective(coordinates.start)
        end = self.maximize(objective)
        if end.unbounded:
            return Extreme(np.inf)

        # An end that all but equals the estimate is reported as the estimate.
        z = end.z
        if slope @ (z - self.fits[0].z) < _RESOLUTION and self._holds_estimate:
            z = self.fits[0].z
        theta = coordinates.to_params(z)

        # No search could pass the parameters' own bounds, so an end there is certain.
        used = direction != 0
        at_lower = theta == coordinates.param_lower
        at_upper = theta == coordinates.param_upper
        at_limit = np.where(direction > 0, at_upper, at_lower)[used].all()
        status = "" if at_limit else self._why_unreliable(z, slope) or end.status
        on_own_bound = bool((at_lower | at_upper)[used].all())
        on_bound = on_own_bound or self._held_by_restriction(end, slope)
        return Extreme(float(direction @ theta), not status, on_bound, status)

    @cached_property
    def _holds_estimate(self) -> bool:
        return self._contains(self.fits[0].z)

    def _why_unreliable(self, z: np.ndarray, slope: np.ndarray) -> str:
        """Say why an end that a search has found cannot be trusted, if that is so."""
        fit = self.fits[0]
        return "" if fit.converged else f"the fit itself did not converge: {fit.status}"

    @property
    def _is_convex(self) -> bool:
        return self.model.is_convex

    @property
    def _has_local_optima(self) -> bool:
        """Whether the search for members has already met local optima."""
        return False

    def _held_by_restriction(self, end: Maximum, slope: np.ndarray) -> bool:
        """Tell whether the end would move on if ``param_bounds`` were lifted.

        It would not if the slope is balanced by the other active constraints alone.
        """
        at_lower, at_upper = self.coordinates.on_bounds(end.z)
        if not (self._restricted & (at_lower | at_upper)).any():
            return False
        residual = kkt_residual(
            end.constraints,
            end.z,
            slope,
            at_lower=at_lower & ~self._restricted,
            at_upper=at_upper & ~self._restricted,
        )
        return residual > _HELD

    def _whole_piece(self, constraints: Constraints, member: np.ndarray) -> Piece:
        """Return a piece whose box is that of all the parameters."""
        coordinates = self.coordinates
        return Piece(constraints, coordinates.lower, coordinates.upper, member)

    def _find_pieces(self) -> list[Piece]:
        raise NotImplementedError

    def _contains(self, z: np.ndarray) -> bool:
        raise NotImplementedError

    def _explain_emptiness(self) -> str:
        raise NotImplementedError


class BestFits(SearchedRegion):
    """All parameters that maximise the likelihood.

    They are those that allow the best-fitting probabilities. If the observed shares
    are themselves allowed, this is the plug-in identified set.
    """

    def _why_unreliable(self, z: np.ndarray, slope: np.ndarray) -> str:
        """Also doubt a finite end if the best fits lie at infinity, the other way."""
        if self.model.is_saturated(z) and self.maximize(_unit_slope(-slope)).unbounded:
            return "the fit improves without end in the opposite direction"
        return super()._why_unreliable(z, slope)

    def _find_pieces(self) -> list[Piece]:
        least = min(fit.divergence for fit in self.fits)
        tied = [fit for fit in self.fits if fit.divergence <= least + SAME_FIT]
        return [self._piece(fit.z) for fit in tied]

    def _contains(self, z: np.ndarray) -> bool:
        return any(not piece.constraints.tightened(z) for piece in self.pieces)

    def _piece(self, z: np.ndarray) -> Piece:
        """Describe the best fits near ``z``.

        The set is thin: inequalities that bind at one best fit bind at all. Solvers
        cannot work in a sliver, so an independent choice of these become equalities.
        """
        model = self.model
        shares = self.likelihood.shares

        # The best fits allow each observed outcome as much probability as z does.
        events = model.events(z)
        nearest = model.system.nearest(events.values, shares)
        misfit = abs(nearest.probabilities - shares).max()
        slack = _SLACK + (2 * misfit if misfit < _EXACT_FIT else 0.0)
        low = np.where(shares > 0, np.maximum(nearest.probabilities - slack, 0), 0.0)
        box = Box(model, low, np.ones_like(low))

        # A coordinate that the likelihood presses against its bound stays there.
        slopes = nearest.slopes * self.likelihood.weights[:, None]
        gradient = events.gradient(slopes)
        at_lower, at_upper = self.coordinates.on_bounds(z)
        pinned = at_lower & (gradient < -PRESSING) | at_upper & (gradient > PRESSING)

        # The others can move only along the tangents of the binding inequalities.
        binding = model.system.binding(events.values, shares)
        jacobian = CutList(box, binding).jacobian(z)[:, ~pinned]
        rows, tangents = _independent_rows(jacobian, _RANK)
        if misfit >= _EXACT_FIT:  # the maximum is then sharp, and found accurately
            _, tangents = _independent_rows(jacobian, _RANK / 100)
        directions = np.eye(len(z))[:, ~pinned] @ tangents
        if self._is_isolated(z, slopes, directions):
            pinned[:] = True
        lower = np.where(pinned, z, self.coordinates.lower)
        upper = np.where(pinned, z, self.coordinates.upper)
        cuts = CutList(box, binding[rows], n_equal=len(rows))
        return Piece(with_equilibrium(cuts, model), lower, upper, z)

    def _is_isolated(
        self, z: np.ndarray, slopes: np.ndarray, directions: np.ndarray
    ) -> bool:
        """Tell whether ``z`` is isolated, if best fits leave it only in ``directions``.

        The log-likelihood is concave in the events' probabilities, so its tangent
        plane bounds it. If that plane falls in every direction, so does the fit.
        """
        if not directions.size:
            return True

        # Difference the plane's gradient, from far enough inside the bounds.
        step = _DIFFERENCE
        at_lower, at_upper = self.coordinates.on_bounds(z)
        z = z + 2 * step * (1.0 * at_lower - at_upper) * abs(directions).max(axis=1)
        changes = [
            self.model.events(z + step * direction).gradient(slopes)
            - self.model.events(z - step * direction).gradient(slopes)
            for direction in directions.T
        ]
        hessian = np.array(changes) @ directions / (2 * step)
        return bool(np.linalg.eigvalsh(hessian + hessian.T).max() / 2 < -_CURVED)


class IdentifiedSet(BestFits):
    """The parameters that allow the shares, taken as population probabilities."""

    def _find_pieces(self) -> list[Piece]:
        fit = self.fits[0]
        if fit.divergence < _EXACT_FIT**2:
            return super()._find_pieces()
        if not fit.converged:
            raise _solver_failure(fit.status)
        return []

    def _explain_emptiness(self) -> str:
        return (
            "The probabilities reject the model: no parameter allows them. The "
            f"nearest miss is a divergence of {self.fits[0].divergence:.2g}; rounded "
            "or simulated probabilities can be enough to cause one."
        )


class LikelihoodRegion(SearchedRegion):
    """The parameters whose likelihood ratio is at most a critical value."""

    def __init__(self, fit: CellFit, n_markets: float, critical: float) -> None:
        super().__init__(fit)
        least = self.fits[0].divergence
        self._limit = DevianceLimit(self.likelihood, n_markets, least, critical)

    def _find_pieces(self) -> list[Piece]:
        members = [fit.z for fit in self.fits if self._contains(fit.z)]
        constraints = with_equilibrium(self._limit, self.model)
        return [self._whole_piece(constraints, z) for z in members]

    def _contains(self, z: np.ndarray) -> bool:
        return violation(self._limit, z) <= self._limit.tol


class BoxRegion(SearchedRegion):
    """The parameters that allow some point of a box of outcome probabilities."""

    def __init__(self, fit: CellFit, low: np.ndarray, high: np.ndarray) -> None:
        super().__init__(fit)
        n_nearby = max(100, 4 * len(self.coordinates.start))
        self._box = Box(self.model, low, high, n_nearby)

    def _why_unreliable(self, z: np.ndarray, slope: np.ndarray) -> str:
        return ""

    @property
    def _is_convex(self) -> bool:
        return self.model.is_convex and self.model.game.n_players == 1

    @property
    def _has_local_optima(self) -> bool:
        depths = [end.violation for end in self._deepest if not end.status] or [0.0]
        return max(depths) - min(depths) > _SAME_DEPTH * abs(min(depths)) + _EXACT_FIT

    @cached_property
    def _deepest(self) -> list[LeastViolation]:
        """Look for members from the best fit, then from other starts."""
        best = self.fits[0].z
        near_best = partial(random_start, self.coordinates, best)
        starts = [fit.z for fit in self.fits]
        starts += [near_best(seed) for seed in self.seeds[len(self.fits) :]]
        ends = [minimize_violation(self._box, z, self.solver) for z in starts]

        # Before the set is called empty, twice as many new starts are tried.
        if all(end.violation > FEASIBLE for end in ends):
            seeds = spawn_seeds(self.seeds[0], 2 * len(self.seeds))
            starts = [near_best(seed) for seed in seeds]
            ends += [minimize_violation(self._box, z, self.solver) for z in starts]
        return ends

    def _find_pieces(self) -> list[Piece]:
        members = [end for end in self._deepest if end.violation <= FEASIBLE]
        status = self._deepest[0].status
        if not members and status:
            raise _solver_failure(status)
        pieces = [self._whole_piece(end.constraints, end.z) for end in members]
        return distinct(pieces, lambda piece: piece.start)

    def _contains(self, z: np.ndarray) -> bool:
        return self._box.contains(z)

    def _explain_emptiness(self) -> str:
        return (
            "The data reject the model: the search converged, from the best fit and "
            "other starts, and no parameter allows outcome probabilities inside their "
            "confidence region. The nearest one misses it by "
            f"{min(end.violation for end in self._deepest):.2g} in probability."
        )


def _solver_failure(status: str) -> RuntimeError:
    return RuntimeError(
        f"The solver failed while looking for a member of the confidence set ({status})"
        ", so it is not known whether the set is empty. This is no evidence against "
        "the model. Raise max_iter or try another solver."
    )


def _unit_slope(slope: np.ndarray) -> Objective:
    slope = slope / (np.linalg.norm(slope) or 1.0)
    return lambda z: (float(slope @ z), slope)


def _independent_rows(
    jacobian: np.ndarray, tol: float
) -> tuple[np.ndarray, np.ndarray]:
    """Choose clearly independent rows; also return a basis of what they leave free."""
    if not jacobian.size:
        return np.empty(0, dtype=int), np.eye(jacobian.shape[1])
    basis, triangle, order = linalg.qr(jacobian.T, pivoting=True)
    sizes = abs(np.diag(triangle))
    rank = int((sizes > max(tol * sizes[0], _FLAT_ROW)).sum())
    return order[:rank], basis[:, rank:]
