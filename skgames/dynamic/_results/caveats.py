"""The reasons to doubt an estimate, each with its remedy."""

from collections.abc import Iterator
from itertools import compress

import numpy as np
from sklearn.exceptions import ConvergenceWarning

from ..._input import list_some
from ..._numerics.groups import sum_by
from ..._numerics.rank import collinear
from ..._warn import Caveat
from ...exceptions import (
    AmbiguousInputWarning,
    ApproximationWarning,
    RejectedModelWarning,
    ThinCellsWarning,
    UndeterminedParameterWarning,
    WeakIdentificationWarning,
)
from ...inference._wald import few_clusters
from .._data.own_states import has_many_impossible
from .._data.specification import DISCOUNT
from .._data.transition import reordered_categories
from .._estimation.mapping import take_steps
from .._estimation.pseudo_likelihood import type_shares
from .._estimation.searches import NEARLY_FIXED
from .._inference.approximation import unresolved_terms
from .._inference.exogeneity import moved_by_actions, moved_by_permanent
from .._model.states import OwnStates
from .advice import about_the_settings
from .fitted import Fitted

# Each of these decides a warning, and changes no estimate.
_THIN = 10  # rows in a state, under which its frequencies are noise
_MANY_THIN = 0.1  # the share of the rows in such states
_BETTER_FIT = 2.0  # a gain in pseudo-log-likelihood that matters
_LARGE_ERROR = 0.5  # of interpolation, in standard errors: coverage falls to 0.92
_LARGE_STEP = 1.0  # in standard errors, from a K-step estimate to the next
_SMALL_SHARE = 0.02  # of a market type that has collapsed
_CLEAR_SHARE = 3.0  # standard errors between a type's share and zero
_MANY_EXPECTED = 10.0  # choices of an action that is never taken


def of_fit(fitted: Fitted) -> Iterator[Caveat]:
    """Yield a warning for each reason to doubt the estimate."""
    yield from _about_the_search(fitted)
    yield from _about_the_sample(fitted)
    yield from _about_the_states(fitted)
    yield from about_the_settings(fitted)
    if fitted.solution.converged and not fitted.unidentified.any():
        yield from _about_the_types(fitted)
        yield from _about_the_nodes(fitted)
        yield from _about_the_first_stage(fitted)


def idle_settings(fitted: Fitted) -> dict[str, str]:
    """Say why each setting that was given, but did nothing, is idle."""
    settings = fitted.specification
    reasons = {}
    if settings.n_nodes is not None and not fitted.space.grid.axes:
        reasons["n_nodes"] = "where no variable is interpolated"
    if settings.n_bins not in ("auto", None) and not fitted.space.grid.names:
        reasons["n_bins"] = "without exogenous variables"
    return reasons


def _about_the_search(fitted: Fitted) -> Iterator[Caveat]:
    solution = fitted.solution
    if solution.converged and any(
        end.residual < NEARLY_FIXED and end.objective > solution.objective + _BETTER_FIT
        for end in fitted.searches.ends
    ):
        yield (
            "A search that did not converge came close to a fixed point of higher "
            "pseudo-likelihood (see starts_), so this may be the wrong one. Raise "
            "n_starts or max_iter.",
            ConvergenceWarning,
        )
    if fitted.unidentified.any():
        names = np.array(fitted.names)[fitted.unidentified].tolist()
        cause = "their terms are collinear, or predict some choices perfectly"
        remedy = "Drop a term, or set it in fixed_params"
        if fitted.game.free_discount and DISCOUNT in names:
            cause = (
                "the discount factor is not identified, since other payoffs give the "
                "same choices at any value of it"
            )
            remedy = (
                "Give discount a number, or add a variable that moves the state and "
                "not the payoff"
            )
        elif set(names) & set(fitted.space.share_names):
            cause = "a type is empty, or like another"
            remedy = "Lower n_types"
        yield (
            f"The data do not determine {list_some(names)}: {cause}. Their values are "
            f"arbitrary and their standard errors infinite. {remedy}.",
            UndeterminedParameterWarning,
        )


