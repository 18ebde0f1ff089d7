"""First estimates of the choice probabilities, from which the searches start."""

import warnings
from dataclasses import dataclass
from typing import TypeAlias

import numpy as np
from numpy.typing import ArrayLike
from sklearn.base import BaseEstimator, clone
from statsmodels.genmod.families import Binomial
from statsmodels.genmod.generalized_linear_model import GLM
from statsmodels.tools.sm_exceptions import ModelWarning

from ..._numerics.shocks import Logit, complete
from .._data.grid import as_matrix
from .._data.sample import Sample
from .._data.state_space import StateSpace

Init: TypeAlias = str | BaseEstimator | ArrayLike

# These change only the starts, and so the K-step estimates and which fixed point is
# reached.
_PRIOR_COUNT = 0.5  # added to each pooled count, so that no share is zero
_LEAST_NOISE = 0.1  # the standard deviation of a random start's log-odds, at least
_MOST_NOISE = 2.0  # and at most
_MAX_LOGIT_STEPS = 25  # a separated logit would never stop


def make_start(init: Init, space: StateSpace, sample: Sample, seed: int) -> np.ndarray:
    """Return the probabilities that a name, a classifier or a table stands for."""
    if hasattr(init, "fit"):
        start = classify(init, space, sample)
    elif not isinstance(init, str):
        return space.unlabel(init, "init")
    elif init == "frequency":
        start = frequencies(space, sample, smoothing=float(space.n_types > 1))
    elif init == "logit":
        start = PooledLogit.fit(space, sample).probabilities
    else:
        start = random_start(space, sample, np.random.default_rng(seed))
    if space.n_types == 1:
        return start
    index = Logit().invert(start)  # types start from less to more active
    shifted = [index + shift for shift in np.linspace(-1, 1, space.n_types)]
    return Logit().probabilities(np.concatenate(shifted, axis=1))


def frequencies(
    space: StateSpace, sample: Sample, smoothing: float = 0.0
) -> np.ndarray:
    """Return the share of each action in each state.

    A state never seen takes the player's shares over all those in which its own state
    is the same. ``smoothing`` adds that many such observations to every state.
    """
    counts = sample.state_counts
    prior = np.empty(sample.shape)
    for player, own in enumerate(np.tile(space.states.own, len(space.grid))):
        by_action = [np.bincount(own, taken) for taken in counts[player].T]
        pooled = np.transpose(by_action) + _PRIOR_COUNT
        prior[player] = (pooled / pooled.sum(axis=1, keepdims=True))[own]
    visits = counts.sum(axis=2, keepdims=True)
    weight = np.where(visits > 0, smoothing, 1.0)
    return complete(((counts + weight * prior) / (visits + weight))[..., 1:])


def random_start(
    space: StateSpace, sample: Sample, rng: np.random.Generator
) -> np.ndarray:
    """Perturb the smoothed frequencies, by anything from a little to a lot."""
    index = Logit().invert(frequencies(space, sample, smoothing=1.0))
    spread = np.exp(rng.uniform(np.log(_LEAST_NOISE), np.log(_MOST_NOISE)))
    return Logit().probabilities(index + spread * rng.normal(size=index.shape))


def classify(
    classifier: BaseEstimator, space: StateSpace, sample: Sample
) -> np.ndarray:
    """Fit a copy of a classifier for each player, on the states as numbers."""
    if not hasattr(classifier, "predict_proba"):
        raise ValueError(f"A classifier in init needs predict_proba: {classifier!r}.")
    features = _exogenous(space)
    if space.states.dynamic:
        features = np.hstack([features, *_own(space, space.states.digits)])
    probabilities = np.zeros(sample.shape)
    for counts, out in zip(sample.state_counts, probabilities, strict=True):
        # Rebuilt from the counts, so that the order of the rows does not matter.
        choices = np.arange(counts.size).repeat(counts.ravel().astype(int))
        state, action = np.divmod(
            np.random.default_rng(0).permutation(choices), counts.shape[1]
        )
        if len(action) == 0:  # a firm that is never present
            out[:, 0] = 1.0
        elif np.ptp(action) == 0:
            out[:, action[0]] = 1.0
        else:
            fitted = clone(classifier).fit(features[state], action)
            out[:, fitted.classes_] = fitted.predict_proba(features)
    return complete(probabilities[..., 1:])


