import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

from sparse_io import DataWarning, InvalidDataError, from_events

LISTS = st.lists(st.sampled_from("abcd"), min_size=1, max_size=3)


@given(st.lists(st.tuples(LISTS, LISTS, st.integers(1, 9)), min_size=1))
def test_splitting_is_pandas_explode(cells, rows):
    df = pd.DataFrame(rows, columns=["who", "tag", "n"])
    expected = df.explode("who").explode("tag").groupby(["who", "tag"]).n.sum().to_dict()
    text = df.assign(who=df.who.map("; ".join), tag=df.tag.map(" and ".join))
    assert cells(from_events(df, ["who", "tag"], "n", split=["who", "tag"])) == expected
    split = {"who": ";", "tag": " and "}
    assert cells(from_events(text, ["who", "tag"], "n", split=split)) == expected


def test_faults_are_counted_in_the_tables_rows():
    df = pd.DataFrame({"to": ["a;b;", "c;d", " ; "], "who": ["x", None, "x"]})
    with pytest.raises(InvalidDataError, match=r"'to' is empty in 1 of 3.*'who' is empty in 1 of"):
        from_events(df, ["to", "who"], split="to")


def test_a_likelier_separator_is_named():
    df = pd.DataFrame({"to": ["a, b"], "who": ["x"]})
    with pytest.warns(DataWarning, match='Nothing.*was split.*{"to": ","}'):
        from_events(df, ["to", "who"], split="to")
