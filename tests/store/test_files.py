import datetime as dt
import io
import ipaddress
import json
import uuid
import zipfile
from decimal import Decimal
from pathlib import Path
from zoneinfo import ZoneInfo

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest
from hypothesis import given
from hypothesis import strategies as st

import poissontf as ptf
from poissontf._models.base import state_of

AUTUMN = pd.date_range("2024-10-27", periods=5, freq="h", tz="Europe/Paris")  # 02:00 comes twice.
OBJECTS = [
    *(7, "7", 7.5, True, None, 2**70, b"\xff", (1, ("a", None)), (), frozenset([3]), 2j),
    *(np.int8(3), np.float32(0.1), float("inf"), Decimal("1.10"), uuid.UUID(int=5), pd.NA),
    *(dt.date(2020, 2, 29), dt.time(1, 2), dt.timedelta(-1, 5, 6), dt.datetime(2020, 1, 1, 5)),
    dt.datetime(2024, 10, 27, 2, 30, fold=1, tzinfo=ZoneInfo("Europe/Paris")),
    *(AUTUMN[3], pd.Timestamp(1), pd.Timedelta(5), pd.Period("2020Q1"), pd.Interval(0, 1.5)),
    ipaddress.ip_address("192.0.2.1"),
]
LABELS = {
    "range": pd.RangeIndex(3, 12, 4),
    "ints": pd.Index([2**63 - 1, -1]),
    "unsigned": pd.Index([2**64 - 1, 0], dtype="uint64"),
    "floats": pd.Index([0.1, 1 / 3, np.nan, np.inf]),
    "bools": pd.Index([True, False]),
    "text": pd.Index(["NA", "", "007", "é\0\n", "日本", None]),
    "nullable text": pd.Index(["a", None], dtype="string"),
    "nullable ints": pd.Index([2**62 + 1, None], dtype="Int64"),
    "arrow ints": pd.Index([2**62 + 1, None], dtype="int64[pyarrow]"),
    "arrow text": pd.Index(["a", None], dtype=pd.ArrowDtype(pa.string())),
    "objects": pd.Index(OBJECTS, dtype=object),
    "text objects": pd.Index(["a", "\udcff"], dtype=object),
    "tuples": pd.Index([(1, "a"), (2, "b")], tupleize_cols=False),
    "dates": pd.Index([dt.date(1, 1, 1), dt.date(2020, 1, 1)]),
    "seconds": pd.DatetimeIndex(np.array(["1500-01-01", "NaT"], dtype="M8[s]")),
    "nanoseconds": pd.to_datetime([1, 2]),
    "zoned": AUTUMN,
    "utc": AUTUMN.tz_convert("UTC"),
    "offset": AUTUMN.tz_convert(dt.timezone(dt.timedelta(hours=5, minutes=30))),
    "spans": pd.to_timedelta(["1h", "2D"]),
    "periods": pd.period_range("2020-01-01", periods=2, freq="W-WED"),
    "intervals": pd.IntervalIndex.from_breaks([0, 0.5, np.inf], closed="left"),
    "time intervals": pd.IntervalIndex.from_breaks(AUTUMN),
    "categorical": pd.CategoricalIndex(["lo", "hi", None], ["lo", "mid", "hi"], ordered=True),
    "cut": pd.CategoricalIndex(pd.cut([1, 5], [0, 2, 9])),
}


def reloaded(model, folder):
    model.save(folder / "m.ptf")
    return ptf.load(folder / "m.ptf")


def rewrite(path, edit):
    """Apply `edit(document, members)` to a model file, keeping its checksums right."""
    with zipfile.ZipFile(path) as archive:
        members = {name: archive.read(name) for name in archive.namelist()}
    document = json.loads(members["model.json"])
    edit(document, members)
    with zipfile.ZipFile(path, "w") as archive:
        for name, data in {**members, "model.json": json.dumps(document)}.items():
            archive.writestr(name, data)


