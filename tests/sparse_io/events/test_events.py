import numpy as np
import pandas as pd
import pyarrow as pa
import pytest
from hypothesis import given
from hypothesis import strategies as st

from sparse_io import DataWarning, InvalidDataError, from_events

MODES = ["sender", "receiver"]
MAIL = pd.DataFrame(
    {
        "sender": ["bo", "al", "bo", "cy"],
        "receiver": ["al", "di", "al", "cy"],
        "time": pd.to_datetime(["2020-01-01", "2020-01-03", "2020-01-01", "2020-01-03"]),
        "size": [2, 1, 3, 1],
    },
    index=[10, 11, 12, 13],
)


@pytest.mark.parametrize("count", [None, "k"])
@given(
    st.lists(st.tuples(st.sampled_from("xyz"), st.integers(-3, 12), st.integers(0, 3)), min_size=1)
)
def test_counts_match_groupby(cells, count, rows):
    df = pd.DataFrame(rows, columns=["a", "b", "k"])
    before = df.copy()
    X = from_events(df, ["b", "a"], count)
    groups = df.groupby(["b", "a"])
    totals = groups.k.sum() if count else groups.size()
    assert cells(X) == totals[totals > 0].to_dict()
    assert [index.tolist() for index in X.labels] == [sorted(set(df.b)), sorted(set(df.a))]
    assert X.mode_names == ("b", "a")
    pd.testing.assert_frame_equal(df, before)


@pytest.mark.parametrize(
    "frame",
    [
        MAIL.convert_dtypes(),
        MAIL.convert_dtypes(dtype_backend="pyarrow"),
        MAIL.astype(object),
        MAIL.astype("category"),
        MAIL.set_index(["time", "sender"]),
        MAIL.rename(columns=str.title),
    ],
)
def test_any_storage_of_the_columns_gives_one_tensor(cells, frame):
    modes = [*MODES, "time:day"]
    assert cells(from_events(frame, modes, "size")) == cells(from_events(MAIL, modes, "size"))


@pytest.mark.parametrize(
    ("column", "labels"),
    [
        (["10", "9", "-1.5"], ["-1.5", "9", "10"]),
        (["10", "9", "x"], ["10", "9", "x"]),
        (pd.Categorical(["lo", "hi"], ["lo", "mid", "hi"]), ["lo", "mid", "hi"]),
        ([7, "7", "x"], ["7", "x"]),
        (np.uint64([2**63 + 2, 2**63 + 1]), [2**63 + 1, 2**63 + 2]),
        ([(1, 2), (0, 3)], [(0, 3), (1, 2)]),
    ],
)
def test_order_of_labels(column, labels):
    assert from_events(pd.DataFrame({"a": column, "b": 0}), ["a", "b"]).labels[0].tolist() == labels


@pytest.mark.parametrize("other", ["zoë", "Zoë.", "\uff3aoë"])
def test_labels_that_look_alike_stay_apart_with_a_warning(other):
    df = pd.DataFrame({"a": ["Zoë", "al", other], "b": 0})
    with pytest.warns(DataWarning, match="'a' has 2 labels that differ.*'Zoë'.*kept apart"):
        assert from_events(df, ["a", "b"]).shape == (3, 1)


@pytest.mark.parametrize("convert", [pd.DataFrame, pa.table])
@pytest.mark.parametrize(
    "other",
    [
        *("Zoë\u00a0Lee", "Zoë\u202fLee", "Zoë Lee ", "Zoe\u0308 Lee", "Zoë \u200bLee"),
        *("\u200eZoë Lee", "Zoë Le\u00ade", "\ufeffZoë Lee"),
    ],
)
def test_labels_that_differ_invisibly_are_one(cells, convert, other):
    df = convert({"a": [other, "al", "Zoë Lee"], "b": [0, 0, 0]})
    assert cells(from_events(df, ["a", "b"])) == {("Zoë Lee", 0): 2, ("al", 0): 1}


def test_a_label_with_one_spelling_keeps_it_and_a_joiner_tells_labels_apart():
    labels = ["Ann\u00a0Lee", "ab", "a\u200db"]
    assert from_events(pd.DataFrame({"a": labels, "b": 0}), ["a", "b"]).labels[0].tolist() == labels


