"""From a user's surveys to arrays: their functions are evaluated once, by stack."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cache, cached_property

import numpy as np
import pandas as pd

from ..._input import (
    Table,
    check_bool,
    check_number,
    check_option,
    check_size,
    list_some,
)
from .._micro import MicroDataset, MicroMoment, SurveyFunction
from .._model.factored import Axes, Factored
from .._model.markets import Stack
from .._model.micro import MicroMoments, Survey, SurveyStack
from .._model.share_model import ShareModel
from .row_order import RowOrder
from .specification import Specification

_MAX_TRIPLES = 200_000_000  # entries over consumers and both choices: 1.6 GB


def check_surveys(
    micro_data: Sequence[MicroDataset] | None,
) -> tuple[MicroDataset, ...]:
    """Check the setting ``micro_data``, as far as it can be without the table."""
    if micro_data is None:
        return ()
    surveys = _as_tuple(micro_data, MicroDataset, "micro_data")
    names = []
    for survey in surveys:
        check_number(survey.n_observations, "MicroDataset's n_observations", 2)
        check_bool(survey.second_choices, "MicroDataset's second_choices")
        if not callable(survey.sampling):
            check_option(survey.sampling, "MicroDataset's sampling", ["buyers", "all"])
        moments = _as_tuple(survey.moments, MicroMoment, "MicroDataset's moments")
        if not moments:
            raise ValueError(
                "A MicroDataset has no moments. List some, or leave it out."
            )
        for moment in moments:
            check_number(moment.value, f"The value of the micro moment {moment.name!r}")
            names.append(moment.name)
    repeated = [name for name in names if names.count(name) > 1]
    if repeated:
        raise ValueError(f"Two micro moments are called {repeated[0]!r}. Rename one.")
    return surveys


def read_surveys(
    specification: Specification, table: Table, rows: RowOrder, model: ShareModel
) -> MicroMoments | None:
    """Return the micro moments, not yet weighted; None if there are no surveys."""
    if not specification.surveys:
        return None
    if not model.n_sigma:
        raise ValueError(
            "In a plain logit model the shares alone fix a survey's statistics, so "
            "micro_data estimates nothing. Add demographics, random or nests."
        )
    columns = _Columns(specification, table, rows)
    surveys = tuple(_read_survey(s, columns, model) for s in specification.surveys)
    n_moments = sum(len(survey.names) for survey in surveys)
    return MicroMoments(surveys, root_weights=np.eye(n_moments))


@dataclass(frozen=True)
class _Columns:
    """The columns that a survey's functions may ask for, in the model's order."""

    specification: Specification
    table: Table
    rows: RowOrder

    def of_consumers(self, name: str) -> np.ndarray:
        """Return a column of agents, or one of X by market: (n_markets, I or 1)."""
        consumers = self.specification.consumers
        if consumers is not None and name in consumers.table.names:
            return _read(consumers.table, name)[self._agent_rows]
        if consumers is not None and name in consumers.pair_columns:
            raise ValueError(f"{name!r} differs between products: index the product")
        if name not in self.table.names:
            if consumers is None:
                raise ValueError(f"it reads consumer[{name!r}], but agents is None")
            consumers.table.resolve_one(name, "it")  # raises, with the nearest name

        markets = self.rows.markets
        values = _read(self.table, name)[self.rows.order]
        if (values != values[markets.starts][markets.codes]).any():
            raise ValueError(f"{name!r} differs between products: index the product")
        return values[markets.starts, None]

    def of_products(self, name: str) -> np.ndarray:
        """Return a column of X, or data by consumer and product: (n_rows, 1 or I)."""
        specification = self.specification
        consumers = specification.consumers
        if name in specification.price_terms:
            return specification.values(self.table, [name])[self.rows.order]
        if (
            name not in self.table.names
            and consumers
            and name in consumers.pair_columns
        ):
            return specification.pair_data(self.table, self.rows, name)
        column = _read(self.table, self.table.resolve_one(name, "it"))
        return column[self.rows.order, None]

    @cached_property
    def _agent_rows(self) -> np.ndarray:
        assert self.specification.agents is not None
        return self.specification.agents.rows_in(self.rows.ids)


class _Consumer:
    """What a survey's function is given for the consumer."""

    def __init__(self, read: Callable[[str], np.ndarray], stack: Stack) -> None:
        self._read = read
        self._stack = stack

    def __getitem__(self, name: str) -> Factored:
        return Factored.of(self._read(name)[self._stack.markets, None, None, :])


class _Product:
    """What it is given for a choice. ``axis`` is that of the other choice."""

    def __init__(
        self, read: Callable[[str], np.ndarray], stack: Stack, axis: int
    ) -> None:
        self._read = read
        self._stack = stack
        self._axis = axis

    def __getitem__(self, name: str) -> Factored:
        inside = self._stack.take(self._read(name))
        outside = np.full_like(inside[:, :1], "" if inside.dtype == object else 0)
        values = np.concatenate([inside, outside], axis=1)
        return Factored.of(np.expand_dims(values, self._axis))

    @property
    def is_outside(self) -> Factored:
        """Whether the choice is the outside good."""
        size = self._stack.size
        is_last = np.arange(size + 1) == size
        return Factored.of(np.expand_dims(is_last[None, :, None], self._axis))


