"""The commands `name` and `profile`."""

import json
from pathlib import Path

import pandas as pd
import pytest

import poissontf as ptf


@pytest.fixture(autouse=True)
def fitted(run):
    assert run("fit mail.csv --modes sender receiver --count n --rank 2 -o m.ptf").status == 0


def test_names_are_saved_and_shown(run):
    assert "name" not in json.loads(run("show m.ptf --json").out)["components"][0]
    assert "a=b (component 0): 8 events" in run("name m.ptf 0=a=b 1=c -o m.ptf").out
    assert run("name m.ptf 1= -o m.ptf").status == 0
    components = json.loads(run("show m.ptf --relevance --json").out)["components"]
    assert [each["name"] for each in components] == ["a=b", None]


@pytest.mark.parametrize(
    ("words", "cause"),
    [
        ("0=a", "-o"),
        ("a b -o m.ptf", "0=mail"),
        ("2=a -o m.ptf", "0 to 1"),
        ("0=a 0=b -o m.ptf", "twice"),
        ("0=a -o mail.csv", "is no model"),
    ],
)
def test_bad_names_change_nothing(run, words, cause):
    status, _, err = run(f"name m.ptf {words}")
    assert (status, cause in err, ptf.load("m.ptf").names) == (2, True, (None, None))


def test_a_profile_is_printed_or_written(run):
    lines = run("profile m.ptf mail.csv --by time:day --no-group").out.splitlines()
    assert lines[1].split()[:4] == ["2024-01-01", "0", "8.0", "100%"]
    assert lines[3].split() == ["2024-01-02", "0", "0.0"]
    for _ in range(2):
        done = run("profile m.ptf mail.csv --by time:month --level 0.5 -o p.csv --json")
    table = ptf.load("m.ptf").profile("mail.csv", "time:month", 0.5)
    assert pd.read_csv("p.csv")["low"].tolist() == pytest.approx(table["low"].tolist())
    assert [row["events"] for row in json.loads(done.out)["rows"]] == pytest.approx([8, 4])
    Path("log.csv").write_text("a,b\n1,2\n")
    assert "is no profile" in run("profile m.ptf mail.csv --by time -o log.csv").err
