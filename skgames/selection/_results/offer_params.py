"""The table ``offer_params_``."""

from collections.abc import Hashable

import numpy as np
import pandas as pd

from .._data.regressors import RegressionLayout
from .._inference.regression_covariance import OfferInfluence

Tables = dict[tuple[Hashable, str], pd.DataFrame]


def regression_tables(
    influence: OfferInfluence,
    layout: RegressionLayout,
    labels: np.ndarray,
    *,
    reliable: bool,
) -> Tables:
    """Tabulate each regression's coefficients, on the columns as given."""
    structure = influence.moments.structure
    sample = influence.moments.sample
    tables: Tables = {}
    for j in structure.inside:
        location, scale, _ = structure.parts(j)
        for name, terms, part, x in (
            ("mean", layout.location, location, sample.design.location),
            ("log_scale", layout.scale, scale, sample.design.scale),
        ):
            gradient = np.zeros((len(terms.names), structure.size))
            gradient[:, part] = terms.to_raw
            variance = np.full(len(gradient), np.inf)
            if reliable:
                revealed = terms.revealed(j, x[:, sample.choosers[j]])
                covariance = influence.covariance_of(gradient[revealed])
                variance[revealed] = np.diag(covariance)
            columns = {
                "estimate": gradient @ influence.solution.at.params,
                "std_error": np.sqrt(variance),
            }
            tables[labels[j], name] = pd.DataFrame(columns, terms.names)[terms.own[j]]
    return tables


def stack(tables: Tables) -> pd.DataFrame:
    """Join the tables, under an index of alternative, equation and term."""
    table = pd.concat(tables)

    # Levels in order of appearance keep the index sorted, as pandas wants it.
    codes, levels = zip(
        *(table.index.get_level_values(k).factorize() for k in range(3)), strict=True
    )
    names = ["alternative", "equation", "term"]
    return table.set_axis(pd.MultiIndex(levels, codes, names=names))
