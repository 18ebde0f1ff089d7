"""Functions of a consumer and of the choices, held as products of small arrays.

A survey's statistic is the mean of a user's function, such as ``income * price``. Over
all consumers, first and second choices its values would fill an array of J^2 I numbers
in each market. But most such functions are products of factors that each vary with one
or two of the three, and a sum of those is a product of matrices.

So the user's function is given columns of the type ``Factored``. Multiplying or
dividing them keeps the factors apart, and any other operation expands its operands only
as far as broadcasting requires.
"""

from collections.abc import Callable
from functools import reduce
from typing import Any, NamedTuple, Self

import numpy as np
from numpy.lib.mixins import NDArrayOperatorsMixin
from numpy.typing import ArrayLike, DTypeLike

_ELEMENTWISE = (
    np.clip,
    np.digitize,
    np.interp,
    np.isclose,
    np.isin,
    np.nan_to_num,
    np.ones_like,
    np.round,
    np.select,
    np.where,
    np.zeros_like,
)


class Axes(NamedTuple):
    """What a factor varies with, apart from the market."""

    first: bool = False
    second: bool = False
    consumer: bool = False


class Factored(NDArrayOperatorsMixin):
    """An array over (market, first choice, second choice, consumer), as a product."""

    # Equality is by element, as for an array. Caches tell these apart by identity.
    __hash__ = object.__hash__

    def __init__(self, factors: dict[Axes, np.ndarray]) -> None:
        self.factors = factors

    @classmethod
    def of(cls, values: "ArrayLike | Self") -> Self:
        """Wrap a number, or an array with the four axes."""
        if isinstance(values, cls):
            return values
        array = np.asarray(values)
        if array.ndim == 0:
            array = array.reshape(1, 1, 1, 1)
        if array.ndim != 4:
            raise ValueError(
                "it must combine columns element by element, but made an array of "
                f"shape {array.shape}"
            )
        return cls({Axes(*(length > 1 for length in array.shape[1:])): array})

    @property
    def has_zero_factor(self) -> bool:
        """Whether one factor is zero throughout, so that the product is."""
        return not all(factor.any() for factor in self.factors.values())

    def part(self, *axes: Axes) -> np.ndarray | None:
        """Return the product of the factors with these axes; None if there is none."""
        factors = [self.factors[key] for key in axes if key in self.factors]
        return reduce(np.multiply, factors) if factors else None

    def astype(self, dtype: DTypeLike) -> "Factored":
        """Convert the values, as NumPy's method does."""
        if np.dtype(dtype).kind != "f" and not self._is_boolean:
            return Factored.of(np.asarray(self).astype(dtype))  # this may round
        factors = self.factors.items()
        return Factored({key: f.astype(dtype, copy=False) for key, f in factors})

    def isin(self, values: ArrayLike) -> "Factored":
        """Tell which values are among ``values``, as pandas' method does."""
        return Factored.of(np.isin(np.asarray(self), np.asarray(values, dtype=object)))

    def __array__(
        self, dtype: DTypeLike | None = None, copy: bool | None = None
    ) -> np.ndarray:
        smallest_first = sorted(self.factors.values(), key=np.size)
        return np.asarray(reduce(np.multiply, smallest_first), dtype=dtype, copy=copy)

    def __array_ufunc__(
        self, ufunc: np.ufunc, method: str, *inputs: Any, **options: Any
    ) -> "Factored":
        if method != "__call__":
            raise ValueError("it must work element by element, with no sum or mean")
        options.pop("out", None)  # so that ``a *= b`` never changes a column
        operands = [Factored.of(operand) for operand in inputs]
        are_boolean = all(operand._is_boolean for operand in operands)
        is_conjunction = ufunc in (np.bitwise_and, np.logical_and) and are_boolean
        if ufunc is np.multiply or is_conjunction:
            return operands[0]._times(operands[1])
        if ufunc is np.divide:
            inverse = {key: 1 / f for key, f in operands[1].factors.items()}
            return operands[0]._times(Factored(inverse))
        return Factored.of(ufunc(*map(np.asarray, operands), **options))

    def __array_function__(
        self, function: Callable, types: object, arguments: tuple, options: dict
    ) -> "Factored":
        # A mean or a rank would be over whichever markets happen to share a stack.
        if function not in _ELEMENTWISE:
            raise ValueError(f"numpy.{function.__name__} is not element by element")
        return Factored.of(function(*_expanded(arguments), **options))

    def __bool__(self) -> bool:
        raise ValueError(
            "a column is neither true nor false. Write & for 'and', | for 'or', ~ for "
            "'not', and numpy.where for 'if'"
        )

    @property
    def _is_boolean(self) -> bool:
        return all(factor.dtype == bool for factor in self.factors.values())

    def _times(self, other: "Factored") -> "Factored":
        factors = dict(self.factors)
        for key, factor in other.factors.items():
            factors[key] = factors[key] * factor if key in factors else factor
        return Factored(factors)


def _expanded(arguments: Any) -> Any:
    """Turn each ``Factored`` into an array, within lists too."""
    if isinstance(arguments, list | tuple):
        return [_expanded(argument) for argument in arguments]
    return np.asarray(arguments) if isinstance(arguments, Factored) else arguments
