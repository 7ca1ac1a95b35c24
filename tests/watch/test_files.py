"""Each event counts once, whatever happens to the files."""

import gzip
import os
import shutil
from pathlib import Path

import pandas as pd
import pytest

from benchmarks.watch import traffic
from poissontf._watch import intake

TODAY = 14
ROWS = traffic(TODAY)


def taken(job, *flags):
    """The new rows of a run while today is still open, and what else it said."""
    status, out, err = job.watch(TODAY - 1, *flags)
    assert (status, out) == (0, "")
    return int(err.rpartition("took ")[2].split()[0].replace(",", "")), err


def test_a_log_is_known_under_any_name_and_in_any_format(job):
    job.write("conn.csv", ROWS[:3])
    assert taken(job)[0] == 3
    job.write("conn.csv", ROWS[:200])
    shutil.copy("logs/conn.csv", "early-copy.csv")
    job.write("conn.csv", ROWS[:300])
    assert taken(job)[0] == 297
    Path("logs/conn.csv.1.gz").write_bytes(gzip.compress(Path("logs/conn.csv").read_bytes()))
    shutil.move("early-copy.csv", "logs")
    ROWS[:300].to_parquet("logs/export.parquet")
    job.write("conn.csv", ROWS[300:])
    assert taken(job)[0] == len(ROWS) - 300
    before = job.learnt()
    shutil.rmtree("logs")
    assert job.watch(TODAY).status == 0
    assert job.learnt() == before + len(ROWS)


def test_joined_overlapping_and_edited_copies_add_only_what_is_new(job):
    job.write("a.csv", ROWS[:100])
    job.write("b.csv", ROWS[100:200])
    assert taken(job)[0] == 200
    job.write("joined.csv", ROWS[:205])
    job.write("overlap.csv", ROWS[150:250])
    job.write("a.csv", ROWS[:100].drop(index=[2, 50]))
    assert taken(job)[0] == 50
    job.write("overlap.csv", ROWS[150:252])
    assert taken(job)[0] == 2


def test_equal_events_are_separate_events(job):
    same = pd.concat([ROWS[:1]] * 40)
    job.write("a.csv", same, ROWS[1:50])
    assert taken(job)[0] == 89
    job.write("a.csv", same, ROWS[1:50], same)
    job.write("b.csv", ROWS[60:61], same)
    assert taken(job)[0] == 81


def test_unchanged_and_renamed_files_are_not_read(job, monkeypatch):
    job.write("a.csv", ROWS)
    taken(job)
    os.rename("logs/a.csv", "logs/a.csv.1")
    monkeypatch.setattr(intake, "read_file", lambda *_: pytest.fail("It was read again."))
    assert taken(job)[0] == 0


@pytest.mark.parametrize("name", ["a.csv", "a.jsonl"])
def test_half_a_line_waits_for_the_rest(job, name):
    rows = ROWS.astype(str)
    text = (
        rows.to_csv(index=False) if name == "a.csv" else rows.to_json(orient="records", lines=True)
    )
    total = 0
    for size in 7, 1000, 1003, len(text) - 3, len(text):
        Path("logs", name).write_text(text[:size])
        total += taken(job)[0]
    assert total == len(ROWS)
    job.watch(TODAY)
    assert job.command("show", "state", "--json").records[0]["shape"] == [24, 24, TODAY + 1]


def test_a_last_line_without_an_end_counts_once_the_file_has_settled(job):
    Path("logs/a.csv").write_text(ROWS.to_csv(index=False).rstrip())
    assert "last line of logs/a.csv has no line end" in job.watch(TODAY).err
    before = job.learnt()
    os.utime("logs/a.csv", (0, 0))
    assert job.watch(TODAY).status == 0
    assert job.learnt() == before + 1


def test_a_bad_file_is_named_and_holds_up_its_bin_for_one_day(job):
    Path("logs/a.csv").write_text(ROWS.to_csv(index=False) + "soon,pc1,srv6\n")
    before = job.learnt()
    status, out, err = job.watch(TODAY)
    assert (status, out) == (2, "")
    assert f"'soon' at line {len(ROWS) + 2} of logs/a.csv" in err
    job.write("b.csv", traffic(TODAY + 1))
    assert [each["kind"] for each in job.watch(TODAY + 1).records] == ["drop"]
    assert job.watch(TODAY + 1, "--bad-dates", "drop").status == 0
    assert job.learnt() == before + len(ROWS) + len(traffic(TODAY + 1))


def test_what_is_no_log_is_passed_over(job):
    Path("logs/README").write_text("These are the logs.\n")
    Path("logs/just-rotated.csv").touch()
    Path("logs/.conn.csv.swp").write_bytes(b"\0")
    job.write("header.csv", ROWS[:0])
    assert "Skipped logs/README" in taken(job)[1]


