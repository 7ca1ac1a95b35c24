"""Files as other programs write them give their counts, by Python and by `inspect`'s command."""

import json
import shlex
from pathlib import Path

import numpy as np
import pytest

import poissontf as ptf
from poissontf._cli import main

pytestmark = pytest.mark.filterwarnings("ignore::sparse_io.DataWarning")

CASES = Path(__file__).parents[1] / "cases"
AUTHOR = "authorships.author.display_name"
# The files, the modes, further options, and the count of each cell, with times to the hour.
COUNTS = [
    ("snap-temporal.txt", "1 2 3:day", {}, {"1 2 2024-03-04 00": 2, "3 1 2024-03-05 00": 1}),
    (
        "date-and-time.csv",
        "client date+time:hour",
        {},
        {"a 2024-03-04 00": 1, "a 2024-03-04 09": 1, "b 2024-03-05 09": 1},
    ),
    (
        "date-and-time.csv",
        "date:day time:hour_of_day",
        {},
        {"2024-03-04 00 0": 1, "2024-03-04 00 9": 1, "2024-03-05 00 9": 1},
    ),
    (
        "iis-w3c.log",
        "c-ip cs-uri-stem date:day",
        {},
        {"192.0.2.1 /a 2024-03-04 00": 2, "192.0.2.2 /b 2024-03-05 00": 1},
    ),
    (
        "nfdump-summary.csv",
        "sa da ts:hour",
        {"count": "ipkt"},
        {"10.0.0.1 192.0.2.1 2024-03-04 10": 7, "10.0.0.2 192.0.2.2 2024-03-04 11": 1},
    ),
    (
        "cloudtrail.json",
        "userIdentity.userName eventName eventTime:day",
        {},
        {"ann GetObject 2024-03-04 00": 2, "bob PutObject 2024-03-04 00": 1},
    ),
    (
        "openalex-works.jsonl",
        f"{AUTHOR} publication_year:year",
        {"split": AUTHOR},
        {"Ann Ash 2020-01-01 00": 1, "Bo Birch 2020-01-01 00": 2},
    ),
    (
        "takeout.mbox",
        "sender date:day",
        {},
        {
            f"{who}@example.org 2024-03-0{day} 00": 1
            for who, day in [("ann", 4), ("ann", 5), ("bob", 5), ("cy", 6)]
        },
    ),
    (
        "zeek-tsv.log zeek-iso.log",
        "id.orig_h ts:hour",
        {},
        {"10.0.0.1 2024-03-04 10": 2, "10.0.0.1 2024-03-04 11": 1},
    ),
    (
        "isoweek.csv",
        "region week:week",
        {"count": "cases"},
        {"a 2020-12-21 00": 3, "a 2020-12-28 00": 4, "b 2021-01-04 00": 5},
    ),
    ("one-percent.mtx", "", {}, {"0 1": 1, "0 2": 1, "1 0": 1, "2 0": 1}),
    ("inline-patch.mbox", "sender date:day", {}, {"ann@example.org 2024-03-04 00": 2}),
    (
        "mail-folders",
        "sender recipient",
        {},
        {"a@x.org b@x.org": 1, "c@x.org d@x.org": 1, "e@x.org f@x.org": 1},
    ),
    ("address-as-name.eml", "sender recipient", {}, {"a@x.org jo@x.org": 1}),
    ("year-60.eml", "sender date:year", {}, {"a@x.org 1960-01-01 00": 1}),
    ("spark-int96.parquet", "u t:hour", {"tz": "America/New_York"}, {"a 2020-06-30 22": 1}),
    ("periods.parquet", "u p:month", {}, {"a 2020-04-01 00": 1}),
    ("dates-1904.xlsx", "u t:day", {"date_format": "excel"}, {"a 2020-04-13 00": 1}),
    ("escapes.xlsx", "u v", {}, {"a b": 2}),
    ("zeek-vector.log", "q answers", {"split": "answers"}, {"a x": 1}),
    ("logical.mat", "", {}, {"0 2": 1, "1 0": 1, "1 1": 1}),
]
each_case = pytest.mark.parametrize(
    ("files", "modes", "options", "expected"), COUNTS, ids=[case[0] for case in COUNTS]
)


@pytest.fixture(autouse=True)
def _among_the_files(monkeypatch):
    monkeypatch.chdir(CASES)