def _about_the_sample(fitted: Fitted) -> Iterator[Caveat]:
    sample = fitted.sample
    panel = sample.panel
    if sample.moves is not None and sample.moves.stuck.any():
        states = fitted.space.grid.moving.to_frame()[sample.moves.stuck].to_dict(
            "records"
        )
        yield (
            "No next period is observed after the exogenous states "
            f"{list_some(states, limit=3)}, so they are taken to last for ever. "
            "Lower n_bins or give transition; if one of these columns is the "
            "date, name it in time.",
            ThinCellsWarning,
        )
    if panel.n_clusters < len(panel):
        yield from few_clusters(
            panel.n_clusters,
            "If a market's periods are independent given the state, cluster on a "
            "column of row numbers.",
        )
    method = fitted.method
    visits = sample.visits
    thin = visits[visits < _THIN].sum() / visits.sum()
    from_frequencies = method.stops_early and fitted.searches.inits == ["frequency"]
    if from_frequencies and thin > _MANY_THIN:
        yield (
            f"{thin:.0%} of the rows are in states seen fewer than ten times, so "
            "the frequencies are noisy and this estimate is biased. Iterate to "
            "convergence, or give a smoother init.",
            ThinCellsWarning,
        )


def _about_the_states(fitted: Fitted) -> Iterator[Caveat]:
    space, game, sample = fitted.problem
    columns = fitted.specification.payoff.misplaced
    if columns:
        yield (
            f"The columns {list_some(columns)} look like one for each player, but all "
            "of them enter every player's payoff. Say whose they are in covariates, as "
            f"in covariates={{{space.firms[0]!r}: [{columns[0]!r}], ...}}.",
            RejectedModelWarning,
        )
    yield from _about_the_grid(fitted)
    if not game.dynamic:
        return

    # The fitted probabilities at each point, averaged over the types.
    chances = game.shocks.probabilities(sample.at_points(fitted.solution.index))
    chances = chances.reshape(len(chances), game.n_types, -1, chances.shape[2])
    types = sample.at_points(fitted.policy.joint_types)
    chances = np.einsum("itpa,tp->ipa", chances, types / types.sum(axis=0))

    by_permanent = moved_by_permanent(space, sample)
    by_actions = moved_by_actions(space, sample, chances)
    names = [name for name in by_actions if name not in by_permanent]
    if names:
        yield (
            f"The next value of {list_some(names)} depends on the actions, but it is "
            "modelled as exogenous, so the players ignore that effect and the "
            "estimates are biased. Name a state that actions move in own_states.",
            RejectedModelWarning,
        )
    if by_permanent:
        yield (
            f"How {list_some(by_permanent)} moves depends on the permanent variables "
            "in a way that the estimated transition leaves out, which biases the "
            "estimates. Fit groups of similar markets apart, cut the permanent "
            "variables into a few large classes, or take logarithms.",
            RejectedModelWarning,
        )
    if not game.states.lagged:
        yield from _about_the_own_states(fitted, chances)


def _about_the_grid(fitted: Fitted) -> Iterator[Caveat]:
    grid = fitted.space.grid
    moves = fitted.sample.moves
    binned = [b.name for b in grid.moving.binnings if b.edges is not None]
    if binned and fitted.specification.n_bins == "auto":
        yield (
            f"{list_some(binned)} is cut into bins to match the array in transition, "
            "which biases the estimates. To interpolate it, pass a DataFrame whose "
            "index holds the states, or no transition. To accept bins, set n_bins.",
            ApproximationWarning,
        )
    given = fitted.specification.transition
    if given is not None:
        table = fitted.sample.panel.exogenous
        for name, levels in reordered_categories(given, table, grid.moving).items():
            yield (
                f"The array in transition takes {name!r} in sorted order, "
                f"{list_some(levels)}, and not in that of its categories. Pass a "
                "DataFrame whose index and columns hold the states.",
                AmbiguousInputWarning,
            )
    # Where the fit itself finds undetermined parameters, it has said so already.
    if moves is not None and len(grid.axes) > 1 and not fitted.unidentified.any():
        values = moves.rows.values
        flat = collinear(values - values.mean(axis=0))
        if flat.any():
            names = [axis.name for axis in compress(grid.axes, flat)]
            yield (
                f"The variables {list_some(names)} are collinear, so their "
                "coefficients are arbitrary. Drop one.",
                UndeterminedParameterWarning,
            )