def npy(array):
    stream = io.BytesIO()
    np.save(stream, array)
    return stream.getvalue()


def assert_same(a, b):
    arrays = [(m.weights, *m.factors, *state_of(m).training.marginals) for m in (a, b)]
    assert all(np.array_equal(x, y) for x, y in zip(*arrays, strict=True))
    assert all(x.identical(y) for x, y in zip(a.labels, b.labels, strict=True))
    assert a.info == b.info
    assert a.info.history.equals(b.info.history)
    for field in ("nnz", "total", "schema", "options"):
        assert getattr(state_of(a).training, field) == getattr(state_of(b).training, field)


@pytest.fixture
def path(model, tmp_path):
    model.save(tmp_path / "m.ptf")
    return tmp_path / "m.ptf"


def test_a_fitted_model_round_trips_with_what_it_knows_of_its_data(tmp_path):
    events = pd.DataFrame({"who": list("aabbb"), "time": AUTUMN, "n": [1, 2, 3, 4, 5]})
    model = ptf.fit(events, 2, modes=["who", "time:hour"], count="n", seed=4, max_time=np.inf)
    loaded = reloaded(model, tmp_path)
    assert_same(loaded, model)
    training = state_of(loaded).training
    assert [m.tolist() for m in training.marginals] == [[3, 12], [1, 2, 3, 4, 5]]
    assert (training.nnz, training.total, training.options["seed"]) == (5, 15, 4)
    assert training.schema.count == "n"
    assert np.array_equal(loaded.predict(events), model.predict(events))
    assert not loaded.factors[0].flags.writeable


@pytest.mark.parametrize("kind", LABELS)
def test_labels_round_trip_exactly(make_model, tmp_path, kind):
    model = make_model(a=LABELS[kind], b=[0])
    loaded = reloaded(model, tmp_path)
    before, after = model.labels[0], loaded.labels[0]
    assert (type(after), after.dtype) == (type(before), before.dtype)
    assert [repr(label) for label in after] == [repr(label) for label in before]
    assert ptf.match_score(model, loaded) == pytest.approx(1)


def test_a_zone_from_dateutil_keeps_its_rules(make_model, tmp_path):
    model = make_model(a=AUTUMN.tz_convert("dateutil/Europe/Paris"), b=[0])
    assert reloaded(model, tmp_path).labels[0].equals(AUTUMN)


SCALARS = st.integers() | st.floats(allow_nan=False) | st.text() | st.binary() | st.dates()


@given(st.lists(SCALARS | st.tuples(SCALARS, SCALARS), min_size=1, max_size=6, unique=True))
def test_any_mixture_of_labels_round_trips(make_model, tmp_path_factory, labels):
    model = make_model(a=pd.Index(labels, dtype=object, tupleize_cols=False), b=[0])
    after = reloaded(model, tmp_path_factory.getbasetemp()).labels[0]
    assert repr(after.tolist()) == repr(labels)


def test_a_label_that_cannot_be_stored_leaves_the_old_file(make_model, path):
    before = path.read_bytes()
    with pytest.raises(ValueError, match=r"Mode 'a'.*\(object\)"):
        make_model(a=[object()], b=[0]).save(path)
    assert path.read_bytes() == before
    assert list(path.parent.iterdir()) == [path]


def test_the_file_is_json_and_plain_arrays(model, path):
    with np.load(path, allow_pickle=False) as members:
        assert np.array_equal(members["factor2"], model.factors[2])
        document = json.loads(members["model.json"])
    assert (document["kind"], document["version"]) == ("poisson", 2)


def test_a_file_of_version_1_still_opens():
    """The file stands for those that users keep, so it is never written again."""
    model = ptf.load(Path(__file__).parents[1] / "models/poisson_v1.ptf")
    assert model.mode_names == ("who", "port", "time", "time:day_of_week")
    assert [index.tolist() for index in model.labels[:2]] == [["ann", "bob"], [22, 80]]
    assert model.labels[2].tolist() == AUTUMN.tolist()
    assert (model.info.stop_reason, len(model.info.history)) == ("converged", model.info.iterations)
    assert (state_of(model).training.schema.count, state_of(model).training.options["seed"]) == (
        "n",
        4,
    )
    raw = pd.DataFrame({"who": ["bob"], "port": ["80"], "time": ["27.10.2024 01:30"]})
    assert model.predict(raw) == pytest.approx([10 * 0.7 * 0.6 * 0.2])


