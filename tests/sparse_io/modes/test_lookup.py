import json

import pandas as pd
import pytest

from sparse_io import InvalidDataError, from_events
from sparse_io._modes.lookup import find_positions
from sparse_io._schema import EventSchema


@pytest.mark.parametrize(
    ("values", "labels", "expected"),
    [
        (["b", "z", None], ["a", "b"], [1, -1, -1]),
        (["7", 9.0, "x"], [9, 7], [1, 0, -1]),
        ([str(2**60 + 1)], [2**60, 2**60 + 1], [1]),
        ([7], ["x", "007"], [1]),
        ([7], ["07", "007"], [-1]),
        ([None, "a"], ["a", None], [1, 0]),
        ([], ["a"], []),
    ],
)
def test_labels_are_found_across_types(values, labels, expected):
    assert find_positions(values, pd.Index(labels)).tolist() == expected


@pytest.fixture
def tensor():
    df = pd.DataFrame({"t": ["13/04/2020 10:00", "01/04/2020 10:00"]})
    return from_events(df, ["t:day", "t:day_of_week"], tz="Asia/Tokyo")


def find(tensor, mode, values):
    schema = tensor._schema
    return find_positions(values, tensor.labels[mode], schema.modes[mode], schema).tolist()


def test_times_are_read_as_the_events_were(tensor):
    times = ["03/04/2020 23:59", "2020-04-01T20:00Z", "2021-01-01", "never"]
    assert find(tensor, 0, times) == [2, 1, -1, -1]


def test_a_cycle_takes_names_and_times(tensor):
    assert find(tensor, 1, ["Tue", "sunday", "03/04/2020", "never"]) == [1, 6, 4, -1]


@pytest.mark.parametrize(
    ("value", "message"),
    [("03/04/2020", "ambiguous"), ("2020-04-03T00:00Z", "have a zone"), ([1], "single values")],
)
def test_refusals(value, message):
    with pytest.raises(InvalidDataError, match=message):
        find_positions([value], pd.date_range("2020-04-01", periods=3))


def test_the_schema_survives_json(tensor):
    schema = tensor._schema
    assert EventSchema.from_json(json.loads(json.dumps(schema.to_json()))) == schema
    assert schema.times[0].first == "2020-04-01T10:00:00+09:00"
    with pytest.raises(InvalidDataError, match="damaged"):
        EventSchema.from_json({})