def _about_the_own_states(fitted: Fitted, chances: np.ndarray) -> Iterator[Caveat]:
    space, _, sample = fitted.problem
    panel = sample.panel
    assert isinstance(space.states, OwnStates)
    is_given = fitted.specification.own_laws is not None
    _, laws = space.laws
    law = laws[sample.location.nearest]
    for firm, name in enumerate(space.own_names):
        own = panel.own[:, firm]
        taken = panel.taken[:, firm]
        matrices = space.states.transitions[firm]
        if is_given and has_many_impossible(matrices, law, panel, firm):
            yield (
                f"own_transition gives no chance to many observed moves of {name!r}. "
                f"It needs a matrix for each action in the order {list(space.labels)}, "
                "with this period's state in the rows.",
                RejectedModelWarning,
            )
        expected = sum_by(own, chances[firm, sample.choices.state[:, 0]], own.max() + 1)
        expected[own, taken] = 0.0
        never = np.argwhere(expected > _MANY_EXPECTED)
        if never.size:
            state, action = never[0]
            yield (
                f"{space.firms[firm]!r} never takes the action "
                f"{space.labels[action]!r} when {name!r} is {state}, where the model "
                f"expects it {expected[state, action]:.0f} times. If it is infeasible "
                "there, give own_transition with that row zero.",
                RejectedModelWarning,
            )


def _about_the_types(fitted: Fitted) -> Iterator[Caveat]:
    n_later = fitted.game.n_types - 1
    if not n_later:
        return
    shares = type_shares(fitted.solution.theta, n_later + 1)
    covariance = fitted.covariance[-n_later:, -n_later:]
    errors = np.sqrt(np.append(covariance.sum(), np.diag(covariance)))
    weak = np.flatnonzero(~(shares > _CLEAR_SHARE * errors))
    remedy = "Do not rely on the intervals. Lower n_types, or use a longer panel."
    if shares.min() < _SMALL_SHARE:
        yield (
            f"Market type {shares.argmin()} has collapsed to a share of "
            f"{shares.min():.2g}, so this is in effect a model with fewer types. "
            + remedy,
            WeakIdentificationWarning,
        )
    elif weak.size:
        yield (
            f"The market types are weakly identified: the share of type {weak[0]} is "
            f"{shares[weak[0]]:.2f}, with a standard error of {errors[weak[0]]:.2f}. "
            + remedy,
            WeakIdentificationWarning,
        )


def _about_the_nodes(fitted: Fitted) -> Iterator[Caveat]:
    terms = unresolved_terms(fitted.specification, fitted.problem)
    if terms:
        yield (
            f"The payoff term {list_some(terms)} jumps or bends too sharply for "
            "interpolation. That biases the estimates, and approximation_error_ may "
            "not show it. Make a step a column of X; for a curve, raise n_nodes.",
            ApproximationWarning,
        )
        return
    errors = fitted.params_error
    if not errors.any():
        return
    count = len(fitted.space.grid.axes[0])
    remedy = (
        f"Raise n_nodes above {count} until the estimates settle. Take the logarithm "
        "of a skewed variable."
    )
    ratios = np.abs(errors) / np.sqrt(np.diag(fitted.covariance))
    if np.isnan(errors).any():
        yield (
            "The error of interpolation is unknown, since the estimate could not be "
            f"made again on fewer nodes. {remedy}",
            ApproximationWarning,
        )
    elif ratios.max() > _LARGE_ERROR:
        yield (
            "The error of interpolation is not small: in "
            f"{fitted.names[ratios.argmax()]!r} it is about {ratios.max():.1f} "
            f"standard errors (see approximation_error_). {remedy}",
            ApproximationWarning,
        )


def _about_the_first_stage(fitted: Fitted) -> Iterator[Caveat]:
    """On nodes or own states, neither logit nor frequencies are a sure first stage."""
    space, game, sample = fitted.problem
    solution = fitted.solution
    if not (fitted.method.stops_early and space.is_fine):
        return
    start = game.shocks.probabilities(solution.index)
    step = take_steps(game, sample, start, 1, 1.0).theta - solution.theta
    ratios = np.abs(step) / np.sqrt(np.diag(fitted.covariance))
    if ratios.max() > _LARGE_STEP:
        yield (
            f"One more step would move {fitted.names[ratios.argmax()]!r} by "
            f"{ratios.max():.1f} standard errors, so the first stage is poor and this "
            "estimate biased. Iterate to convergence, or give a better init.",
            ApproximationWarning,
        )
