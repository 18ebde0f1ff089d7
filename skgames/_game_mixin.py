"""A game as a scikit-learn classifier, with one output for each player."""

from collections.abc import Sequence
from typing import Protocol

import numpy as np
from numpy.typing import ArrayLike
from sklearn.base import ClassifierMixin
from sklearn.utils import Tags

from ._input import Actions, Table, TableLike, check_weights, read_features, read_target
from ._threads import one_thread


class FittedGame(Protocol):
    """What a fitted game must answer in order to predict."""

    @property
    def actions(self) -> Actions:
        """The players and the labels of their actions."""

    def action_probabilities(self, table: Table) -> np.ndarray:
        """Return an array of shape (n_players, n_rows, n_actions)."""

    def log_probabilities(self, table: Table, taken: np.ndarray) -> np.ndarray:
        """Return each row's log-probability of the codes (n_rows, n_players)."""


class GameMixin(ClassifierMixin):
    """``predict``, ``predict_proba`` and ``score`` of the entry and dynamic games."""

    actions: Sequence[object] | None
    _fitted: FittedGame

    def predict_proba(self, X: TableLike) -> np.ndarray | list[np.ndarray]:
        """Return each player's action probabilities, at ``params_``.

        Parameters
        ----------
        X : DataFrame or array-like of shape (n_rows, n_features)
            With the columns that ``fit`` saw.

        Returns
        -------
        ndarray or list of ndarray
            For several players with two actions, the probabilities of being in the
            market, of shape (n_rows, n_players). For one player, those of each
            action, of shape (n_rows, n_actions); for several with more actions, a
            list of such arrays. Actions come in the order of ``classes_``.
        """
        probabilities = self._by_player(X)
        n_players, _, n_actions = probabilities.shape
        if n_players > 1 and n_actions == 2:
            return probabilities[..., 1].T
        by_class = probabilities[..., self._fitted.actions.class_order]
        return by_class[0] if n_players == 1 else list(by_class)

    def predict(self, X: TableLike) -> np.ndarray:
        """Return each player's most probable action.

        Parameters
        ----------
        X : DataFrame or array-like of shape (n_rows, n_features)
            With the columns that ``fit`` saw.

        Returns
        -------
        ndarray of shape (n_rows, n_players) or (n_rows,)
            The actions, shaped and labelled as ``y`` was.
        """
        likeliest = self._by_player(X).argmax(axis=2)
        return self._fitted.actions.decode(likeliest.T)

    @one_thread()
    def score(
        self, X: TableLike, y: TableLike, sample_weight: ArrayLike | None = None
    ) -> float:
        """Return the mean log-probability of the actions taken in a row.

        Parameters
        ----------
        X : DataFrame or array-like of shape (n_rows, n_features)
            With the columns that ``fit`` saw.
        y : DataFrame or array-like of shape (n_rows, n_players) or (n_rows,)
            The actions taken.
        sample_weight : array-like of shape (n_rows,), default=None
            The weights of the rows in the mean.

        Returns
        -------
        float
            The mean log-likelihood; higher is better.
        """
        table = read_features(self, X, reset=False)
        taken = self._read_taken(table, read_target(self, y, table))
        rows = self._fitted.log_probabilities(table, taken)
        return float(np.average(rows, weights=check_weights(sample_weight, table)))

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.target_tags.multi_output = True
        tags.classifier_tags.multi_label = True
        tags.classifier_tags.multi_class = self.actions is not None
        return tags

    def _read_taken(self, table: Table, target: Table) -> np.ndarray:
        """Return the codes of the actions to score, (n_rows, n_players)."""
        return self._fitted.actions.encode(target)

    def _target_facts(self) -> dict[str, object]:
        return {"Staying out": str(self._fitted.actions.labels[0])}

    @one_thread()
    def _by_player(self, X: TableLike) -> np.ndarray:
        table = read_features(self, X, reset=False)
        return self._fitted.action_probabilities(table)