def test_unknown_fields_and_members_are_ignored(model, path):
    rewrite(path, lambda d, m: (d.update(extra=1), m.update({"extra.npy": npy([1])})))
    assert_same(ptf.load(path), model)


def test_a_path_in_the_home_folder_loads_as_it_saves(model, monkeypatch, tmp_path):
    monkeypatch.setenv("HOME", str(tmp_path))
    model.save("~/m.ptf")
    assert_same(ptf.load("~/m.ptf"), model)


def test_a_path_is_required(model):
    for call in (model.save, ptf.load):
        with pytest.raises(ValueError, match="path must be"):
            call(io.BytesIO())


def test_a_cut_or_changed_file_is_refused_or_reads_the_same(model, path):
    whole = path.read_bytes()
    for size in range(0, len(whole), 37):
        path.write_bytes(whole[:size])
        with pytest.raises(ValueError, match="damaged"):
            ptf.load(path)
    for at in range(0, len(whole), 5):
        path.write_bytes(whole[:at] + bytes([whole[at] ^ 0x41]) + whole[at + 1 :])
        try:
            outcome = ptf.load(path)
        except ValueError as error:
            outcome = str(error)
        if isinstance(outcome, str):
            assert "damaged" in outcome
        else:
            assert_same(outcome, model)


@pytest.mark.parametrize(
    ("edit", "message"),
    [
        (lambda d, m: d.update(version=3), "newer.*Upgrade"),
        (lambda d, m: d.update(kind="other"), "kind 'other'"),
        (lambda d, m: d.update(format="other"), "not a poissontf model"),
        (lambda d, m: d.update(version="1"), "damaged"),
        (lambda d, m: d["labels"][2].update(zone="Mars/Olympus"), "time zone.*tzdata"),
        (lambda d, m: d.update(total=0), "damaged"),
        (lambda d, m: d.update(schema={}), "damaged"),
        (lambda d, m: d.pop("info"), "damaged.*'info' is missing"),
        (lambda d, m: d["info"].update(converged="no"), "damaged"),
        (lambda d, m: d["labels"][0]["values"].pop(), "damaged.*shape"),
        (lambda d, m: d["labels"][0].update(values=["a", "a", "b"]), "damaged.*distinct"),
        (lambda d, m: d["labels"].pop(), "damaged"),
        (lambda d, m: m.pop("factor1.npy"), "damaged.*factor1"),
        (lambda d, m: m.update({"factor1.npy": npy(np.ones((2, 3)))}), "damaged.*sum to 1"),
        (lambda d, m: m.update({"weights.npy": npy([1, np.nan, 1])}), "damaged.*finite"),
        (lambda d, m: m.update({"weights.npy": npy([1, None, 1])}), "damaged.*pickled"),
        (lambda d, m: m.update({"weights.npy": m["weights.npy"][:-8]}), "damaged.*size"),
    ],
)
def test_a_file_whose_parts_disagree_is_refused(path, edit, message):
    rewrite(path, edit)
    with pytest.raises(ValueError, match=message):
        ptf.load(path)


def test_other_files_are_told_from_damaged_ones(tmp_path):
    (tmp_path / "log.csv").write_text("a,b\n")
    np.savez(tmp_path / "arrays.npz", a=[1])
    for name in ("log.csv", "arrays.npz"):
        with pytest.raises(ValueError, match=f"{name}' is not a poissontf model"):
            ptf.load(tmp_path / name)
    with pytest.raises(FileNotFoundError):
        ptf.load(tmp_path / "absent.ptf")
