import pandas as pd
import pytest

from skgames._input import Actions, read_table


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


def test_declared_actions_keep_their_order():
    y = target({"a": ["out", "big"], "b": ["small", "out"]})
    assert Actions.fit(y, ["out", "small", "big"])[1].tolist() == [[0, 1], [2, 0]]


@pytest.mark.parametrize(
    ("y", "cause"),
    [
        ({"a": ["in", "out"], "b": ["out", "in"]}, "text.*column 'a' of y"),
        ({"a": [0, 1], "b": [1, 2]}, "'b' of y holds 2 in row 1"),
        ({"a": [0, 1], "b": [1, 0.5]}, "'b' of y is continuous"),
        ([0, 1, 2], "Only binary"),
        ([1, 1], "one class"),
    ],
)
def test_bad_actions(y, cause):
    with pytest.raises(ValueError, match=cause):
        Actions.fit(target(y))