def test_spellings_are_merged_across_shared_modes_and_before_min_count(cells):
    df = pd.DataFrame({"a": ["Ann Lee", "bo"], "b": ["bo", "Ann\u00a0Lee"]})
    X = from_events(df, ["a", "b"], shared=["a", "b"], min_count=2)
    assert cells(X) == {("Ann Lee", "bo"): 1, ("bo", "Ann Lee"): 1}


def test_a_column_name_with_a_colon_is_taken_whole():
    X = from_events(pd.DataFrame({"a:day": ["x"], 0: [1]}), ["a:day", 0])
    assert X.mode_names == ("a:day", "0")


@pytest.mark.parametrize("empty", [None, np.nan, "", "  "])
def test_missing_labels(cells, empty):
    df = MAIL.assign(sender=["bo", empty, "bo", empty])
    with pytest.raises(InvalidDataError, match=r'2 of 4 rows.*index 11.*"drop".*missing="keep"'):
        from_events(df, MODES)
    with pytest.warns(DataWarning, match="Dropped 2 of 4 rows where column 'sender' is empty"):
        dropped = from_events(df, MODES, missing="drop")
    assert (dropped.shape, cells(dropped)) == ((1, 1), {("bo", "al"): 2})
    kept = from_events(df, MODES, missing="keep")
    assert kept.labels[0].isna().tolist() == [False, True]
    assert kept.to_dense().tolist() == [[2, 0, 0], [0, 1, 1]]


def test_a_kept_missing_label_leaves_long_integers_exact():
    df = pd.DataFrame({"a": pd.array([2**60 + 1, None], "Int64"), "b": 0})
    assert from_events(df, ["a", "b"], missing="keep").labels[0][0] == 2**60 + 1


def test_a_row_with_two_problems_is_reported_once():
    df = MAIL.assign(sender=[None, "al", "bo", "cy"], receiver=[None, "di", "al", "cy"])
    with pytest.warns(DataWarning, match="Dropped 1 of 4") as notes:
        assert from_events(df, MODES, missing="drop").values.sum() == 3
    assert [note.filename for note in notes] == [__file__]


@pytest.mark.parametrize("shared", [[MODES], MODES])
def test_shared_modes_have_one_label_set(cells, shared):
    X = from_events(MAIL, MODES, shared=shared)
    assert X.labels[0].tolist() == X.labels[1].tolist() == ["al", "bo", "cy", "di"]
    assert cells(X) == MAIL.groupby(MODES).size().to_dict()


def test_overlapping_shared_groups_are_joined():
    df = pd.DataFrame({"a": [1], "b": [2], "c": [3]})
    X = from_events(df, ["a", "b", "c"], shared=[("a", "b"), ("b", "c")])
    assert (X.shape, X.coords.tolist()) == ((3, 3, 3), [[0, 1, 2]])


def test_min_count_weighs_events_and_spares_time_bins():
    with pytest.warns(DataWarning, match="2 of 3 labels of 'sender'.*2 of 7 events"):
        X = from_events(MAIL, ["sender", "time:day"], "size", min_count=5)
    assert (X.labels[0].tolist(), X.to_dense().tolist()) == (["bo"], [[5, 0, 0]])


def test_min_count_for_one_mode():
    with pytest.warns(DataWarning, match="labels of 'receiver'"):
        assert from_events(MAIL, MODES, min_count={"receiver": 2}).shape == (3, 1)