def test_wrong_dates_are_reported_and_stretch_nothing(new_job):
    wrong = ROWS[:2].assign(time=pd.to_datetime(["2099-01-01", "1971-01-01"]))
    new_job.write("a.csv", *map(traffic, range(6)), wrong)
    status, _, err = new_job.watch(4, "--rank", "2", "--modes", "src", "dst", "time:day")
    assert status == 0
    assert "Set aside 1 row (first: 2099-01-01" in err
    assert "Left out 1 row from as early as 1971-01-01" in err
    assert "--end" not in err  # It would keep the job from closing any later bin.
    assert new_job.learnt() == sum(len(traffic(day)) for day in range(5))
    new_job.write("b.csv", wrong[::-1])
    assert "Left out 1 row (first: 1971-01-01 00:00:00 at line 2" in new_job.watch(5).err
    assert new_job.command("show", "state", "--json").records[0]["shape"][2] == 6


def test_a_later_file_shows_the_order_of_day_and_month(new_job):
    for day in 9, 10, 11, 12:
        rows = traffic(day)
        new_job.write(f"{day:02}.csv", rows.assign(time=rows["time"].dt.strftime("%d/%m/%Y %H:%M")))
    assert new_job.watch(12, "--rank", "2", "--modes", "src", "dst", "time:day").status == 0
    assert new_job.learnt() == sum(len(traffic(day)) for day in range(9, 13))


def test_a_writer_that_died_within_a_line_costs_only_that_line(job):
    Path("logs/a.csv").write_text(ROWS.to_csv(index=False) + "2024-01-15 23:59:59,pc")
    os.utime("logs/a.csv", (0, 0))
    n_rows, err = taken(job)
    assert (n_rows, f"cut short. Line {len(ROWS) + 2} of logs/a.csv" in err) == (len(ROWS), True)


def test_a_few_rows_are_known_by_their_exact_times(job):
    few = ROWS[::30]
    job.write("a.csv", few[:3])
    job.write("b.csv", few[3:6])
    assert taken(job)[0] == 6
    job.write("joined.csv", few[:7])
    assert taken(job)[0] == 1
    job.write("newest-first.csv", few[4:9][::-1])
    assert taken(job)[0] == 2


def test_two_busy_sensors_share_events_by_chance(job):
    for seed in 0, 1:
        seconds = pd.Series(range(60)).sample(300, replace=True, random_state=seed)
        times = ROWS["time"][0] + pd.to_timedelta(seconds, "s")
        job.write(f"{seed}.csv", pd.DataFrame({"time": times, "src": "pc1", "dst": "srv6"}))
    assert taken(job)[0] == 600


def test_a_sorted_export_of_dates_may_be_overwritten_or_rotated(job):
    rows = ROWS.assign(time=ROWS["time"].dt.normalize())
    for n_rows, n_new in (10, 10), (25, 15), (60, 35):
        job.write("today.csv", rows[:n_rows].sort_values(["src", "dst"]))
        assert taken(job)[0] == n_new
    job.write("live.csv", rows[100:103])
    assert taken(job)[0] == 3
    os.rename("logs/live.csv", "logs/live.csv.1")
    job.write("live.csv", rows[100:110][::-1])
    assert taken(job)[0] == 10


def test_an_overwritten_table_of_counts_replaces_its_earlier_counts(new_job):
    def write(name, rows):
        cells = rows.assign(time=rows["time"].dt.date).value_counts(["time", "src", "dst"])
        new_job.write(name, cells.sort_index().reset_index(name="n"))

    history = pd.concat(map(traffic, range(TODAY)))
    write("history.csv", history)
    flags = "--rank", "4", "--count", "n", "--modes", "src", "dst", "time:day"
    new_job.watch(TODAY - 1, *flags)
    for n_rows, day in (100, TODAY - 1), (len(ROWS) - 5, TODAY), (len(ROWS), TODAY):
        write("today.csv", ROWS[:n_rows])
        assert new_job.watch(day, "--forget", "0")[:2] == (0, "")
    assert new_job.learnt() == len(history) + len(ROWS)


def test_a_key_that_a_whole_file_lacks_is_empty_there(job):
    ROWS[["time", "src"]].astype(str).to_json("logs/a.json", orient="records")
    assert taken(job, "--missing", "keep")[0] == len(ROWS)


def test_short_logs_of_one_moment_are_told_apart_by_their_other_fields(job):
    for region in "eu", "us", "ap":
        job.write(f"{region}.csv", ROWS[:1].assign(region=region))
    assert taken(job)[0] == 3
    job.write("copy.csv", ROWS[:1].assign(region="us"))
    Path("logs/eu.csv.gz").write_bytes(gzip.compress(Path("logs/eu.csv").read_bytes()))
    os.remove("logs/eu.csv")
    assert taken(job)[0] == 0
