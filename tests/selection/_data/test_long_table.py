"""Tables with a row for each chooser and alternative."""

import numpy as np
import pandas as pd
import polars as pl
import pytest
from numpy.testing import assert_allclose

from skgames import ContractionSelection
from skgames.exceptions import AmbiguousInputWarning
from skgames.selection import from_long

ROLES = {
    "chooser": "case",
    "alternative": "mode",
    "chosen": "choice",
    "outcome": "cost",
}
MODES = ["bus", "car", "home"]


@pytest.fixture(scope="module")
def trips():
    """A long table with an outside option, in which a third of the cases lack a car."""
    rng, n = np.random.default_rng(0), 1500
    table = pd.DataFrame({"case": np.repeat(np.arange(n), 3), "mode": MODES * n})
    travels = table["mode"] != "home"
    table["distance"] = np.repeat(rng.normal(size=n), 3)
    table["time"] = pd.Series(rng.normal(size=3 * n)).where(travels)
    cost = 1 + 0.6 * table["distance"] + 0.3 * rng.normal(size=3 * n)
    table["cost"] = cost.where(travels)
    table["can"] = (table["mode"] != "car") | (table["case"] % 3 > 0)
    utility = (1.5 - 1.5 * table["cost"] - table["time"]).fillna(0)
    utility = (utility + rng.gumbel(size=3 * n)).where(table["can"], -np.inf)
    table["choice"] = utility == utility.groupby(table["case"]).transform("max")
    return table


def test_equals_a_table_pivoted_by_hand(trips):
    data, target, settings = from_long(trips, available="can", **ROLES)
    assert settings == {
        "covariates": {x: ["distance", f"time_{x}"] for x in MODES[:2]},
        "attributes": {"time": {x: f"time_{x}" for x in MODES[:2]}},
        "available": {"car": "available_car"},
        "outside": "home",
    }
    wide = trips[trips["can"]].pivot(index="case", columns="mode", values="time")
    assert_allclose(data[["time_bus", "time_car"]], wide[MODES[:2]])
    assert data["available_car"].equals(wide["car"].notna())
    chosen = trips[trips["choice"]].set_index("case")
    assert target["mode"].tolist() == chosen["mode"].tolist()
    assert_allclose(target["cost"], chosen["cost"])
    model = ContractionSelection(**settings).fit(data, target)
    assert model.conf_set_.contains([-1.5, -1, 1.5, 1.5])


@pytest.mark.parametrize(
    "convert",
    [
        lambda table: table.sample(frac=1, random_state=0),
        lambda table: table.set_index(["case", "mode"]),
        lambda table: table.assign(choice=np.where(table["choice"], "yes", "no")),
        lambda table: table.assign(cost=table["cost"].where(table["choice"])),
        lambda table: table.astype({"mode": "category", "choice": int}),
        pl.from_pandas,
    ],
)
def test_the_form_of_the_table_changes_nothing(trips, convert):
    expected = from_long(trips, available="can", **ROLES)
    result = from_long(convert(trips[trips["can"]].drop(columns="can")), **ROLES)
    pd.testing.assert_frame_equal(result.data, expected.data)
    pd.testing.assert_frame_equal(result.target, expected.target)
    assert result.settings == expected.settings


def test_roles_and_choosers_of_several_columns(trips):
    table = trips.assign(town=trips["case"] // 9, case=trips["case"] % 9)
    roles = ROLES | {"chooser": ["town", "case"], "available": "can"}
    wide = from_long(table.assign(wheels=table["mode"].map(len)), **roles)
    assert wide.data.index.names == ["town", "case"]
    assert list(wide.settings["attributes"]) == ["time"]
    settings = from_long(
        table, covariates=["distance"], attributes=[], **roles
    ).settings
    assert settings["covariates"]["bus"] == ["distance"]
    assert "attributes" not in settings
    with pytest.raises(ValueError, match="must vary within a decision"):
        from_long(table, attributes=["distance"], **roles)


@pytest.mark.parametrize(
    ("spoil", "message"),
    [
        (lambda t: pd.concat([t, t[:1]]), "occur twice"),
        (lambda t: t.assign(choice=t["choice"] & (t["case"] != 4)), "rows 12, 13, 14"),
        (lambda t: t.assign(can=t["can"] & ~t["choice"]), "not available"),
        (lambda t: t.assign(cost=t["cost"].where(t["mode"] == "bus")), "Merge them"),
        (lambda t: t.assign(time_bus=1.0), "would be called 'time_bus'"),
    ],
)
def test_refuses_a_table_that_contradicts_itself(trips, spoil, message):
    with pytest.raises(ValueError, match=message):
        from_long(spoil(trips), available="can", **ROLES)


def test_a_long_table_given_to_fit_is_pointed_to_from_long(trips):
    X = trips[["case", "distance"]]
    for columns in (["mode", "cost"], ["mode", "choice", "cost"]):
        with pytest.raises(ValueError, match="from_long"):
            ContractionSelection().fit(X, trips[columns])
    with pytest.warns(UserWarning) as caught:  # noqa: PT030
        ContractionSelection().fit(X, trips[["choice", "cost"]].fillna(0))
    assert caught[0].category is AmbiguousInputWarning
    assert "from_long" in str(caught[0].message)