def _read_survey(dataset: MicroDataset, columns: _Columns, model: ShareModel) -> Survey:
    """Evaluate one survey's functions in each stack of markets that it samples."""
    moments = _as_tuple(dataset.moments, MicroMoment, "MicroDataset's moments")
    is_surveyed = _surveyed_markets(dataset, columns.rows)
    of_consumers = cache(columns.of_consumers)
    of_products = cache(columns.of_products)
    stacks = {}
    for k, stack in enumerate(model.markets.stacks):
        if not is_surveyed[stack.markets].any():
            continue
        first = _Product(of_products, stack, axis=2)
        arguments = [_Consumer(of_consumers, stack), first]
        if dataset.second_choices:
            arguments.append(_Product(of_products, stack, axis=1))

        # Who is sampled, and then each statistic among them.
        sampling = Factored.of(is_surveyed[stack.markets, None, None, None])
        if callable(dataset.sampling):
            label = "MicroDataset's sampling"
            sampling *= _weights(dataset.sampling, arguments, sampling, label)
        elif dataset.sampling == "buyers":
            sampling *= ~first.is_outside
        if model.abstaining is not None and _any(sampling * first.is_outside):
            raise ValueError(
                "The weights of agents do not sum to one, so the traits of those who "
                "never buy are unknown. A survey can then sample buyers only."
            )
        stacks[k] = _read_stack(moments, arguments, sampling)
        if len(stacks) == 1:
            _check_memory(stacks[k], model, is_surveyed)
    return Survey(
        names=[moment.name for moment in moments],
        observed=np.array([moment.value for moment in moments], dtype=float),
        n_observations=dataset.n_observations,
        has_second_choices=bool(dataset.second_choices),
        stacks=stacks,
    )


def _read_stack(
    moments: Sequence[MicroMoment], arguments: Sequence[object], sampling: Factored
) -> SurveyStack:
    conditions: list[Factored | None] = []
    values = []
    for moment in moments:
        label = f"The micro moment {moment.name!r}"
        condition = None
        counted = sampling
        if moment.given is not None:
            condition = _weights(moment.given, arguments, sampling, f"{label}'s given")
            counted = sampling * condition
        conditions.append(condition)
        values.append(_evaluate(moment.function, arguments, counted, label))
    return SurveyStack(sampling, conditions, values)


def _evaluate(
    function: SurveyFunction, arguments: Sequence[object], where: Factored, label: str
) -> Factored:
    """Call a user's function, which must be finite ``where`` that is not zero."""
    try:
        with np.errstate(all="ignore"):
            values = Factored.of(function(*arguments)).astype(float)
    except (AttributeError, IndexError, KeyError, TypeError, ValueError) as error:
        expected = (
            "consumer, first, second" if len(arguments) > 2 else "consumer, product"
        )
        raise ValueError(
            f"{label} failed: {str(error).rstrip('.')}. It must be a function of "
            f"({expected}) that combines their columns into numbers."
        ) from error

    finite = {}
    for axes, factor in values.factors.items():
        is_finite = np.isfinite(factor)
        if not is_finite.all() and _any(where * ~is_finite):
            raise ValueError(
                f"{label} is not finite for some answers. The outside good has zero in "
                "every column, so a ratio or a logarithm needs a given= that leaves it "
                "out, by is_outside."
            )
        finite[axes] = np.where(is_finite, factor, 0.0)
    return Factored(finite)


def _weights(
    function: SurveyFunction, arguments: Sequence[object], where: Factored, label: str
) -> Factored:
    """Evaluate a condition or a sampling weight, which must not be negative."""
    weights = _evaluate(function, arguments, where, label)
    has_negative = any((factor < 0).any() for factor in weights.factors.values())
    if has_negative and _any(where * (weights < 0)):
        raise ValueError(f"{label} is negative for some answers, which it must not be.")
    return weights


def _any(values: Factored) -> bool:
    return bool(np.asarray(values).any())


def _surveyed_markets(dataset: MicroDataset, rows: RowOrder) -> np.ndarray:
    """Mark the markets, in the model's order, that a survey samples."""
    if dataset.markets is None:
        return np.ones(len(rows.ids), dtype=bool)
    given = dataset.markets
    listed = pd.Index([given] if np.isscalar(given) else list(given))
    positions = pd.Index(rows.ids.tolist()).get_indexer(listed)
    if not len(listed) or (positions < 0).any():
        raise ValueError(
            f"MicroDataset's markets must be some of the markets in X, such as "
            f"{list_some(rows.ids, limit=3)}; got {listed[positions < 0].tolist()}."
        )
    return np.isin(np.arange(len(rows.ids)), positions)


def _check_memory(first: SurveyStack, model: ShareModel, surveyed: np.ndarray) -> None:
    """Refuse functions that do not factor, if the first stack shows too many."""
    triple = Axes(first=True, second=True, consumer=True)
    functions = [first.sampling, *first.denominators, *first.values]
    n_arrays = sum(triple in function.factors for function in functions)
    n_pairs = int(np.sum((model.markets.sizes[surveyed] + 1) ** 2))
    check_size(
        n_arrays * n_pairs * model.weights.shape[1],
        _MAX_TRIPLES,
        "values of micro moments by consumer, first and second choice",
        "Write each function as a product of terms that involve at most two of the "
        "three, or survey fewer markets.",
    )


def _read(table: Table, name: str) -> np.ndarray:
    """Return a column as labels, as true and false, or as numbers."""
    if table.is_text(name):
        return table.labels(name).astype(object)
    values = table.column(name)
    return values == 1 if table.series(name).dtype.kind == "b" else values


def _as_tuple(given: object, kind: type, label: str) -> tuple:
    items = tuple(given) if isinstance(given, list | tuple) else (given,)
    if not all(isinstance(item, kind) for item in items):
        raise TypeError(
            f"{label} must be a list of skgames.demand.{kind.__name__}; got {given!r}."
        )
    return items
