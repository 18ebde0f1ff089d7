"""The papers' designs (``make_*``) and real data (``fetch_*`` and ``load_*``)."""

from ._fetch import (
    fetch_airlines,
    fetch_discount_stores,
    fetch_european_cars,
    fetch_hospitals,
    fetch_six_carriers,
    fetch_tyre_dealers,
    fetch_wholesale_clubs,
)
from ._fetch_dynamic import fetch_burger_chains, fetch_bus_engines, fetch_bus_routes
from ._load import (
    load_automobiles,
    load_cereal,
    load_mroz,
    load_scanner_panel,
    load_tuna,
)
from ._load_minivans import load_minivans
from ._make_demand import make_demand
from ._make_dynamic import make_dynamic_game, make_unstable_duopoly
from ._make_entry import make_entry_firms, make_entry_game
from ._make_selection import make_multinomial_selection, make_selection

__all__ = [
    "fetch_airlines",
    "fetch_burger_chains",
    "fetch_bus_engines",
    "fetch_bus_routes",
    "fetch_discount_stores",
    "fetch_european_cars",
    "fetch_hospitals",
    "fetch_six_carriers",
    "fetch_tyre_dealers",
    "fetch_wholesale_clubs",
    "load_automobiles",
    "load_cereal",
    "load_minivans",
    "load_mroz",
    "load_scanner_panel",
    "load_tuna",
    "make_demand",
    "make_dynamic_game",
    "make_entry_firms",
    "make_entry_game",
    "make_multinomial_selection",
    "make_selection",
    "make_unstable_duopoly",
]
