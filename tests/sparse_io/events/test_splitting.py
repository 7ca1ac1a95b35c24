import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

from sparse_io import InvalidDataError, from_events

LISTS = st.lists(st.sampled_from("abcd"), min_size=1, max_size=3)


@given(st.lists(st.tuples(LISTS, LISTS, st.integers(1, 9)), min_size=1))
def test_splitting_is_pandas_explode(cells, rows):
    df = pd.DataFrame(rows, columns=["who", "tag", "n"])
    expected = df.explode("who").explode("tag").groupby(["who", "tag"]).n.sum().to_dict()
    text = df.assign(who=df.who.map("; ".join), tag=df.tag.map(" and ".join))
    assert cells(from_events(df, ["who", "tag"], "n", split=["who", "tag"])) == expected
    split = {"who": ";", "tag": " and "}
    assert cells(from_events(text, ["who", "tag"], "n", split=split)) == expected


def test_bad_rows_are_counted_as_rows_of_the_table():
    df = pd.DataFrame({"to": ["a;b;", "c;d", " ; "], "who": ["x", None, "x"]})
    with pytest.raises(InvalidDataError, match=r"'to' is empty in 1 of 3.*'who' is empty in 1 of"):
        from_events(df, ["to", "who"], split="to")


def test_a_likelier_separator_is_named():
    df = pd.DataFrame({"to": ["a, b"], "who": ["x"]})
    with pytest.raises(InvalidDataError, match=r'none would be split.*{"to": ","}.*{"to": ";"}'):
        from_events(df, ["to", "who"], split="to")
    assert from_events(df, ["to", "who"], split={"to": ","}).labels[0].tolist() == ["a", "b"]
    assert from_events(df, ["to", "who"], split={"to": ";"}).labels[0].tolist() == ["a, b"]


@pytest.mark.parametrize("split", ["to", {"to": ","}])
@pytest.mark.parametrize(
    "cell", ["['x', 'y']", "['x' 'y']", '["x"]', "[1, 2]", "[1 2]", "('x', 'y')", "{'x'}"]
)
def test_a_list_that_became_text_is_no_label(cell, split):
    df = pd.DataFrame({"to": ["a;b", cell], "who": "x"})
    with pytest.raises(InvalidDataError, match=r"turned into text.*index 1.*convert-string"):
        from_events(df, ["to", "who"], split=split)


def test_labels_in_brackets_are_labels():
    df = pd.DataFrame({"to": ["[1];[2]", "[et al.]", "(O'Neil)"], "who": "x"})
    assert from_events(df, ["to", "who"], split="to").shape == (4, 1)


@pytest.mark.parametrize(("n_rows", "n_labels"), [(1, 30_000), (300, 1000)])
def test_pairs_of_long_lists_are_refused_before_they_are_made(n_rows, n_labels):
    cell = ";".join(map(str, range(n_labels)))
    df = pd.DataFrame({"a": [cell] * n_rows, "b": cell})
    with pytest.raises(InvalidDataError, match=f"'a' and 'b'.* {n_rows * n_labels**2:,} events"):
        from_events(df, ["a", "b"], split=["a", "b"])
