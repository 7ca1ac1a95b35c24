"""An output replaces only a file of its own kind, and two updates lose nothing."""

import gzip
import subprocess
import sys
from pathlib import Path

import numpy as np
import openpyxl
import pandas as pd
import pytest

import poissontf as ptf
from poissontf._cli import inputs

MODES = "--modes sender receiver time:day --count n"
HEADER = "sender,receiver,time,n\n"
WRITERS = [
    f"fit mail.csv {MODES} --rank 1 -o {{}}",
    f"fit mail.csv {MODES} --rank 1 --export {{}}",
    "score m.ptf new.csv -o {}",
    "update m.ptf new.csv -o {}",
    "report m.ptf -o {}",
    f"convert mail.csv {{}} {MODES}",
    "convert m.ptf {}",
]


@pytest.fixture(autouse=True)
def trained(run):
    Path("new.csv").write_text(f"{HEADER}ann,bob,2024-01-04,6\n")
    assert run(f"fit mail.csv {MODES} --rank 2 -o m.ptf").status == 0


@pytest.mark.parametrize("line", WRITERS)
@pytest.mark.parametrize("name", ["log.csv", "log.csv.gz", "log.parquet", "notes.csv"])
def test_a_log_is_replaced_only_if_asked(run, line, name):
    log = pd.read_csv("mail.csv").assign(n=1)
    log.to_parquet("log.parquet")
    log.to_csv("log.csv", index=False)
    log.to_csv("log.csv.gz", index=False)
    Path("notes.csv").write_bytes(b"\0\1 not even text")
    before = Path(name).read_bytes()
    status, _, err = run(line.format(name))
    assert (status, name in err, "--overwrite" in err) == (2, True, True)
    assert Path(name).read_bytes() == before
    assert run(f"{line.format(name)} --overwrite").status == 0
    assert Path(name).read_bytes() != before


@pytest.mark.parametrize("first", WRITERS)
def test_each_output_replaces_its_own_kind_alone(run, first):
    kinds = ["model", "factors", "alerts", "model", "page", "tensor", "factors"]
    Path("out.csv").touch()
    assert run(first.format("out.csv")).status == 0
    written = Path("out.csv").read_bytes()
    for second, kind in zip(WRITERS, kinds, strict=True):
        Path("out.csv").write_bytes(written)
        is_same = kind == kinds[WRITERS.index(first)]
        assert run(second.format("out.csv")).status == (0 if is_same else 2), second


@pytest.mark.parametrize(
    ("line", "names"),
    [
        ("score m.ptf new.csv -o {}", "a.tsv.gz a.parquet a.xlsx"),
        ("score m.ptf new.csv --threshold 1e9 -o {}", "a.csv a.parquet a.xlsx"),
        ("convert m.ptf {}", "a.xlsx a.ktensor a.txt.gz a.ptf"),
        (f"convert mail.csv {{}} {MODES}", "a.tns.gz a.npz a.parquet a.tsv a.sptensor"),
        (f"convert mail.csv {{}} {MODES} --to genten", "a.out"),
        (f"convert mail.csv {{}} {MODES} --to tsv", "a.out a.csv"),
    ],
)
def test_a_job_can_be_run_again_in_any_format(run, line, names):
    for name in names.split():
        assert [run(line.format(name)).status for _ in range(2)] == [0, 0], name


def test_a_new_fit_replaces_a_damaged_model(run):
    Path("m.ptf").write_bytes(Path("m.ptf").read_bytes()[:200])
    assert run(WRITERS[0].format("m.ptf")).status == 0


@pytest.mark.parametrize("flags", ["", "--to tns", "--to parquet"])
def test_a_log_that_ends_in_a_count_is_no_tensor_to_replace(run, flags):
    Path("a.csv").write_text("src,dst,count\na,b,1\n")
    Path("b.csv.gz").write_bytes(before := gzip.compress(b"src,dst,count\nc,d,2\n"))
    assert run(f"convert a.csv b.csv.gz {flags}").status == 2
    assert Path("b.csv.gz").read_bytes() == before


def test_updates_at_once_lose_no_day():
    days = range(4, 8)
    for day in days:
        Path(f"{day}.csv").write_text(f"{HEADER}ann,bob,2024-01-0{day},{2**day}\n")
    command = [sys.executable, "-m", "poissontf", "update", "m.ptf", "-o", "m.ptf", "--"]
    jobs = [subprocess.Popen([*command, f"{day}.csv"]) for day in days]
    statuses = [job.wait(120) for job in jobs]
    added = sum(2**day for day, status in zip(days, statuses, strict=True) if status == 0)
    assert (0 in statuses, set(statuses) <= {0, 2}) == (True, True)
    assert ptf.load("m.ptf").weights.sum() == pytest.approx(12 + added)


def test_an_update_does_not_undo_a_fit_that_ended_meanwhile(run, monkeypatch):
    open_logs = inputs.open_logs

    def refit_first(args):
        ptf.fit(np.ones((2, 2)), 1).save("m.ptf")
        return open_logs(args)

    monkeypatch.setattr(inputs, "open_logs", refit_first)
    status, _, err = run("update m.ptf new.csv -o m.ptf")
    assert (status, "Run the command again" in err, ptf.load("m.ptf").shape) == (2, True, (2, 2))


def labels_in_workbook(run, labels):
    events = pd.DataFrame({"who": labels, "what": "x", "t": "2024-01-01"})
    events.to_parquet("old.parquet")
    events.assign(t="2024-01-02").to_parquet("new.parquet")
    assert run("fit old.parquet --modes who what t:day --rank 1 -o m.ptf").status == 0
    outcome = run("score m.ptf new.parquet -o alerts.xlsx")
    if outcome.status:
        return outcome.err
    return sorted(cell.value for cell in openpyxl.load_workbook("alerts.xlsx").active["A"][1:])


@pytest.mark.parametrize(
    "labels", [[1234567890123456789, 1234567890123456790], [0.1 + 0.2, 0.3], ["a" * 32_767, "b"]]
)
def test_a_workbook_holds_labels_as_exact_text(run, labels):
    assert labels_in_workbook(run, labels) == sorted(map(str, labels))


def test_a_workbook_escapes_what_xml_cannot_hold(run):
    found = labels_in_workbook(run, ["a\x01b", "a_x0001_b"])
    assert found == ["a_x0001_b", "a_x005F_x0001_b"]


def test_a_label_too_long_for_a_workbook_is_refused(run):
    assert "holds 32,767. Write .csv" in labels_in_workbook(run, ["a" * 32_768, "b"])
    assert "holds 32,767" in run("convert m.ptf factors.xlsx").err
    assert list(Path().glob("*.xlsx")) == []
