"""The state: its guards, its options, its lock, its bounds, and what a kill leaves of it."""

import os
import sqlite3
import threading
from contextlib import closing
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import poissontf as ptf
from benchmarks.watch import beacon, replay_with_kills, traffic
from poissontf import _watch
from poissontf._cli.commands import watch

TODAY = 14
MODES = "--modes", "src", "dst", "time:day"


@pytest.mark.parametrize("name", ["logs/a.csv", "logs", "logs/absent.csv.gz"])
def test_a_log_in_the_place_of_the_state_is_left_alone(new_job, name):
    new_job.write("a.csv", traffic(0))
    content = Path("logs/a.csv").read_bytes()
    status, _, err = new_job.command("watch", name, "logs/a.csv", *MODES)
    assert (status, "Was STATE forgotten?" in err) == (2, True)
    assert (os.listdir("logs"), Path("logs/a.csv").read_bytes()) == (["a.csv"], content)


def test_the_counting_is_fixed_by_the_first_fit_and_not_before(new_job):
    new_job.write("a.csv", *map(traffic, range(3)))
    assert "needs the columns" in new_job.watch(2).err
    assert not Path("state").exists()
    assert "no column 'sorce'" in new_job.watch(2, "--modes", "sorce", "time:day").err
    assert "one mode of time bins" in new_job.watch(2, "--modes", "src", "dst").err
    assert "--min-count" in new_job.watch(2, "--min-count", "1e9", *MODES).err
    assert new_job.watch(2, *MODES).status == new_job.watch(2, *MODES).status == 0
    status, _, err = new_job.watch(2, "--tz", "UTC")
    assert (status, "--tz was not given at the first run" in err) == (2, True)
    assert new_job.learnt() == sum(len(traffic(day)) for day in range(3))


def test_events_are_counted_as_fit_counts_them(new_job):
    rows = pd.concat(map(traffic, range(3)), ignore_index=True)
    rng = np.random.default_rng(0)
    rows = pd.DataFrame(
        {
            "t": rows["time"].dt.strftime("%Y-%m-%dT%H:%M:%SZ"),
            "time": rng.choice(["7;8", "9", ""], len(rows)),
            "ip": [f"10.0.{k}.1" for k in rng.integers(0, 12, len(rows))],
            "count": rng.choice([-5, 0.5, 3, 70], len(rows)),
            "n": rng.integers(0, 4, len(rows)),
        }
    )
    modes = ["t:6h", "time", "ip:/24", "count:0,1,50", "t:day_of_week"]
    flags = "--count", "n", "--split", "time", "--missing", "keep", "--tz", "Asia/Tokyo"
    new_job.write("a.csv", rows)
    for now in "2024-01-03T18:00", "2024-01-04T06:00":
        words = "watch", "state", "logs", "--now", now, "-o", "m.ptf", "--budget", "1e-9"
        assert new_job.command(*words, *flags, "--rank", "1", "--modes", *modes).status == 0
    options = {"split": "time", "missing": "keep", "tz": "Asia/Tokyo", "end": "2024-01-04T06:00"}
    with pytest.warns(ptf.DataWarning, match="from the end"):
        wanted = ptf.fit(ptf.read("logs/a.csv", modes, "n", **options), 1)
    found = ptf.load("m.ptf")
    for ours, theirs in zip(found.labels, wanted.labels, strict=True):
        pd.testing.assert_index_equal(ours, theirs)
    assert found.weights.sum() == pytest.approx(wanted.weights.sum())


def test_a_second_run_waits_and_names_the_first(job, monkeypatch):
    job.write("a.csv", traffic(TODAY))
    told, holders = threading.Event(), []
    monkeypatch.setattr(
        "poissontf._cli.jobs.print_message", lambda m: (holders.append(m), told.set())
    )
    before, second = job.learnt(), threading.Thread(target=job.watch, args=[TODAY])
    with _watch.open_state("state", print):
        second.start()
        assert told.wait(60)
        assert job.learnt() == before
    second.join()
    assert f"locked by process {os.getpid()}" in holders[0]
    assert job.learnt() == before + len(traffic(TODAY))


def test_an_incident_that_could_not_be_printed_comes_with_the_next_run(job, monkeypatch):
    def fail(_):
        raise OSError("No space left")

    job.write("a.csv", traffic(TODAY), beacon(TODAY))
    with monkeypatch.context() as patch:
        patch.setattr(watch, "print_json", fail)
        assert job.watch(TODAY).status == 1
    assert [job.watch(TODAY).status for _ in range(2)] == [4, 0]


@pytest.mark.skipif(not hasattr(os, "fork"), reason="needs fork")
@pytest.mark.filterwarnings("ignore:.*fork:DeprecationWarning")
def test_kills_change_nothing(tmp_path):
    same = replay_with_kills(tmp_path, n_history=12, n_nights=5, n_kills=8)
    assert same == dict.fromkeys(same, True)


def test_old_bins_leave_the_state_and_the_model(job):
    job.write("a.csv", *map(traffic, range(TODAY, TODAY + 7)))
    assert "--keep must be at least 7" in job.watch(TODAY + 6, "--keep", "1").err
    assert job.watch(TODAY - 1, "--keep", "7").status == 0
    assert "are no longer kept" in job.watch(TODAY + 6).err
    assert job.learnt() == sum(len(traffic(day)) for day in range(TODAY, TODAY + 7))
    with _watch.open_state("state") as store:
        assert store.column("SELECT count(DISTINCT bin) FROM rows") == [7]
        assert store.column("SELECT count(*) FROM bins") == [7]


def test_a_model_whose_forecasts_grow_worse_is_fitted_again_at_a_new_rank(new_job):
    def reorganised(day):
        rows = traffic(day)
        is_moved = rows["src"].str[2:].astype(int) % 8 >= 4
        return rows.assign(dst=rows["dst"].where(~is_moved, rows["dst"] + f"-{day % 3}"))

    new_job.write("a.csv", *map(traffic, range(21)))
    Path("ignore.csv").write_text("kind\nsurge\ndrop\nspread\nshift\nnew_pair\nnew_label\n")
    assert "rank 4" in new_job.watch(20, *MODES).err
    new_job.write("b.csv", *map(reorganised, range(21, 28)))
    assert "have grown worse" in new_job.watch(27, "--ignore", "ignore.csv").err
    assert new_job.command("show", "state", "--json").records[0]["rank"] > 4


def test_a_running_beacon_is_no_reason_to_fit_again(new_job):
    new_job.write("a.csv", *map(traffic, range(21)))
    new_job.watch(20, *MODES)
    new_job.write("b.csv", *map(traffic, range(21, 28)), *map(beacon, range(21, 28)))
    status, _, err = new_job.watch(27)
    assert (status, "grown worse" in err) == (4, False)


def test_a_damaged_or_later_state_is_refused(job):
    with closing(sqlite3.connect("state/state.sqlite")) as database:
        database.execute("PRAGMA user_version = 2")
    assert "has format 2" in job.watch(TODAY).err
    Path("state/state.sqlite").write_text("Not a database, but long enough to have a header.")
    status, _, err = job.command("incidents", "state")
    assert (status, "is damaged" in err) == (2, True)
