import json
from pathlib import Path

import pandas as pd
import pytest

import poissontf as ptf
from poissontf._models import state_of

FIT = "fit days.csv --modes who to t:day --count n --rank 1 -o m.ptf"


@pytest.fixture
def fitted(run):
    """Ann writes 6 mails a day to Bob, and Cy 2 to someone whose name is a formula."""
    days = pd.date_range("2024-01-01", periods=22)
    pairs = [("ann", "bob", 6), ("cy", "=1+1", 2)]
    events = pd.DataFrame(
        [(a, b, t, n) for t in days for a, b, n in pairs], columns=["who", "to", "t", "n"]
    )
    events[:-2].to_csv("days.csv", index=False)
    events[-2:].to_csv("next.csv", index=False)
    assert run(FIT).status == 0
    return run


def test_it_prints_and_writes_the_librarys_table(fitted):
    lines = fitted("forecast m.ptf --top 1").out.splitlines()
    assert lines[0].split() == ["who", "to", "t", "expected", "low", "high"]
    assert lines[1].split()[:3] == ["ann", "bob", "2024-01-22"]
    for _ in range(2):
        assert fitted("forecast m.ptf --by to --end 2024-01-25 --level 0.5 -o f.csv").status == 0
    wanted = ptf.load("m.ptf").forecast(end="2024-01-25", by="to", level=0.5)
    written = pd.read_csv("f.csv")
    pd.testing.assert_frame_equal(written.iloc[:, 2:], wanted.iloc[:, 2:])
    assert set(written.to) == {"bob", "'=1+1"}
    assert "is no forecast" in fitted("forecast m.ptf -o days.csv").err


def test_cells_exposure_and_closed_days(fitted):
    Path("cells.csv").write_text("Who\ncy\n")
    Path("staff.csv").write_text("t;staff\n2024-01-22;2,0\n2024-01-23;1\n")
    line = "forecast m.ptf --cells cells.csv --top 1 --end 2024-01-24 --exposure staff.csv --json"
    rows = json.loads(fitted(f"{line} --closed 2024-01-23").out)["rows"]
    assert [row["to"] for row in rows] == ["=1+1"] * 2
    assert [row["expected"] for row in rows] == pytest.approx([4, 0], rel=0.03)
    rows = json.loads(fitted("score m.ptf next.csv --closed 2024-01-22 --by t --json").out)["rows"]
    assert (rows[0]["expected"] < 0.1, rows[0]["reason"]) == (True, "closed")


def test_the_fits_exposure_at_the_top_of_a_config_is_not_that_of_new_bins(fitted):
    Path("who.csv").write_text("who,size\nann,1\ncy,2\n")
    Path("job.toml").write_text('exposure = "who.csv"\n')
    for line in FIT, "forecast m.ptf", "score m.ptf next.csv", "update m.ptf next.csv -o m.ptf":
        assert fitted(f"{line} --config job.toml").status == 0


def test_late_events_need_asking(fitted):
    assert fitted("update m.ptf next.csv -o m.ptf").status == 0
    assert "give --late if" in fitted("update m.ptf next.csv -o m.ptf").err
    assert "Added 8 events" in fitted("update m.ptf next.csv -o m.ptf --late").out


@pytest.mark.parametrize("time", ["t:day", "t:day_of_week"])
def test_the_memory_is_saved_unless_it_is_declined(fitted, time):
    def memory_after(line):
        assert fitted(line.replace("t:day", time)).status == 0
        return state_of(ptf.load("m.ptf")).training.memory

    assert memory_after(FIT).values.sum() == 21 * 8
    assert memory_after("update m.ptf next.csv -o m.ptf --no-memory") is None
    assert memory_after(f"{FIT} --no-memory") is None
