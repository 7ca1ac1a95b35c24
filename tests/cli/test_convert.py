import io
import json
import subprocess
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import poissontf as ptf

MODES = "--modes sender receiver time:day --count n"


def test_a_table_through_every_labelled_format(run):
    expected = ptf.read("mail.csv", MODES.split()[1:4], "n")
    status, out, _ = run(f"convert mail.csv x.tns.gz {MODES} --json")
    assert (status, json.loads(out)["nnz"], json.loads(out)["shape"]) == (0, 3, [2, 3, 3])
    for line in "x.tns.gz x.npz", "x.npz x.parquet", "x.parquet x.out --to genten":
        assert run(f"convert {line}").status == 0
    assert all(map(pd.Index.equals, ptf.read("x.parquet").labels, expected.labels))
    np.testing.assert_array_equal(ptf.read("x.out").to_dense(), expected.to_dense())


def test_a_model_goes_out_and_starts_a_fit_again(run):
    assert run(f"fit mail.csv {MODES} --rank 2 -o m.ptf --export f.csv").status == 0
    for line in "m.ptf g.csv", "m.ptf m.ktensor", "m.ktensor n.ptf":
        assert run(f"convert {line}").status == 0
    assert Path("f.csv").read_text() == Path("g.csv").read_text()
    assert "from another program" in run("show n.ptf").out
    again = json.loads(run(f"fit mail.csv {MODES} --rank 2 --init m.ktensor --json").out)
    assert again["iterations"] == 1


def test_standard_input(run, monkeypatch):
    february = Path("mail.csv").read_bytes().replace(b"2024-01", b"2024-02")
    monkeypatch.setattr("sys.stdin", io.TextIOWrapper(io.BytesIO(february)))
    assert json.loads(run(f"convert - mail.csv x.npz {MODES} --json").out)["total"] == 24


@pytest.mark.parametrize(
    ("line", "message"),
    [
        (f"convert mail.csv mail.csv {MODES}", "also an input"),
        (f"convert mail.csv x.foo {MODES}", "which format to write"),
        (f"convert mail.csv x.ptf {MODES}", "run fit"),
        (f"convert mail.csv x.mtx {MODES}", "two modes"),
        (f"convert . x.npz {MODES}", "a folder that is read"),
        ("convert mail.csv x.tns", "--modes"),
        (f"fit mail.csv {MODES} --rank 1 --export f.foo", "which format to write"),
        (f"fit mail.csv {MODES} --rank 1 -o m.ptf --checkpoint m.ptf", "Two outputs"),
    ],
)
def test_a_refusal_writes_nothing(run, line, message):
    status, out, err = run(line)
    assert (status, out, [path.name for path in Path().iterdir()]) == (2, "", ["mail.csv"])
    assert message in err


@pytest.mark.parametrize("options", [MODES, "--count n"])
def test_a_forgotten_output_does_not_cost_the_last_log(run, options):
    Path("more.csv").write_text(log := Path("mail.csv").read_text().upper())
    status, _, err = run(f"convert mail.csv more.csv {options}")
    assert (status, "--overwrite" in err, Path("more.csv").read_text()) == (2, True, log)
    for flags in "--to csv", "":  # The second replaces a tensor.
        assert run(f"convert mail.csv more.csv {MODES} {flags}").status == 0


def test_standard_output_may_be_a_log(run):
    Path("all.txt").write_text("# kept\n")
    with open("all.txt", "a") as log:
        words = f"-m poissontf convert mail.csv - --to tns {MODES}".split()
        subprocess.run([sys.executable, *words], stdout=log, check=True)
    assert Path("all.txt").read_text().startswith("# kept\n# shape: 2 3 3\n")
    assert ptf.read("all.txt").values.sum() == 12


def test_the_inputs_may_come_from_a_config_file(run):
    Path("c.toml").write_text('files = ["mail.csv"]\nmodes = ["sender", "receiver"]')
    assert run("convert ~$x.npz --config c.toml").status == 0
    assert ptf.read("~$x.npz").shape == (2, 3)
