"""The columns that reveal the latent type."""

from collections.abc import Sequence

import numpy as np

from ..._input import Cells, Table
from .._model.proxy import CategoricalEmission, PoissonEmission, association
from .._model.type_mixture import Proxy
from .specification import Specification

_INSTRUMENT_BINS = 5  # of a continuous measurement, unless there are more types
_MAX_LEVELS = 50  # each level adds parameters to the first step


def read_proxy(
    X: Table, spec: Specification, proxy: str, covariates: list[str]
) -> Proxy:
    """Read a Poisson count, or with an instrument two measurements of any kind."""
    instrument = spec.instrument
    rates = spec.proxy_rates
    n_types = spec.utility.n_types
    if proxy in [*spec.offer_columns, *spec.utility.columns, *spec.categories.columns]:
        raise ValueError(
            f"The proxy {proxy!r} must depend on the type alone: leave it out of "
            "cells, utility and attributes."
        )
    values = X.numeric(covariates)
    spread = values.std(axis=0)
    values = (values - values.mean(axis=0)) / np.where(spread > 0, spread, 1.0)
    if instrument is None:
        counts = X.column(proxy)
        bad = (counts < 0) | (counts % 1 != 0)
        if bad.any():
            raise ValueError(
                f"Column {proxy!r} of X is not a count, in {X.rows(bad)}. A "
                "proxy on its own must be Poisson; any other needs a second one, "
                "given as instrument."
            )
        levels, codes = np.unique(counts, return_inverse=True)
        if len(levels) == 1:
            raise ValueError(
                f"The proxy {proxy!r} is constant, so it cannot tell types apart."
            )
        emission = PoissonEmission(levels, _read_rates(rates, n_types))
        return Proxy(codes, emission, None, values)
    if rates is not None:
        raise ValueError(
            "proxy_rates is for a Poisson proxy, which takes no instrument."
        )
    levels, codes = _levels(X, proxy, n_types)
    other = _levels(X, instrument, n_types)[1]
    axis = association(codes, other)[1]
    return Proxy(codes, CategoricalEmission(levels, axis, n_types), other, values)


def _levels(X: Table, name: str, n_types: int) -> tuple[np.ndarray, np.ndarray]:
    cells, codes = Cells.fit(X, [name], max(_INSTRUMENT_BINS, n_types))
    if not n_types <= len(cells) <= _MAX_LEVELS:
        raise ValueError(
            f"Column {name!r} of X has {len(cells)} levels. To tell {n_types} types "
            f"apart, proxy and instrument each need from {n_types} to {_MAX_LEVELS}."
        )
    return cells.binnings[0].levels, codes


def _read_rates(rates: Sequence[float | None] | None, n_types: int) -> np.ndarray:
    values = np.array([None] * n_types if rates is None else rates, dtype=float)
    known = values[~np.isnan(values)]
    valid = np.isfinite(known).all() and all(known >= 0) and all(np.diff(known) > 0)
    if values.shape != (n_types,) or not valid:
        raise ValueError(
            f"proxy_rates needs an entry for each of the {n_types} types: None, or a "
            f"non-negative rate, in increasing order; got {rates!r}."
        )
    return values
