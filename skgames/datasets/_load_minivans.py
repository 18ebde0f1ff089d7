"""Petrin's cars, consumers and survey, which ``pyblp`` ships."""

from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from .._optional import import_optional
from ..demand import MicroDataset, MicroMoment, Supply
from ._bunch import Dataset, as_dataset

_BODIES = {"mi": "minivan", "sw": "wagon", "su": "SUV", "pv": "van"}
_INCOMES = ("low", "mid", "high")
_HOUSEHOLDS_SURVEYED = 29_125
_RANDOM = ["intercept", "hpwt", "space", "air", "mpd", "fwd"]

# The estimates of Petrin (2002), as pyblp's tutorial gives them for starting values.
_SIGMA = [3.23, 4.43, 0.46, 0.01, 2.58, 4.42]
_PRICE_BY_INCOME = [-7.52, -31.13, -34.49]
_BODY_BY_FAMILY = [0.57, 0.28, 0.31, 0.42]


def load_minivans(*, return_X_y: bool = False) -> Dataset:
    """Load Petrin's (2002) US cars of 1981 to 1993, with his survey of households.

    The data come with ``pyblp`` (Conlon and Gortmaker, 2020), which drew the consumers
    anew from the Consumer Expenditure Survey.

    Parameters
    ----------
    return_X_y : bool, default=False
        If True, return only ``(data, target)``.

    Returns
    -------
    Bunch or tuple
        ``data`` has a row for each of 2,407 models and years (``market_ids``), with
        ``prices`` in thousands of dollars, ``households`` in thousands, the body types
        ``mi`` (minivan), ``sw`` (wagon), ``su`` (SUV) and ``pv`` (van), and the other
        columns that ``settings`` names. ``target`` has the ``shares``, and ``frame``
        both. ``agents`` has 1,000 households a year, whose ``nodes0`` to ``nodes5`` are
        truncated chi-square draws. ``settings`` describes Petrin's full model to
        ``EZMPECDemand``: a supply side, and ten micro moments.
    """
    shipped = import_optional("pyblp").data
    frame = pd.read_csv(shipped.PETRIN_PRODUCTS_LOCATION)
    agents = pd.read_csv(shipped.PETRIN_AGENTS_LOCATION)
    values = pd.read_csv(shipped.PETRIN_VALUES_LOCATION, index_col=0)["value"]

    # The terms of costs.
    logs = np.log(frame[["hpwt", "wt", "mpg", "q"]]).add_prefix("log_")
    trends = frame[["jp", "eu"]].mul(frame["trend"], axis=0).add_suffix("_trend")
    frame = pd.concat([frame, logs, trends], axis=1)
    costs = [*logs, "air", "fwd", "trend", "jp", "eu", *trends]

    # The price enters over income, by income group, and body types by family size.
    by_income = [f"{group}_over_income" for group in _INCOMES]
    agents[by_income] = agents[list(_INCOMES)].div(agents["income"], axis=0).to_numpy()
    agents["family"] = np.log(agents["fs"]) * agents["fv"]
    demographics = {"prices": by_income} | {body: ["family"] for body in _BODIES}

    names = [f"sigma:{column}" for column in _RANDOM]
    names += [
        f"pi:{c}:{trait}" for c, traits in demographics.items() for trait in traits
    ]
    starts = [*_SIGMA, *_PRICE_BY_INCOME, *_BODY_BY_FAMILY]
    settings = {
        "market": "market_ids",
        "characteristics": [*_RANDOM[1:], *_BODIES, "pgnp", "trend", "trend2"],
        "endogenous": ["prices"],
        "instruments": [name for name in frame if name.startswith("demand_inst")],
        "random": list(_RANDOM),
        "demographics": demographics,
        "agents": agents,
        "integration": [f"nodes{k}" for k in range(len(_RANDOM))],
        "supply": Supply(
            "firm_ids",
            characteristics=costs,
            instruments=[name for name in frame if name.startswith("supply_inst")],
            log=True,
        ),
        "micro_data": [_survey(values)],
        "share_bounds": "exact",
        "gmm_steps": 2,
        "cluster": "clustering_ids",
        "init": dict(zip(names, starts, strict=True)),
    }
    return as_dataset(frame, "shares", return_X_y, agents=agents, settings=settings)


def _survey(values: pd.Series) -> MicroDataset:
    """Return who buys each body type, and how often each income group buys at all."""
    moments = []
    for body, buyers in _BODIES.items():
        for trait, label in (("age", "age indicator"), ("fs", "family size")):
            moment = MicroMoment(
                f"{label}, {buyers}",
                values[f"E[{trait} | {body}]"],
                partial(_of_consumer, trait),
                given=partial(_of_product, body),
            )
            moments.append(moment)
    for group in _INCOMES[1:]:
        value = values[f"E[new | {group}]"]
        given = partial(_of_consumer, group)
        moments.append(MicroMoment(f"buys, {group} income", value, _buys, given=given))
    return MicroDataset(_HOUSEHOLDS_SURVEYED, moments, sampling="all")


def _of_consumer(name: str, consumer: Any, product: Any) -> Any:
    return consumer[name]


def _of_product(name: str, consumer: Any, product: Any) -> Any:
    return product[name]


def _buys(consumer: Any, product: Any) -> Any:
    return ~product.is_outside
