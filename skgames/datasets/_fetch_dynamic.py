"""Panels whose states are moved by actions: two fleets of buses, and UK burgers."""

from collections.abc import Sequence
from pathlib import Path

import numpy as np
import pandas as pd
from scipy import io

from .._input import check_option
from ..dynamic import Situation
from ._bunch import Dataset, as_dataset
from ._download import DataHome, RemoteFile, fetch_file
from ._fetch import _HOST

_BUS_FOLDER = (
    f"{_HOST}/OpenSourceEconomics/zurcher-data/"
    "d39eb4d6da1cbdcadf7e5594672bb8495e3394b0/data/original_data"
)
# By group: the file, its checksum, and how many numbers it has for each bus.
_BUS_GROUPS = {
    1: ("g870", "28c565af50b316670ebf3bc21e45b779c743fc93ff5adab375a2296a5a9ca042", 36),
    2: ("rt50", "18281cf711d9ea17cbcae0b17371f3749c46d40f46f2b44bde8bee6360b0f43a", 60),
    3: (
        "t8h203",
        "edf9548b8e343991a9d5da514fde260d70b9002d84accfbbbd9c4abc78675684",
        81,
    ),
    4: (
        "a530875",
        "d67a6b7ea23b1b1fa772a22e86930ce79ed2afb9b1f01f546c119349ee7badab",
        128,
    ),
}
_N_MILEAGES = 90  # Rust's classes of mileage
_CLASS_MILES = 5000
_BURGERS = RemoteFile(
    f"{_HOST}/claudiolucinda/Topics_EIO/"
    "9df2b9e3aafa716620445cabf2e0aef6192adbc8/Dynamics/Data/Class2.mat",
    "92533c7a806cb774b10e0f8cfb01db76b43618771ebaf66d7fcdc0b8b868ac4f",
)
_BURGER_COLUMNS = {
    "DISTRIC0": "district",
    "YEAR": "year",
    "MCD_STOC": "stores_McD",
    "BK_STOCK": "stores_BK",
    "MCD_ENTD": "McD",
    "BK_ENTDU": "BK",
}
_MOST_STORES = 14
_BUS_ROUTES = RemoteFile(
    f"{_HOST}/OU-PhD-Econometrics/fall-2020/"
    "632d88f1c76965ed2670b3d9d811afcba31a4b04/ProblemSets/PS5-ddc/busdata.csv",
    "f869c3f7897e181b06470a431d100135712846c0779b4a10d8b448ed2d69fe71",
)
_N_ROUTE_MILEAGES = 201
_ROUTE_CLASS_WIDTH = 0.125


def fetch_bus_engines(
    data_home: DataHome = None,
    download_if_missing: bool = True,
    return_X_y: bool = False,
    *,
    groups: int | Sequence[int] = (1, 2, 3, 4),
) -> Dataset:
    """Fetch the monthly engine replacements of Madison's buses, from Rust (1987).

    The files are those of the OpenSourceEconomics project, whose repository is under
    the MIT licence. As in the paper, each bus's first month is left out.

    Parameters
    ----------
    data_home : path, default=None
        The cache folder. By default ``$SKGAMES_DATA``, or else ``~/skgames_data``.
    download_if_missing : bool, default=True
        If False, raise rather than download.
    return_X_y : bool, default=False
        If True, return only ``(data, target)``.
    groups : int or list of int, default=(1, 2, 3, 4)
        The groups of buses, numbered as in the paper.

    Returns
    -------
    Bunch or tuple
        ``data`` has ``bus``, ``month`` and ``mileage``, in classes of 5,000 miles since
        the last replacement. ``target`` is ``replace``. ``frame`` also has the
        ``group``, the ``miles``, and the ``increment`` of the class since last month.
        ``settings`` describes the paper's model to an estimator: 90 classes that move
        by the observed increments, a discount factor of 0.9999, a ``replacement_cost``,
        and an ``operating_cost`` for each 1,000 classes.
    """
    parts = []
    for group in np.unique(groups).tolist() or [None]:
        check_option(group, "groups", list(_BUS_GROUPS))
        name, sha256, length = _BUS_GROUPS[group]
        remote = RemoteFile(f"{_BUS_FOLDER}/{name}.asc", sha256)
        path = fetch_file(remote, data_home, download_if_missing)
        parts.append(_read_buses(path, length).assign(group=group))
    frame = pd.concat(parts, ignore_index=True)
    keep = _steps(np.bincount(frame["increment"]) / len(frame), _N_MILEAGES)
    settings = {
        "own_states": {"replace": "mileage"},
        "own_transition": [keep, np.tile(keep[0], (_N_MILEAGES, 1))],
        "market": "bus",
        "time": "month",
        "discount": 0.9999,
        "payoff": _bus_payoff,
    }
    features = ["bus", "month", "mileage"]
    return as_dataset(
        frame, "replace", return_X_y, features=features, settings=settings
    )


