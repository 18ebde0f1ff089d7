r"""The range of a function of the parameters over a set.

A set is known through its support function :math:`h(d) = \max d'\theta`. The
half-spaces :math:`d'\theta \le h(d)` enclose it, so the range of :math:`f` over any
polytope made of them holds the range over the set. Starting from the box of the
parameters' intervals, each round finds the extremes of :math:`f` over the polytope, by
local searches from its best vertices, and cuts there along the gradient. It
stops when no cut removes an extreme. The range is then exact for a monotone function of
a linear combination or of a ratio of two, and errs on the wide side otherwise.

Source: Kelley (1960), "The Cutting-Plane Method for Solving Convex Programs".
"""

from collections.abc import Callable, Sequence

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from scipy import optimize, spatial

from .._input import check_names

ParamFunction = Callable[[pd.Series], ArrayLike]
Scalar = Callable[[np.ndarray], float]

# These decide the range that is reported.
_STEP = 1e-5  # of a central difference, in units of a parameter's uncertainty
_N_TRIALS = 128  # random points in the box, which scale the function and seed searches
_N_PROBES = 12  # of those, and as many corners, show which parameters matter
_N_STARTS = 2  # local searches for each end, in each round
_MAX_ENUMERATED = 6  # dimensions in which a polytope's vertices are few enough to list
_MAX_ROUNDS = 20  # stopping sooner can only leave the range wider
_N_BISECTIONS = 45  # they place a pole to within 3e-14 of the box
_CUT_DEPTH = 1e-5  # a shallower cut, as a share of the box, ends the search
_INSET = 1e-12  # keeps a ratio off a denominator's bound of zero
_UNBOUNDED = 1e8  # a value this many times the typical one is taken as infinite


def on_arrays(
    function: ParamFunction, names: Sequence[str]
) -> Callable[[np.ndarray], np.ndarray]:
    """Let a user's function of named parameters take a vector, and return one."""
    index = pd.Index(names)

    def evaluate(theta: np.ndarray) -> np.ndarray:
        try:
            with np.errstate(all="ignore"):
                value = function(pd.Series(theta, index, copy=True))
        except KeyError as error:
            check_names(error.args, names, "The function", "a parameter")
            raise
        return np.asarray(value, dtype=float).ravel()

    return evaluate


def one_value(values: np.ndarray) -> float:
    """Return the only value of a user's function."""
    if len(values) != 1:
        raise ValueError(
            f"The function must return one number; got {len(values)}. Project each "
            "of them in turn."
        )
    return values[0]


def jacobian(
    function: Callable[[np.ndarray], ArrayLike], x: np.ndarray, scale: ArrayLike = 1.0
) -> np.ndarray:
    """Differentiate by central differences: (n_values, n_params)."""
    steps = _STEP * np.broadcast_to(scale, x.shape)
    columns = [
        np.subtract(function(x + shift), function(x - shift)) / (2 * step)
        for step, shift in zip(steps, np.diag(steps), strict=True)
    ]
    return np.atleast_2d(np.transpose(columns))


def function_range(
    function: Scalar,
    box: np.ndarray,
    project: Callable[[np.ndarray], tuple[float, float]],
) -> tuple[float, float]:
    """Return the range over a set, given its ``box`` (n_params, 2) and projections.

    It is the whole line if the set is unbounded in a parameter that matters.
    """
    # To probe the function, put an infinite end one unit from the other end.
    other_end = np.nan_to_num(box[:, ::-1], posinf=0, neginf=0)
    low, high = np.where(np.isfinite(box), box, other_end + np.sign(box)).T

    # Keep only the parameters that the function depends on.
    trials = np.random.default_rng(0).uniform(size=(_N_TRIALS, len(box)))
    probes = np.vstack([trials[:_N_PROBES], trials[:_N_PROBES].round()])
    used = _matters(function, low + probes.clip(_INSET, 1 - _INSET) * (high - low))
    if not used.any():
        constant = float(function((low + high) / 2))
        return constant, constant
    if np.isinf(box[used]).any():
        return -np.inf, np.inf

    # Rescale their box to the unit box, with coordinates x.
    width = (high - low)[used]

    def in_box(x: np.ndarray) -> float:
        theta = (low + high) / 2
        theta[used] = low[used] + width * np.clip(x, _INSET, 1 - _INSET)
        value = function(theta)
        if np.isnan(value):
            raise ValueError(
                "The function is undefined (NaN) for some parameters within the set's "
                "intervals. Restrict it to where it exists, as with numpy.maximum."
            )
        return value

    def support(normal: np.ndarray) -> np.ndarray:
        direction = np.zeros(len(box))
        direction[used] = normal / width
        return np.subtract(project(direction), direction[used] @ low[used])

    return _cutting_planes(in_box, trials[:, used], support)


def _matters(function: Scalar, points: np.ndarray) -> np.ndarray:
    """Mark the parameters that change the function between some of these points."""
    matters = np.zeros(points.shape[1], dtype=bool)
    for point, other in zip(points, np.roll(points, 1, axis=0), strict=True):
        value = function(point)
        for k in range(len(point)):
            moved = point.copy()
            moved[k] = other[k]
            matters[k] |= function(moved) != value
    return matters


