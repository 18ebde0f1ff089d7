"""Checks that the data determine the model's parameters, in the user's words."""

import numpy as np
from scipy import linalg

from ..._input import Table, list_some
from ..._warn import warn
from ...exceptions import SeparationWarning, UndeterminedParameterWarning
from .._model.fixed_effects import Effects, orthonormalise
from .._model.moments import Linear
from .._model.shares import ShareModel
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
    linear: Linear,
    z: np.ndarray,
    excluded: list[str],
    n_from_supply: int,
) -> None:
    """Refuse too few instruments. Those of a supply side count for ``sigma`` only."""
    n_moments, n_beta = linear.loadings.shape
    n_endogenous = len(set(specification.endogenous) & set(specification.linear))
    n_sigma = max(len(specification.nonlinear) - n_from_supply, 0)
    short = n_beta + n_sigma - n_moments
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
    if linalg.svdvals(linear.loadings)[-1] < _UNCORRELATED * np.sqrt(len(z)):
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

    # The root mean square of a term is that of its characteristic times its trait's.
    squares = np.einsum("ti,tip,tip->p", model.weights, model.traits, model.traits)
    size = np.sqrt(np.mean(model.x**2, axis=0) * squares / mass.sum())
    if (size == 0).any():
        raise ValueError(
            f"{specification.terms[np.argmin(size)].name!r} cannot be estimated: its "
            "characteristic or its column of agents is zero throughout."
        )
    if model.nests is None:
        return size
    if len(np.unique(rows.markets.codes * len(model.x) + model.nests)) == len(model.x):
        raise ValueError(
            f"No two products of a market share a nest in {specification.nests!r}, so "
            "rho cannot be estimated. nests must name a column of groups of products."
        )
    return np.append(size, 1.0)


def _redundant(kept: np.ndarray, excluded: list[str]) -> str:
    names = np.array(excluded)[~kept[len(kept) - len(excluded) :]]
    return (
        f"The instruments {list_some(names)} are collinear with the other instruments, "
        "characteristics or absorbed effects, and are not used."
    )
