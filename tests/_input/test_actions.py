import pandas as pd
import pytest

from skgames._input import Actions, read_table
from skgames.exceptions import AmbiguousInputWarning, DataWarning
from tests.spellings import ACTIONS


def target(data):
    data = pd.DataFrame(data) if isinstance(data, dict) else data
    return read_table(data, "y", allow_flat=True)


def test_players_are_matched_by_name():
    actions, codes = Actions.fit(target({"a": [True, False], "b": [0.0, 0.0]}))
    assert codes.tolist() == [[1, 0], [0, 0]]
    assert actions.encode(target({"b": [1], "a": [0]})).tolist() == [[0, 1]]
    assert actions.encode(target([[1, 0]])).tolist() == [[1, 0]]
    with pytest.raises(ValueError, match="the players are"):
        actions.encode(target({"b": [1], "c": [0]}))


def test_a_lone_player_keeps_its_labels():
    actions, codes = Actions.fit(target(["yes", "no"]))
    assert codes.tolist() == [[1], [0]]
    assert actions.decode(codes).tolist() == ["yes", "no"]


@pytest.mark.parametrize(("out", "enter"), ACTIONS)
@pytest.mark.parametrize("players", ["a", "ab"])
def test_words_mean_what_they_say_in_any_case(out, enter, players):
    column = [enter, out, str(enter).upper(), f"{out} ".lower()]
    actions, codes = Actions.fit(target(dict.fromkeys(players, column)))
    assert (codes.T == [1, 0, 1, 0]).all()
    assert actions.read(target({"lag": [0, 1]}), "lag").tolist() == [0, 1]


def ordered(values, categories):
    return pd.Categorical(values, categories, ordered=True)


def test_an_ordered_categorical_keeps_its_order_unless_its_words_speak():
    sizes = ["none", "small", "big", "unused"]
    y = {"a": ordered(["big", "none"], sizes), "b": ordered(["small", "big"], sizes)}
    assert Actions.fit(target(y))[1].tolist() == [[2, 1], [0, 2]]
    y["b"] = ordered(["small", "big"], sizes[::-1])
    with pytest.raises(ValueError, match="actions="):
        Actions.fit(target(y))
    unseen = {"a": ordered(["big", "small"], sizes)}
    assert Actions.fit(target(unseen))[1].tolist() == [[2], [1]]
    survey = {"a": ordered(["Yes", "No"], ["Yes", "No"])}
    assert Actions.fit(target(survey))[1].tolist() == [[1], [0]]


def codes_of(labels):
    """The code of each label, when two players' columns are ordered as ``labels``."""
    column = ordered(labels, labels)
    return Actions.fit(target({"a": column, "b": column}))[1][:, 0].tolist()


@pytest.mark.parametrize(
    ("labels", "codes"),
    [
        (["1. Yes", "2. No"], [1, 0]),
        (["[1] yes", "[5] no"], [1, 0]),
        (["1 = Active", "2 = Inactive"], [1, 0]),
        (["0: No", "1: Yes"], [0, 1]),
        (["Yes (1)", "No (2)"], [1, 0]),
        (["Served", "Unserved"], [1, 0]),
        (["1) Served", "2) Not served"], [1, 0]),
        (["Enter", "Did not enter"], [1, 0]),
        (["No store", "Store"], [0, 1]),
        (["Dormant", "Active"], [0, 1]),
        (["None", "Small", "Big"], [0, 1, 2]),
        ([0, 5], [0, 1]),
        ([1, 2, 3], [0, 1, 2]),
    ],
)
def test_clear_words_decide_without_a_warning(labels, codes):
    assert codes_of(labels) == codes


@pytest.mark.parametrize(
    ("labels", "codes", "cause"),
    [
        (["1. Store", "2. No store"], [1, 0], "by its words '2. No store'"),
        (["Licensed", "Unlicensed"], [1, 0], "by its words 'Unlicensed'"),
        (["Active", "Dormant"], [1, 0], "by its words 'Dormant'"),
        (["1. Big", "2. Small", "3. None"], [1, 2, 0], "by its words '3. None'"),
        (["Rural", "Urban"], [0, 1], "only that order says that 'Rural'"),
        (["No exit", "Exit"], [0, 1], "only that order"),
        ([1, 2], [0, 1], "only that order says that 1"),
    ],
)
def test_a_guess_from_words_or_order_is_told(labels, codes, cause):
    with pytest.warns(AmbiguousInputWarning, match=f"{cause}.*actions="):
        assert codes_of(labels) == codes


def test_a_lone_players_one_and_two_may_be_yes_and_no():
    with pytest.warns(AmbiguousInputWarning, match="greater is taken as entry"):
        assert Actions.fit(target([2, 1]))[1].tolist() == [[1], [0]]


def test_classes_are_sorted_wherever_a_scorer_reads_them():
    sizes = ["out", "small", "big"]
    assert Actions.fit(target(sizes), sizes)[0].classes.tolist() == sorted(sizes)
    two = Actions.fit(target({"a": ["out", "in"], "b": ["in", "in"]}))[0]
    assert [each.tolist() for each in two.classes] == [["in", "out"]] * 2
    several = Actions.fit(target({"a": sizes, "b": sizes}), sizes)[0]
    assert several.classes[0].tolist() == sizes


def test_a_bare_array_of_other_labels_is_sorted_with_a_warning():
    with pytest.warns(DataWarning, match=r"actions=\['cat', 'dog'\]"):
        actions, _ = Actions.fit(target(["dog", "cat"]))
    assert actions.classes.tolist() == ["cat", "dog"]


def test_columns_without_names_take_those_of_the_settings():
    y = [[0, 1], [1, 1]]
    assert Actions.fit(target(y), None, {"B": 0, "A": 0})[0].players == ("B", "A")
    assert Actions.fit(target(y), None, ["y1", "y0"])[0].players == ("y0", "y1")


def test_declared_actions_keep_their_order():
    y = target({"a": ["out", "big"], "b": ["small", "out"]})
    assert Actions.fit(y, ["out", "small", "big"])[1].tolist() == [[0, 1], [2, 0]]


@pytest.mark.parametrize(
    ("y", "cause"),
    [
        ({"a": ["big", "small"], "b": ["big", "big"]}, r"actions=\['big', 'small'\]"),
        ({"a": ["exit", "keep", "enter"], "b": ["keep"] * 3}, "actions="),
        ({"a": ["stay", "exit"]}, "actions="),
        (pd.Series(["b", "a"]), "actions="),
        ({"a": ["yes", "no"], "b": ["no", "maybe"]}, "'b' of y holds 'maybe' in row 1"),
        (["yes", "YES"], "one class"),
        ({"a": [0, 1], "b": [1, 2]}, "'b' of y holds 2 in row 1"),
        ({"a": [0, 1], "b": [1, 0.5]}, "'b' of y is continuous"),
        ([0, 1, 2], "Only binary"),
        ([1, 1], "one class"),
    ],
)
def test_bad_actions(y, cause):
    with pytest.raises(ValueError, match=cause):
        Actions.fit(target(y))


def test_a_lone_players_odd_number_may_be_a_missing_value():
    with pytest.warns(DataWarning, match="-99, 0.*missing value"):
        Actions.fit(target([0, -99]))