def counts(X):
    def text(label):
        return label.strftime("%Y-%m-%d %H") if hasattr(label, "hour") else str(label)

    cells = ([index[k] for index, k in zip(X.labels, cell, strict=True)] for cell in X.coords)
    return dict(zip((" ".join(map(text, cell)) for cell in cells), X.values.tolist(), strict=True))


def suggested_counts(capsys, tmp_path, words):
    """What the suggested command would fit: `convert` takes the same flags for reading."""
    assert main(["inspect", *words, "--json"]) == 0
    _, _, *reading, _, _ = shlex.split(json.loads(capsys.readouterr().out)["command"])
    n_files = next((k for k, word in enumerate(reading) if word.startswith("--")), len(reading))
    target = str(tmp_path / "x.npz")
    assert main(["convert", *reading[:n_files], target, *reading[n_files:]]) == 0
    capsys.readouterr()
    return ptf.read(target)


@each_case
def test_from_python(files, modes, options, expected):
    assert counts(ptf.read(files.split(), modes.split() or None, **options)) == expected


@each_case
def test_by_the_command_for_those_modes(capsys, tmp_path, files, modes, options, expected):
    words = files.split() + (["--modes", *modes.split()] if modes else [])
    for name, value in options.items():
        words += [f"--{name.replace('_', '-')}", value]
    assert counts(suggested_counts(capsys, tmp_path, words)) == expected


@each_case
def test_the_unprompted_command_counts_every_event(
    capsys, tmp_path, files, modes, options, expected
):
    is_by_flow = files == "nfdump-summary.csv"  # Packets are counted only on request.
    total = suggested_counts(capsys, tmp_path, files.split()).values.sum()
    assert total == (3 if is_by_flow else sum(expected.values()))


@pytest.mark.parametrize(
    ("file", "flags"),
    [
        ("snap-temporal.txt", "--modes 1 2 3:hour"),
        ("date-and-time.csv", "--modes client page date+time:hour"),
        ("iis-w3c.log", "--modes cs-uri-stem c-ip date+time:hour"),
        ("nfdump-summary.csv", "--modes sa da ts:minute"),
        ("cloudtrail.json", "--modes eventName userIdentity.userName eventTime:day"),
        ("openalex-works.jsonl", f"{AUTHOR} --split {AUTHOR}"),
        ("isoweek.csv", "--modes region week:week --count cases"),
    ],
)
def test_the_suggested_command_fits(capsys, file, flags):
    assert main(["inspect", file, "--json"]) == 0
    found = json.loads(capsys.readouterr().out)
    assert flags in found["command"]
    assert main([*shlex.split(found["command"])[1:], "--json"]) == 0
    assert json.loads(capsys.readouterr().out)["total"] == pytest.approx(found["tensor"]["total"])


@pytest.mark.parametrize(
    ("file", "modes", "message"),
    [
        ("snap-temporal.txt", None, r'modes=\["1", "2", "3:day"\]'),
        ("date-and-time.csv", ["client", "date:hour_of_day"], "hour_of_day"),
        ("unsaved-formulas.xlsx", ["u", "v"], "row 3"),
        ("incomplete.mat", None, "unknown"),
        ("classdef-and-matrix.mat", None, "'X'"),
    ],
)
def test_refusals(file, modes, message):
    with pytest.raises(ptf.InvalidDataError, match=message):
        ptf.read(file, modes)


@pytest.mark.parametrize("order", [1, -1])
def test_a_model_of_either_zeek_log_scores_and_takes_the_other(tmp_path, order):
    old, new = ["zeek-tsv.log", "zeek-iso.log"][::order]
    model = ptf.fit(ptf.read(old, ["id.orig_h", "ts:hour"]), 1)
    assert np.isfinite(model.score(new)["log_p"]).all()
    # An update takes only later events, so those of 10:00 move to 12:00.
    (tmp_path / new).write_text(Path(new).read_text().replace("17095464", "17095536"))
    assert len(model.update(tmp_path / new).labels[1]) == 2


@pytest.mark.parametrize("file", ["complex.mat", "complex.npy"])
def test_a_complex_matrix_gets_its_best_fit(tmp_path, file):
    assert main(["fit", file, "--loss", "ls", "--rank", "1", "-o", str(tmp_path / "m.ptf")]) == 0
    left, values, right = np.linalg.svd(np.load("complex.npy"))
    best = values[0] * np.outer(left[:, 0], right[0])
    np.testing.assert_allclose(ptf.load(tmp_path / "m.ptf").to_dense(), best, atol=1e-3)