def _cutting_planes(
    function: Scalar, trials: np.ndarray, support: Callable[[np.ndarray], np.ndarray]
) -> tuple[float, float]:
    """Return the range of ``function`` over a set within the unit box.

    ``support(normal)`` gives the least and the greatest ``normal @ x`` in the set.
    """
    # Searches run on a bounded, increasing transform, which a pole cannot upset.
    values = np.array([function(x) for x in trials])
    centre = np.median(values)
    spread = np.median(abs(values - centre)) or abs(centre) or 1.0

    def squashed(x: np.ndarray) -> float:
        return np.arctan((function(x) - centre) / spread)

    def reciprocal(x: np.ndarray) -> float:
        return 1 / (function(x) - centre)

    # The polytope starts as the unit box: limits[:, 0] <= normals @ x <= limits[:, 1].
    normals = np.eye(trials.shape[1])
    limits = np.tile([0.0, 1.0], (trials.shape[1], 1))
    for _ in range(_MAX_ROUNDS):
        # Find the function's extremes over the polytope.
        polytope = optimize.LinearConstraint(normals, limits[:, 0], limits[:, 1])
        ranked = np.array(sorted(_candidates(polytope, trials), key=function))
        lowest = _extreme(squashed, -1, ranked[:_N_STARTS], polytope)
        highest = _extreme(squashed, 1, ranked[-_N_STARTS:], polytope)

        # Cut at both; or at a pole between them, where the reciprocal is smooth.
        pole = _find_pole(
            lambda x: function(x) - centre, lowest, highest, _UNBOUNDED * spread
        )
        if pole is None:
            ends = np.array([function(lowest), function(highest)])
            cuts = [(x, _gradient(squashed, x)) for x in (lowest, highest)]
        else:
            ends = np.array([-np.inf, np.inf])
            cuts = [(pole, _gradient(reciprocal, pole))]

        # Each cut is the slab that holds the set, along the gradient.
        removed = False
        for x, gradient in cuts:
            if gradient.any() and np.isfinite(gradient).all():
                normal = gradient / np.linalg.norm(gradient)
                lower, upper = support(normal)
                normals = np.vstack([normals, normal])
                limits = np.vstack([limits, [lower, upper]])
                removed |= not lower - _CUT_DEPTH < normal @ x < upper + _CUT_DEPTH
        if not removed:
            break

    unbounded = abs(ends - centre) > _UNBOUNDED * spread
    lower, upper = np.where(unbounded, np.copysign(np.inf, ends - centre), ends)
    return float(lower), float(upper)


def _candidates(polytope: optimize.LinearConstraint, trials: np.ndarray) -> np.ndarray:
    """Return where to start: the trials inside the polytope, and its vertices.

    In many dimensions, the corners of the box nearest to the trials stand in for them.
    """
    inside = [x for x in trials if np.min(polytope.residual(x)) >= 0]
    dimension = trials.shape[1]

    # Qhull needs a point inside: take the centre of the largest inscribed ball.
    normals = np.vstack([polytope.A, -polytope.A])
    limits = np.append(polytope.ub, -polytope.lb) + _CUT_DEPTH / 2  # a set may be flat
    ball = optimize.linprog(
        -np.eye(dimension + 1)[-1],
        np.column_stack([normals, np.ones(len(limits))]),
        limits,
    )
    if not (ball.success and 2 <= dimension <= _MAX_ENUMERATED):
        return np.vstack([*inside, np.unique(trials.round(), axis=0)])
    halfspaces = np.column_stack([normals, -limits])
    hull = spatial.HalfspaceIntersection(halfspaces, ball.x[:-1], qhull_options="QJ")
    return np.vstack([*inside, hull.intersections])


def _gradient(function: Scalar, x: np.ndarray) -> np.ndarray:
    """Differentiate just inside the unit box, beyond which the function is flat."""
    return jacobian(function, np.clip(x, 2 * _STEP, 1 - 2 * _STEP))[0]


def _extreme(
    function: Scalar, sign: int, starts: np.ndarray, polytope: optimize.LinearConstraint
) -> np.ndarray:
    """Return the point of the polytope where ``sign * function`` is greatest.

    If no search ends inside it, the best of the starts stands in, which lies further.
    """
    ends = [
        optimize.minimize(
            lambda x: -sign * function(x),
            start,
            method="SLSQP",
            jac=lambda x: -sign * _gradient(function, x),
            constraints=polytope,
            tol=_CUT_DEPTH**2,
        ).x
        for start in starts
    ]
    inside = [x for x in [*ends, *starts] if np.min(polytope.residual(x)) > -_CUT_DEPTH]
    return max(inside or starts, key=lambda x: sign * function(x))


def _find_pole(
    function: Scalar, low: np.ndarray, high: np.ndarray, far: float
) -> np.ndarray | None:
    """Bisect between two points; return where the sign changes by way of infinity."""
    if not function(low) < 0 < function(high):
        return None
    for _ in range(_N_BISECTIONS):
        middle = (low + high) / 2
        if function(middle) < 0:
            low = middle
        else:
            high = middle
    return middle if function(high) - function(low) > far else None
