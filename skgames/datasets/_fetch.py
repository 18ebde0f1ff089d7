"""Real data sets that are downloaded from their publishers' repositories."""

import pandas as pd

from ._bunch import Dataset, as_dataset
from ._download import DataHome, RemoteFile, fetch_file

_HOST = "https://raw.githubusercontent.com"
_CLUB_FOLDER = (
    f"{_HOST}/jrblevin/epl-replication/"
    "ab20cf057c991fbaf5759f46f0caeaba33b4d0a8/application"
)
_AIRLINES = RemoteFile(
    f"{_HOST}/MatthewThirkettle/calibrated-projection-MATLAB/"
    "2314fcd2dcd3cf847c32d8f02c6a93ea9e6c97c4/Data/airlinedata.dat",
    "b1807ab3131e8c2dcd55cbb28112e7b8347b1ac78b0d6fb5265bbb9103668ec4",
)
_DISCOUNT_STORES = RemoteFile(
    f"{_HOST}/claudiolucinda/Topics_EIO/"
    "9df2b9e3aafa716620445cabf2e0aef6192adbc8/Entrada/Data/jiadata2R.csv",
    "927fa26f86f21a9b605fa1fff372fc559fe54787cfb01003d6498c50a6000b95",
)
_SIX_CARRIERS = RemoteFile(
    f"{_HOST}/hasegawa-econ/Replication-Ciliberto-and-Tamer-2009-/"
    "df21d3b579def6d2358a3f60b93aab123f8c9fc7/data/row/CilibertoTamerEconometrica.dta",
    "f046e41c9e7624c965d70264d50f08ae12f34d24f8a8b045c40886364df756ea",
)
_CLUB_PANEL = RemoteFile(
    f"{_CLUB_FOLDER}/clubstore_county.csv",
    "ef76e6e9d614003a972356ffda8f54722ad3335280f4fa71f9ebb506babcaa29",
)
_CLUB_TRANSITIONS = RemoteFile(
    f"{_CLUB_FOLDER}/ptrans.txt",
    "6ece9f5408b045e9a234b07a44bda6ce17700e5c2132ee478a1890cb60dcc9ae",
)


def fetch_airlines(
    data_home: DataHome = None,
    download_if_missing: bool = True,
    return_X_y: bool = False,
) -> Dataset:
    """Fetch the entry of low-cost and other airlines into 7,882 US routes.

    The data are those of Kline and Tamer (2016). The repository that hosts them is
    under the MIT licence; the authors state none.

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
        ``data`` has each player's airport presence (``pres_LCC``, ``pres_OA``) and
        the market's ``size``, all continuous. ``target`` has the entry indicators
        ``LCC`` and ``OA``. ``frame`` has both.
    """
    path = fetch_file(_AIRLINES, data_home, download_if_missing)
    frame = pd.read_csv(path, names=["pres_LCC", "pres_OA", "size", "LCC", "OA"])
    return as_dataset(frame, ["LCC", "OA"], return_X_y)


def fetch_discount_stores(
    data_home: DataHome = None,
    download_if_missing: bool = True,
    return_X_y: bool = False,
) -> Dataset:
    """Fetch the entry of Walmart and Kmart into 2,065 US counties.

    The data are those of Jia (2008) as used by Ellickson and Misra (2011), rounded
    to two decimals. The repository that hosts them is under the GPL 3.0; the authors
    state no licence.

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
        ``data`` has ``population``, retail sales per capita ``SPC`` and the distance
        to Bentonville ``dBenton`` (all in logs), the ``urban`` share, and the
        indicators ``MidWest`` and ``southern``. ``target`` has the entry indicators
        ``WalMart`` and ``Kmart``. ``frame`` has these and the file's other columns.
    """
    frame = pd.read_csv(fetch_file(_DISCOUNT_STORES, data_home, download_if_missing))
    players = ["WalMart", "Kmart"]
    frame[players] = frame[players].astype(int)
    covariates = ["population", "SPC", "urban", "MidWest", "dBenton", "southern"]
    return as_dataset(frame, players, return_X_y, features=covariates)


def fetch_six_carriers(
    data_home: DataHome = None,
    download_if_missing: bool = True,
    return_X_y: bool = False,
) -> Dataset:
    """Fetch the entry of six carriers into 2,742 US airline markets.

    The data are those of Ciliberto and Tamer (2009). The repository that hosts them
    states no licence.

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
        ``data`` has the ``market`` id, eight market covariates such as
        ``marketsize``, and each carrier's presence and distance from its hub, as in
        ``marketpresenceAA`` and ``mindistancefromhubAA``. ``target`` has the entry
        indicators ``AA``, ``DL``, ``UA``, ``AL`` (medium airlines), ``LCC`` and
        ``WN``. ``frame`` has both.
    """
    frame = pd.read_stata(fetch_file(_SIX_CARRIERS, data_home, download_if_missing))
    players = ["AA", "DL", "UA", "AL", "LCC", "WN"]
    frame = frame.rename(columns=lambda name: name.removeprefix("airline"))
    frame[players] = frame[players].astype(int)
    return as_dataset(frame, players, return_X_y)


def fetch_wholesale_clubs(
    data_home: DataHome = None,
    download_if_missing: bool = True,
    return_X_y: bool = False,
) -> Dataset:
    """Fetch the wholesale clubs of 1,610 US counties, yearly from 2010 to 2021.

    The panel is that of Dearing and Blevins, whose repository is under the BSD
    3-Clause licence. Firms 1 to 3 are Sam's Club, Costco and BJ's.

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
        ``data`` has ``market``, last year's actions ``lactive1`` to ``lactive3``,
        and the population class ``pop``, from 1 to 5. ``target`` has ``active1`` to
        ``active3``. ``frame`` has these and ``year``. ``transition`` is the authors'
        5 by 5 transition matrix of ``pop``, whose rows sum to one.
    """
    frame = pd.read_csv(fetch_file(_CLUB_PANEL, data_home, download_if_missing))
    path = fetch_file(_CLUB_TRANSITIONS, data_home, download_if_missing)
    counts = pd.read_csv(path, sep=r"\s+").to_numpy(dtype=float)
    return as_dataset(
        frame,
        ["active1", "active2", "active3"],
        return_X_y,
        features=["market", "lactive1", "lactive2", "lactive3", "pop"],
        transition=counts / counts.sum(axis=1, keepdims=True),
    )