def fetch_bus_routes(
    data_home: DataHome = None,
    download_if_missing: bool = True,
    return_X_y: bool = False,
) -> Dataset:
    """Fetch 1,000 simulated buses that last 20 periods, and wear by their route.

    The file is that of problem set 5 of a course in econometrics at the University of
    Oklahoma, whose repository is under the MIT licence.

    Parameters
    ----------
    data_home : path, default=None
        The cache folder. By default ``$SKGAMES_DATA``, or else ``~/skgames_data``.
    download_if_missing : bool, default=True
        If False, raise rather than download.
    return_X_y : bool, default=False
        If True, return only ``(data, target)``.

    Returns
    -------
    Bunch or tuple
        ``data`` has ``bus``, ``period``, ``route``, ``branded`` and ``mileage``, in 201
        classes of width 0.125. ``target`` is ``run``, which is 0 if the engine is
        renewed. ``settings`` describes the model to an estimator. Running on pays an
        ``intercept``, and terms in ``mileage`` (in the file's units) and ``branded``.
        Each period's mileage is exponential, with ``route`` as its rate. The discount
        factor is 0.9, and period 20 is the last.
    """
    wide = pd.read_csv(fetch_file(_BUS_ROUTES, data_home, download_if_missing))
    long = pd.wide_to_long(wide.assign(bus=wide.index), ["Y", "Xst"], "bus", "period")
    long = long.sort_index().reset_index()
    frame = long[["bus", "period"]].assign(
        route=long["RouteUsage"],
        branded=long["Branded"],
        mileage=long["Xst"] - 1,
        run=long["Y"],
    )
    settings = {
        "own_states": {"run": "mileage"},
        "own_transition": _route_transition,
        "own_transition_by": ["route"],
        "market": "bus",
        "time": "period",
        "horizon": 20,
        "discount": 0.9,
        "payoff": _route_payoff,
    }
    return as_dataset(frame, "run", return_X_y, settings=settings)


def fetch_burger_chains(
    data_home: DataHome = None,
    download_if_missing: bool = True,
    return_X_y: bool = False,
) -> Dataset:
    """Fetch the store openings of McDonald's and Burger King in 422 UK districts.

    The panel, yearly from 1991 to 1995, is that of Toivanen and Waterson (2005). The
    repository that hosts it is under the GPL; its authors state no licence.

    Parameters
    ----------
    data_home : path, default=None
        The cache folder. By default ``$SKGAMES_DATA``, or else ``~/skgames_data``.
    download_if_missing : bool, default=True
        If False, raise rather than download.
    return_X_y : bool, default=False
        If True, return only ``(data, target)``.

    Returns
    -------
    Bunch or tuple
        ``data`` has ``district``, ``year``, the stocks ``stores_McD`` and ``stores_BK``
        at the start of the year, and ``size``: the mean population, in 100,000, of the
        district's quintile. ``target`` has ``McD`` and ``BK``, which are 1 if the chain
        opens a store. ``frame`` also has the year's ``population``, in those units.
        ``settings`` describes a game to an estimator. Stocks are capped at 14 and the
        discount factor is 0.95. A chain with ``n`` stores against ``r``, after the
        openings, has the terms ``size`` (times ``n > 0``), ``size*lead`` (times
        ``n - r``), ``fixed_cost`` (``n > 0``), ``store_cost`` (``n``) and
        ``quadratic_cost`` (``n ** 2``).
    """
    contents = io.loadmat(fetch_file(_BURGERS, data_home, download_if_missing))
    names = [cell.item() for cell in contents["textdata"][0, 2:]]
    raw = pd.DataFrame(contents["data"], columns=names)
    frame = raw[list(_BURGER_COLUMNS)].rename(columns=_BURGER_COLUMNS).astype(int)
    frame["population"] = raw["POPULATI"] / 100
    mean = frame.groupby("district")["population"].transform("mean")
    frame["size"] = mean.groupby(pd.qcut(mean, 5, labels=False)).transform("mean")
    settings = {
        "own_states": {"McD": "stores_McD", "BK": "stores_BK"},
        "own_transition": [_steps(step, _MOST_STORES + 1) for step in np.eye(2)],
        "market": "district",
        "time": "year",
        "discount": 0.95,
        "payoff": _burger_payoff,
    }
    features = ["district", "year", "stores_McD", "stores_BK", "size"]
    return as_dataset(
        frame, ["McD", "BK"], return_X_y, features=features, settings=settings
    )


