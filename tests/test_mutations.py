"""A damaged file gives the right result or a clear ValueError, whichever parser reads it."""

import csv
import io
import json
import shutil
import warnings
import zipfile
from collections import Counter
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import scipy.io
import scipy.sparse
from hypothesis import given, settings
from hypothesis import strategies as st

import poissontf as ptf

pytestmark = pytest.mark.filterwarnings("ignore::sparse_io.DataWarning")

MODES = ["sender", "receiver", "time:day"]
EVENTS = pd.DataFrame(
    {
        "sender": ["a@example.org", "b@example.org", "a@example.org"],
        "receiver": ["b@example.org", "c@example.org", "b@example.org"],
        "time": ["2020-04-13 10:00", "2020-04-14 11:00", "2020-04-13 12:00"],
    }
)
ZEEK = "#separator \\x09\n#fields\tsender\treceiver\ttime\n#types\taddr\tstring\ttime\n"
MAIL = "From: Desk <a@example.org>\nTo: b@example.org,\n c@example.org\nDate: 1 Apr 2020 8:00 Z\n\n"
RECORD = {"sender": "a", "to": [{"name": "b"}, {"name": "c"}], "time": "2020-04-13"}
LOGS = {
    "e.txt": "% asym\n1 2  1586772000\n1\t2 1586772100\n# a\n3 1 1586872000\n",
    "e.w3c": "#Fields: time sender receiver\n2020-04-13 a b\n#Fields: receiver sender time\n"
    "b c 2020-04-14\n",
    "e.json": json.dumps({"n": 2, "Records": [RECORD] * 3, "next": []}),
    "e.combined": '::1 - - [13/Apr/2020:10:00:00 +0200] "GET /a?b HTTP/1.1" 200 5 "-" "\\"c"\n' * 3,
    "e.vpc": "2 1234 eni-1235b8ca ::1 ::2 - - 6 20 4249 1586772000 1586772060 ACCEPT OK\n" * 3,
    "e.nfdump": "ts,sa,da\n2020-04-13 10:00:00,::1,::2\nSummary\nflows,bytes,packets,avg_bps\n"
    "1,60,1,0\n",
}
PIECES = [*(bytes([byte]) for byte in b"\0\xff\"',;\t\r\n #-.019e[{}]\\"), b"9" * 25, b"nan", b""]
EDITS = st.lists(
    st.tuples(
        st.integers(0, 2**20), st.integers(0, 4), st.sampled_from(PIECES) | st.binary(max_size=4)
    ),
    min_size=1,
    max_size=3,
)
KINDS = st.sampled_from(["overwrite", "overwrite", "splice", "splice", "cut"])
TABLES = ["e.csv", "e.jsonl", "e.zeek", "e.mbox", "e.eml", "e.parquet", "e.xlsx"]
TABLES += ["e.txt", "e.w3c", "e.json", "e.combined", "e.vpc", "e.nfdump"]
OTHER_MODES = {
    "e.txt": ["1", "2", "3:day"],
    "e.json": ["sender", "to.name", "time:day"],
    "e.combined": ["client", "path", "time:day"],
    "e.vpc": ["srcaddr", "dstaddr", "start:day"],
    "e.nfdump": ["sa", "da", "ts:day"],
}
TENSORS = ["x.tns", "x.csv", "x.parquet", "x.txt", "dense.txt", "x.mtx", "x.npy", "x.mat"]
CHECKSUMMED = ["e.csv.gz", "e.csv.bz2", "e.csv.xz", "e.zip", "x.npz", "m.ptf"]


def mutated(data, kind, edits):
    for place, length, piece in edits:
        start = place * 7919 % (len(data) + 1)
        end = {"overwrite": start + len(piece), "splice": start + length, "cut": len(data)}[kind]
        data = data[:start] + piece + data[end:]
    return data


@pytest.fixture(scope="module")
def samples(tmp_path_factory):
    folder = tmp_path_factory.mktemp("samples")
    for name in "e.csv", "e.csv.gz", "e.csv.bz2", "e.csv.xz", "e.zip":
        EVENTS.to_csv(folder / name, index=False)
    EVENTS.to_json(folder / "e.jsonl", orient="records", lines=True)
    EVENTS.to_parquet(folder / "e.parquet")
    EVENTS.to_excel(folder / "e.xlsx", index=False)
    (folder / "e.zeek").write_text(ZEEK + "10.0.0.1\tx\\x2cy\t1586772000.5\n" * 3)
    (folder / "e.mbox").write_text(f"From - Wed Apr 1 08:00:00 2020\n{MAIL}Text\n\n" * 2)
    (folder / "e.eml").write_text(MAIL)
    for name, text in LOGS.items():
        (folder / name).write_text(text)

    X, matrix = ptf.from_events(EVENTS, MODES), np.array([[1, 0, 2.5], [0, 3, 0]])
    for name in "x.tns", "x.csv", "x.parquet", "x.txt", "x.npz":
        ptf.write(X, folder / name)
    (folder / "dense.txt").write_text("tensor\n2\n2 2\n1\n0\n2.5\n3\n")
    ptf.write(matrix, folder / "x.mtx")
    np.save(folder / "x.npy", matrix)
    cells = {"subs": X.coords + 1, "vals": X.values[:, None], "size": X.shape}
    scipy.io.savemat(folder / "x.mat", {"T": cells, "S": scipy.sparse.csc_matrix(matrix)})
    shutil.copy(Path(__file__).parent / "models/poisson_v1.ptf", folder / "m.ptf")
    shutil.copy(Path(__file__).parent / "models/updated_v1.ptf", folder / "more.ptf")
    ptf.load(folder / "m.ptf").export(folder / "m.ktensor")
    return folder