@dataclass(frozen=True)
class PooledLogit:
    """A logit on the player, the exogenous state, the own state and the rivals'.

    Each action is compared with action 0 in a binary logit of its own, which is
    consistent for the multinomial logit (Begg and Gray, 1984).
    """

    regressors: np.ndarray  # (n_players, n_states, n_regressors)
    index: np.ndarray

    @classmethod
    def fit(cls, space: StateSpace, sample: Sample) -> "PooledLogit":
        """Fit to the sample's counts."""
        n_players, n_states, n_actions = sample.shape
        regressors = _logit_regressors(space)
        index = np.empty((n_players, n_states, n_actions - 1))
        for action in range(1, n_actions):
            outcomes = sample.state_counts[..., [action, 0]]
            seen = outcomes.any(axis=2)
            with warnings.catch_warnings(), np.errstate(all="ignore"):
                # Separation only makes this a poor start; the fit itself reports it.
                warnings.simplefilter("ignore", ModelWarning)
                model = GLM(outcomes[seen], regressors[seen], family=Binomial())
                coefficients = model.fit(maxiter=_MAX_LOGIT_STEPS).params
            index[..., action - 1] = regressors @ coefficients
        return cls(regressors, index)

    @property
    def probabilities(self) -> np.ndarray:
        """The fitted probabilities."""
        return Logit().probabilities(self.index)

    def influence(self, sample: Sample, weights: np.ndarray) -> np.ndarray:
        """Return each choice's effect on weighted sums of the probabilities.

        ``weights`` is (n_players, n_states, n_actions - 1, n_sums), for actions 1 and
        up. The result has an entry for every action.
        """
        on_index = Logit().slopes(self.index)[:, :, 1:].mT @ weights
        flat = self.regressors.reshape(-1, self.regressors.shape[2])
        effects = np.zeros((*sample.shape, weights.shape[-1]))
        for action in range(1, sample.shape[2]):
            # A choice moves the coefficients by (R' W R)^-1 r (chosen - p), for the
            # regressors R and the binomial variances W.
            pair = Logit().probabilities(self.index[..., [action - 1]])
            trials = sample.state_counts[..., [0, action]].sum(axis=2)
            variance = trials * pair.prod(axis=2)
            inverse = np.linalg.pinv(flat.T @ (variance.reshape(-1, 1) * flat))
            wanted = flat.T @ on_index[:, :, action - 1].reshape(len(flat), -1)
            lever = self.regressors @ (inverse @ wanted)
            effects[:, :, action] += lever * pair[..., :1]
            effects[:, :, 0] -= lever * pair[..., 1:]
        return effects


def _logit_regressors(space: StateSpace) -> np.ndarray:
    """Return the regressors of the pooled logit: (n_players, n_states, -1)."""
    n_players, n_states, _ = space.shape
    exogenous = _exogenous(space)
    spread = np.ptp(exogenous, axis=0)
    scaled = (exogenous - exogenous.mean(axis=0)) / np.where(spread > 0, spread, 1)
    parts = [np.eye(n_players)[:, None], scaled[None]]
    if space.states.dynamic:
        parts.append(_own(space, space.states.own))
        if space.states.n_firms > 1:
            rivals = np.tile(space.states.n_rivals_before(), len(space.grid))
            parts.append(rivals[..., None])
    full = [np.broadcast_to(p, (n_players, n_states, p.shape[2])) for p in parts]
    return np.concatenate(full, axis=2)


def _exogenous(space: StateSpace) -> np.ndarray:
    """Return the exogenous variables in each state."""
    return as_matrix(space.grid.cells).repeat(space.states.size, axis=0)


def _own(space: StateSpace, digits: np.ndarray) -> np.ndarray:
    """Return digits of the state as regressors: (n_digits, n_states, -1)."""
    digits = np.tile(digits, len(space.grid))
    if space.states.lagged and space.states.local:
        return np.eye(len(space.labels))[digits][..., 1:]
    return (digits / np.maximum(digits.max(axis=1, keepdims=True), 1))[..., None]


def describe_start(init: Init) -> str:
    """Name an entry of ``init``; a table of probabilities is "given"."""
    if hasattr(init, "fit"):
        return type(init).__name__
    return init if isinstance(init, str) else "given"