def test_min_count_counts_a_self_addressed_event_once():
    with pytest.warns(DataWarning, match="2 of 4 labels"):
        X = from_events(MAIL, MODES, shared=[MODES], min_count=2)
    assert X.labels[0].tolist() == ["al", "bo"]


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"df": MAIL.to_numpy()}, r"must be a pandas or Polars DataFrame.*read\(\)"),
        ({"df": MAIL[:0]}, "no events.*no rows"),
        ({"df": MAIL.assign(sender=[["a"]] * 4)}, "'sender' holds lists.*split="),
        ({"df": MAIL[[*MODES, "sender"]]}, "2 columns named 'sender'.*Rename"),
        ({"modes": "sender"}, "at least 2 modes"),
        ({"modes": set(MODES)}, "give a list"),
        ({"modes": ["sendr", "receiver"]}, "no column 'sendr'.*Did you mean 'sender'"),
        ({"modes": ["sender", "time:weak"]}, "unknown unit.*Did you mean 'week'"),
        ({"modes": ["time:day", "time:week"]}, "Two modes would be named 'time'"),
        ({"modes": ["sender", "Sender"]}, "'sender'.*two spellings"),
        ({"modes": ["sender", "size"], "count": "SIZE"}, "'size'.*two spellings"),
        ({"count": "sender"}, "both a mode and the count"),
        ({"missing": "skip"}, 'missing cannot be.*missing="drop"'),
        ({"bad_dates": "keep"}, 'bad_dates cannot be.*bad_dates="drop"'),
        ({"shared": 5}, "groups of two or more modes"),
        ({"shared": [("sender", "reciever")]}, "not a mode.*Did you mean 'receiver'"),
        ({"modes": ["sender", "time:day"], "shared": ["sender", "time"]}, "binned alike"),
        ({"min_count": -1}, "number >= 0"),
        ({"min_count": 9}, "No label of 'sender' reaches min_count=9. Lower"),
        ({"df": MAIL.assign(receiver=list("pxqx")), "min_count": 2}, "Every event.*Lower"),
        ({"modes": ["sender", "time:day"], "min_count": {"time": 2}}, "cannot drop the time bins"),
    ],
)
def test_bad_arguments(change, message):
    with pytest.raises(InvalidDataError, match=message):
        from_events(**{"df": MAIL, "modes": MODES} | change)


@pytest.mark.parametrize(
    ("bad", "message"),
    [
        (-2, "negative in 1 of 4 rows.*-2 at index 12.*>= 0"),
        (np.inf, "not a finite number in 1 of 4 rows.*index 12"),
        ("5 kg", "not a finite number.*'5 kg' at index 12.*1234 or 0.5"),
        (np.nan, 'empty in 1 of 4 rows.*index 12.*missing="drop"'),
    ],
)
def test_bad_counts(bad, message):
    with pytest.raises(InvalidDataError, match=message):
        from_events(MAIL.assign(n=[2, 1, bad, 1]), MODES, "n", missing="keep")


def test_dropping_every_row_is_an_error():
    with pytest.warns(DataWarning), pytest.raises(InvalidDataError, match="every row was dropped"):
        from_events(MAIL.assign(sender=None), MODES, missing="drop")


@pytest.mark.parametrize("convert", [pd.DataFrame, pa.table])
@pytest.mark.parametrize("name", ["count", "Counts"])
def test_an_unused_column_of_counts_is_refused(convert, name):
    df = convert({"a": ["x", "y"], name: [1, 5], "b": [0, 0]})
    with pytest.raises(InvalidDataError, match=f'count="{name}" to use it, or count=False'):
        from_events(df, ["a", "b"])
    assert from_events(df, ["a", "b"], count=False).values.tolist() == [1, 1]


def test_an_unused_column_named_n_is_noted_once():
    df = pd.DataFrame({"a": ["x", "y"], "N": [1, 5], "b": [0, 0], "n": [2.0, 2.0]})
    with pytest.warns(DataWarning, match='as one event.*count="N"') as notes:
        assert from_events(df, ["a", "b"]).values.tolist() == [1, 1]
    assert [note.filename for note in notes] == [__file__]


@pytest.mark.parametrize("column", [[1, 1], [1.0, None], ["p", "q"], [True, False], [[2], [3]]])
def test_a_column_that_only_has_the_name_of_counts_is_not_noted(column):
    from_events(pd.DataFrame({"a": ["x", "y"], "b": 0, "n": column}), ["a", "b"])


def test_counts_that_are_a_mode_are_not_noted():
    from_events(pd.DataFrame({"a": ["x", "y"], "N": [2, 9]}), ["a", "n:log2"])