def outcome(path):
    """What a file holds, in plain lists; or None if it is refused, in our own words."""
    name = path.name.removeprefix("bad_")
    kind, split = name[0], "to.name" if name == "e.json" else None
    modes = OTHER_MODES.get(name, MODES) if kind == "e" else None
    try:
        found = ptf.load(path) if kind == "m" else ptf.read(path, modes, split=split)
    except ValueError as error:
        found = error
    if isinstance(found, ValueError):
        assert isinstance(found, ptf.InvalidDataError) or path.name in str(found)
        return None
    arrays = [found.weights, *found.factors] if kind == "m" else [found.coords, found.values]
    assert all(np.isfinite(array).all() for array in arrays)
    labels = [list(map(str, index[:1000])) for index in found.labels]
    return found.shape, labels, [array.tolist() for array in arrays]


def damaged(folder, name, data):
    path = folder / f"bad_{name}"
    path.write_bytes(data)
    return path


@pytest.mark.parametrize("name", [*TABLES, *TENSORS, "m.ktensor", *CHECKSUMMED])
@settings(max_examples=100)
@given(KINDS, EDITS)
def test_no_crash_and_under_a_checksum_no_other_result(samples, name, kind, edits):
    whole = outcome(samples / name)
    assert whole is not None
    found = outcome(damaged(samples, name, mutated((samples / name).read_bytes(), kind, edits)))
    assert name not in CHECKSUMMED or found in (None, whole)


@pytest.mark.parametrize("name", ["e.xlsx", "x.npz", "m.ptf", "more.ptf"])
@settings(max_examples=100)
@given(st.integers(0, 99), KINDS, EDITS)
def test_damage_inside_an_intact_archive(samples, name, member, kind, edits):
    file = io.BytesIO()
    with zipfile.ZipFile(samples / name) as old, zipfile.ZipFile(file, "w") as new:
        members = old.namelist()
        for each in members:
            is_hit = each == members[member % len(members)]
            new.writestr(each, mutated(old.read(each), kind, edits) if is_hit else old.read(each))
    found = outcome(damaged(samples, name, file.getvalue()))
    assert found is None or len(found[0]) >= 2


def csv_cells(text):
    header, *rows = (row for row in csv.reader(io.StringIO(text, newline="")) if "".join(row))
    places = [[name.strip().lower() for name in header].index(mode) for mode in MODES[:2]]
    rows = [row for row in rows if "".join(row).strip(' \t,;|"`\x1a')]
    return Counter(tuple(row[place] for place in places) for row in rows)


def json_cells(text):
    rows = [json.loads(line) for line in text.splitlines()]
    return Counter((row["sender"], row["receiver"]) for row in rows)


def edge_cells(text):
    rows = [line.split() for line in text.splitlines() if line.strip(' \t,;|"`\x1a')]
    return Counter((row[0], row[1]) for row in rows if row[0][0] not in "#%")


def w3c_cells(text):
    cells, names = Counter(), []
    for first, *rest in filter(None, map(str.split, text.splitlines())):
        if first == "#Fields:":
            names = rest
        elif first[0] != "#":
            row = dict(zip(names, [first, *rest], strict=True))
            cells[row["sender"], row["receiver"]] += 1
    return cells


def sptensor_cells(text):
    cells = Counter()
    for *indices, value in [line.split() for line in text.splitlines() if line.strip()][4:]:
        cells[tuple(str(int(index) - 1) for index in indices)] += float(value)
    return {cell: value for cell, value in cells.items() if value}


@pytest.mark.parametrize(
    ("name", "oracle"),
    [
        ("e.csv", csv_cells),
        ("e.jsonl", json_cells),
        ("e.txt", edge_cells),
        ("e.w3c", w3c_cells),
        ("x.txt", sptensor_cells),
    ],
)
@settings(max_examples=200)
@given(KINDS, EDITS)
def test_what_is_read_in_silence_is_what_a_plain_parser_reads(samples, name, oracle, kind, edits):
    data = mutated((samples / name).read_bytes(), kind, edits)
    try:
        expected = oracle(data.decode())
        with warnings.catch_warnings():
            warnings.simplefilter("error", ptf.DataWarning)
            modes = OTHER_MODES.get(name, MODES)[:2] if name[0] == "e" else None
            X = ptf.read(damaged(samples, name, data), modes)
    except (ValueError, LookupError, TypeError, csv.Error, ptf.DataWarning):
        return
    labels = [map(str, index[column]) for index, column in zip(X.labels, X.coords.T, strict=True)]
    assert dict(zip(zip(*labels, strict=True), X.values, strict=True)) == expected
