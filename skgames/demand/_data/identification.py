"""Checks that the data determine the model's parameters, in the user's words."""

import numpy as np

from ..._input import Table, list_some
from ..._warn import warn
from ...exceptions import SeparationWarning, UndeterminedParameterWarning
from .._model.fixed_effects import Effects, orthonormalise
from .._model.moments import IVRegression
from .._model.share_model import ShareModel
from .row_order import RowOrder
from .sales import Sales
from .specification import Specification

_UNCORRELATED = 1e-8  # a smaller canonical correlation of instruments and terms is zero


def check_effect(name: str, table: Table, rows: RowOrder, sales: Sales) -> None:
    """Refuse an absorbed column with a level whose effect is plus infinity."""
    codes, labels = table.ids(name)

    # It is finite if some consumer bought nothing, or could buy another level.
    markets = rows.markets
    sorted_codes = codes[rows.order]
    mixed = markets.total(sorted_codes != sorted_codes[markets.starts][markets.codes])
    infinite = np.bincount(codes, sales.outside + rows.by_row(mixed)) == 0
    if infinite.any():
        raise ValueError(
            f"Every consumer buys in the markets where {name!r} is "
            f"{list_some(labels[infinite])}, so that absorbed effect would be plus "
            f"infinity. Drop {table.rows(infinite[codes])}, or absorb coarser groups."
        )


def independent_characteristics(
    names: list[str],
    x: np.ndarray,
    effects: Effects,
    endogenous: list[str],
    owner: str = "",
) -> np.ndarray:
    """Mark the columns to keep, and name those that the earlier ones determine."""
    _, kept = orthonormalise(x, effects)
    if kept.all():
        return kept
    omitted = np.array(names)[~kept]
    others = "the absorbed effects and " * bool(effects.rank) + "the earlier terms"
    cause = (
        f"{list_some(omitted)} is collinear with {others} in these {len(x)} sample(s)"
    )
    if np.isin(omitted, endogenous).any() or not kept.any():
        raise ValueError(
            f"{cause}, so its coefficient cannot be estimated. It must vary within "
            "the absorbed groups, and apart from the other characteristics."
        )
    warn(
        f"{cause}, and is omitted from params_. Take it out of {owner}characteristics.",
        UndeterminedParameterWarning,
    )
    return kept


def check_sold(
    names: list[str], x: np.ndarray, effect_codes: np.ndarray, sold: np.ndarray
) -> None:
    """Warn of coefficients that only the rows without sales determine."""
    if sold.all():
        return
    _, seen = orthonormalise(x[sold], Effects(effect_codes[sold]))
    if not seen.all():
        warn(
            f"The rows with sales do not determine the coefficient of "
            f"{list_some(np.array(names)[~seen])}, which may be infinite. Is it a "
            "dummy for products that never sell?",
            SeparationWarning,
        )


def independent_instruments(
    z: np.ndarray, excluded: list[str], effects: Effects, owner: str = ""
) -> np.ndarray:
    """Mark the instruments to keep, and name the others; ``excluded`` come last."""
    _, kept = orthonormalise(z, effects)
    if not kept.all():
        message = f"{_redundant(kept, excluded)} Take them out of {owner}instruments."
        warn(message, UndeterminedParameterWarning)
    return kept


def check_instruments(
    specification: Specification,
    linear: IVRegression,
    z: np.ndarray,
    excluded: list[str],
    n_other_moments: int,
) -> None:
    """Refuse too few instruments. Other moments count for ``sigma`` only."""
    n_moments = len(linear.loadings)
    is_free = ~linear.is_fixed
    free = set(specification.names) - set(specification.fixed)
    n_endogenous = len(free & set(specification.endogenous) & set(specification.linear))
    n_sigma = max(len(free & set(specification.nonlinear)) - n_other_moments, 0)
    short = is_free.sum() + n_sigma - n_moments
    if short > 0:
        needed = n_endogenous + n_sigma
        _, kept = orthonormalise(z, linear.effects)
        redundant = "" if kept.all() else f" {_redundant(kept, excluded)}"
        remedy = (
            "for rho, the number of products in the nest often serves"
            if specification.nests
            else "DifferentiationInstruments builds some"
        )
        raise ValueError(
            f"Too few instruments: {n_endogenous} endogenous characteristic(s) and "
            f"{n_sigma} parameter(s) of random coefficients or nests need {needed} "
            f"excluded instrument(s), and there are {needed - short}.{redundant} Add "
            f"columns to instruments; {remedy}."
        )
    if n_moments < z.shape[1]:
        independent_instruments(z, excluded, linear.effects)
    correlations = np.linalg.svd(linear.loadings[:, is_free], compute_uv=False)
    if (correlations < _UNCORRELATED * np.sqrt(len(z))).any():
        raise ValueError(
            "The instruments are uncorrelated with "
            f"{list_some(specification.endogenous)} once the other terms are held "
            "fixed. Use instruments that move them."
        )


def check_share_model(
    specification: Specification, model: ShareModel, rows: RowOrder, shares: np.ndarray
) -> np.ndarray:
    """Return how far a unit of each nonlinear parameter moves utility, if at all."""
    mass = model.weights.sum(axis=1)
    over = rows.markets.total(shares[: len(model.x)]) >= mass
    if model.abstaining is not None and over.any():
        raise ValueError(
            f"In market {list_some(rows.ids[over])} the shares add up to more than the "
            "weights of agents, so no utilities give them. Check the weights."
        )

    size = model.term_sizes()
    if (size == 0).any():
        raise ValueError(
            f"{specification.terms[np.argmin(size)].name!r} cannot be estimated: its "
            "characteristic or its column of agents is zero throughout."
        )

    # From the inside out, some group at each level must have two branches.
    n_branches = len(model.x)
    branches = "products"
    levels = zip(
        specification.nests, model.nest_codes, specification.rho_names, strict=True
    )
    for column, codes, rho in reversed(list(levels)):
        n_groups = len(np.unique(rows.markets.codes * (codes.max() + 1) + codes))
        if n_groups == n_branches:
            raise ValueError(
                f"No two {branches} of a market share a nest in {column!r}, so {rho} "
                "cannot be estimated. nests must name a column of groups of products; "
                "or two, with the larger groups first."
            )
        n_branches = n_groups
        branches = f"groups of {column!r}"
    return np.append(size, np.ones(len(specification.nests)))


def _redundant(kept: np.ndarray, excluded: list[str]) -> str:
    names = np.array(excluded)[~kept[len(kept) - len(excluded) :]]
    return (
        f"The instruments {list_some(names)} are collinear with the other instruments, "
        "characteristics or absorbed effects, and are not used."
    )