def _read_buses(path: Path, length: int) -> pd.DataFrame:
    numbers = np.array(path.read_text().replace("\x1a", "").split(), dtype=int)
    buses = numbers.reshape(-1, length)

    # Eleven numbers head each bus, of which two are its odometer at replacements.
    odometer = buses[:, 11:]
    replaced_at = buses[:, [5, 8], None]
    past = (replaced_at > 0) & (replaced_at < odometer[:, None])
    miles = odometer - (past * replaced_at).max(axis=1)
    renewed = np.diff(past.sum(axis=1)) > 0  # between one month and the next

    # After a replacement, the increment is the new mileage rounded up.
    mileage = miles // _CLASS_MILES
    rounded_up = -(-miles[:, 1:] // _CLASS_MILES)
    increment = np.where(renewed, rounded_up, np.diff(mileage))
    columns = {
        "bus": buses[:, :1],
        "month": np.arange(1, odometer.shape[1]),
        "mileage": mileage[:, 1:],
        "replace": np.pad(1 * renewed[:, 1:], [(0, 0), (0, 1)]),
        "miles": miles[:, 1:],
        "increment": increment,
    }
    return pd.DataFrame(
        {
            name: np.broadcast_to(c, increment.shape).ravel()
            for name, c in columns.items()
        }
    )


def _steps(chances: np.ndarray, size: int) -> np.ndarray:
    """Return the matrix of a state that rises by 0, 1, ... up to a cap."""
    matrix = np.zeros((size, size))
    state = np.arange(size)
    for step, chance in enumerate(chances):
        matrix[state, np.minimum(state + step, size - 1)] += chance
    return matrix


def _bus_payoff(situation: Situation) -> dict[str, np.ndarray]:
    replace = situation.action
    return {
        "replacement_cost": -replace,
        "operating_cost": -0.001 * situation.own_state * (1 - replace),
    }


def _route_transition(route: float) -> list[np.ndarray]:
    """Return the matrices of renewing, which starts from mileage 0, and of running."""
    classes = np.arange(_N_ROUTE_MILEAGES)
    at_least = np.exp(-route * _ROUTE_CLASS_WIDTH * classes)
    run = _steps(-np.diff(at_least, append=0.0), _N_ROUTE_MILEAGES)
    return [np.tile(run[0], (_N_ROUTE_MILEAGES, 1)), run]


def _route_payoff(situation: Situation) -> dict[str, np.ndarray]:
    run = situation.action
    return {
        "intercept": run,
        "mileage": run * _ROUTE_CLASS_WIDTH * situation.own_state,
        "branded": run * situation.state["branded"],
    }


def _burger_payoff(situation: Situation) -> dict[str, np.ndarray]:
    stores = {
        chain: stock + situation.actions[chain]
        for chain, stock in situation.own_states.items()
    }
    size = situation.state["size"]
    own = stores.pop(situation.player)
    (rival,) = stores.values()
    terms = {
        "size": size * (own > 0),
        "size*lead": size * (own - rival),
        "fixed_cost": -1.0 * (own > 0),
        "store_cost": -own,
        "quadratic_cost": -(own**2),
    }
    return {f"{situation.player}:{name}": term for name, term in terms.items()}
