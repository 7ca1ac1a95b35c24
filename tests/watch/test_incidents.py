"""An incident from its first night to its last, and what the model learns meanwhile."""

import json
import os
import shutil
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from benchmarks.watch import beacon, traffic

TODAY = 14


def test_a_beacon_is_one_incident_until_it_is_accepted(job):
    statuses = []
    for day in range(TODAY, TODAY + 3):
        job.write(f"{day}.csv", traffic(day), beacon(day))
        statuses.append(job.watch(day).status)
    (incident,) = job.incidents()
    assert statuses == [4, 0, 0]
    assert (incident["first_seen"], incident["bins_running"]) == ("2024-01-15T00:00:00", 3)
    assert (incident["first"], incident["last"]) == ("2024-01-15T00:00:00", "2024-01-17T23:45:00")
    assert "first seen 2024-01-15, 3 bins running" in job.command("incidents", "state").out
    ordinary = sum(len(traffic(day)) for day in range(TODAY + 3))
    assert job.learnt() == ordinary

    assert job.command("accept", "state", incident["id"], "nonsense").status == 2
    assert job.learnt() == ordinary
    for _ in range(2):
        assert job.command("accept", "state", incident["id"]).status == 0
        assert job.learnt() == ordinary + 3 * 96
    job.write("next.csv", traffic(TODAY + 3), beacon(TODAY + 3))
    status, _, err = job.watch(TODAY + 3)
    assert (status, "as a large incident has become normal" in err) == (0, True)
    assert job.learnt() == ordinary + 4 * 96 + len(traffic(TODAY + 3))


def test_a_config_file_names_the_state_for_explain_and_accept(job):
    job.write("a.csv", traffic(TODAY), beacon(TODAY), beacon(TODAY, "pc9", "other"))
    ids = [each["id"] for each in job.watch(TODAY).records]
    Path("job.toml").write_text('state = "state"\njson = true\n')
    for words in [ids[0]], ["state", ids[0]]:
        assert job.command("explain", *words, "--config", "job.toml").records[0]["id"] == ids[0]
    assert job.command("accept", "--config", "job.toml", *ids).status == 0
    assert {each["status"] for each in job.incidents()} == {"accepted"}


def test_explain_shows_nothing_that_an_incident_lacks(job):
    job.write("a.csv", traffic(TODAY), beacon(TODAY, "stranger", "evil"))
    strangers, *_, silence = job.watch(TODAY + 1).records
    assert "components" not in job.command("explain", "state", strangers["id"]).out
    out = job.command("explain", "state", silence["id"]).out
    assert ("observed" in out, "rows" in out, "expected" in out) == (True, False, False)


def test_in_time_what_recurs_is_learnt_and_what_came_once_is_not(job):
    days = range(TODAY, TODAY + 4)
    job.write("a.csv", *map(traffic, days), *map(beacon, days), beacon(TODAY, "pc9", "once")[:30])
    assert job.watch(days[-1], "--hold", "3").status == 4
    found = {each["labels"]["dst"]: each["status"] for each in job.incidents()}
    assert found == {"evil": "learnt", "once": "closed"}
    assert job.learnt() == sum(len(traffic(day)) for day in range(days.stop)) + 4 * 96


@pytest.mark.parametrize("what_came", ["nothing", "a header", "yesterday", "the morning"])
def test_a_log_that_fails_is_an_incident_until_it_arrives(job, what_came):
    rows, before = traffic(TODAY), job.learnt()
    first = {"a header": rows[:0], "yesterday": traffic(TODAY - 1), "the morning": rows[:100]}
    if what_came in first:
        job.write("today.csv", first[what_came])
    outcome = job.watch(TODAY)
    assert outcome.status == 4
    assert [(each["kind"], each["labels"]) for each in outcome.records] == [("drop", {})]
    assert job.learnt() == before

    job.write("next.csv", traffic(TODAY + 1))
    assert job.watch(TODAY + 1).status == 0
    job.write("today.csv", rows)
    assert job.watch(TODAY + 1).status == 0
    assert [each["status"] for each in job.incidents()] == ["resolved"]
    assert job.learnt() == before + len(rows) + len(traffic(TODAY + 1))


def test_a_silence_stays_open_and_the_next_one_is_news(job):
    before = job.learnt()
    (incident,) = job.watch(TODAY + 9, "--hold", "7").records
    assert (incident["status"], incident["bins_running"], job.learnt()) == ("open", 10, before)
    job.write("back.csv", traffic(TODAY + 10))
    assert job.watch(TODAY + 10).status == 0
    assert job.watch(TODAY + 11).status == 4


def test_late_rows_are_judged_with_their_bin(job):
    rows = traffic(TODAY)
    job.write("a.csv", rows[:-10])
    assert job.watch(TODAY).status == 0
    burst = pd.DataFrame({"time": ["2024-01-15 23:58:00"] * 300, "src": "pc5", "dst": "srv6"})
    job.write("b.csv", rows[-10:], burst, traffic(TODAY + 1))
    (incident,) = job.watch(TODAY + 1).records
    usual = ((rows["src"] == "pc5") & (rows["dst"] == "srv6")).sum()
    assert incident["labels"] == {"src": "pc5", "dst": "srv6"}
    assert (incident["first_seen"], incident["observed"]) == ("2024-01-15T00:00:00", 300 + usual)
    assert job.learnt() == pytest.approx(sum(len(traffic(d)) for d in range(TODAY + 2)), abs=10)


def test_an_open_bin_waits_and_so_does_one_within_the_delay(job):
    job.write("a.csv", traffic(TODAY)[:50], beacon(TODAY))
    before = job.learnt()
    assert job.watch(TODAY - 1).status == job.watch(TODAY, "--delay", "3h").status == 0
    assert (job.learnt(), job.incidents()) == (before, [])


def test_what_is_ignored_is_learnt(job):
    job.write("a.csv", traffic(TODAY), beacon(TODAY))
    Path("ignore.csv").write_text("dst\nevil\n")
    before = job.learnt()
    assert job.watch(TODAY, "--ignore", "ignore.csv").status == 0
    assert job.learnt() == before + len(traffic(TODAY)) + 96


def test_explain_finds_the_lines_after_a_rotation_and_without_the_file(job):
    sweep = beacon(TODAY, "pc0").assign(dst=[f"new{k}" for k in range(96)], port=445)
    job.write("a.csv", traffic(TODAY).assign(port=80), sweep)
    (incident,) = job.watch(TODAY).records
    os.rename("logs/a.csv", "logs/a.csv.1")
    job.watch(TODAY)
    (found,) = job.command("explain", "state", incident["id"], "--json", "--rows", "99").records
    lines = Path("logs/a.csv.1").read_text().splitlines()
    assert (incident["kind"], found["n_rows"]) == ("spread", 96)
    for row in found["rows"]:
        assert row["file"] == os.path.abspath("logs/a.csv.1")
        assert ",".join(row["fields"].values()) == lines[row["line"] - 1]
    assert found["history"][-1]["observed"] == incident["observed"]
    assert set(found["components"][0]["top"]["dst"]) <= {f"srv{k}" for k in range(6)}

    job.write("a.csv.1", traffic(TODAY + 1, 600))
    text = job.command("explain", "state", incident["id"]).out
    assert f"a.csv.1:{len(lines) - 95}  time=2024-01-15T00:00:00 src=pc0 dst=new0" in text


def test_one_run_for_a_week_ends_as_nightly_ones_do(job):
    shutil.copytree("state", "start")
    days = range(TODAY, TODAY + 4)
    for day in days:
        job.write(f"{day}.csv", traffic(day), beacon(day)[: 96 * (day % 2)])
        job.watch(day, "--budget", "1")
    nightly = job.incidents(), job.command("forecast", "state", "--json").out
    shutil.rmtree("state")
    os.rename("start", "state")
    assert job.watch(days[-1], "--budget", "1").status == 4
    assert (job.incidents(), job.command("forecast", "state", "--json").out) == nightly


def test_alerts_lists_and_writes_the_incidents_of_a_model(job):
    job.write("a.csv", traffic(TODAY), beacon(TODAY))
    words = "alerts", "state", "logs/a.csv", "--budget", "0.02"
    for _ in range(2):
        status, out, _ = job.command(*words, "-o", "found.csv", "--fail-on-alert")
        assert (status, out.splitlines()[0]) == (4, "1 incident, written to found.csv.")
    assert pd.read_csv("found.csv")[["dst", "observed"]].to_numpy().tolist() == [["evil", 96]]
    assert job.command(*words, "--json").records[0]["rows"][0]["last"] == "2024-01-15T23:45:00"
    assert job.command(*words, "-o", "logs/a.csv").status == 2


def test_a_noisy_office_log_that_stops_at_noon_or_misses_a_friday(new_job):
    sizes = np.random.default_rng(0).integers(200, 1500, 40)
    days = {day: traffic(day, sizes[day]) for day in range(36) if day % 7 < 5}
    new_job.write("history.csv", *(days[day] for day in days if day < 31))
    new_job.watch(30, "--rank", "4", "--modes", "src", "dst", "time:day")
    new_job.write("thursday.csv", days[31][days[31]["time"].dt.hour < 12])
    shutil.copytree("state", "before")
    (incident,) = new_job.watch(31).records
    assert (incident["labels"], incident["false_alarms"]) == ({}, None)
    assert "stops at 2024-02-01 11:5" in incident["summary"]
    shutil.copytree("before", "state", dirs_exist_ok=True)
    assert new_job.watch(31, "--closed", "2024-02-01").status == 0

    (incident,) = new_job.watch(34).records
    assert incident["bins_running"] == 3
    new_job.write("friday.csv", days[32])
    new_job.watch(34)
    assert new_job.incidents()[-1]["status"] == "resolved"
    assert new_job.command("show", "state", "--json").records[0]["last_bin"][:10] == "2024-02-04"


def test_explain_tells_apart_the_events_on_one_line_of_json(job):
    sweep = beacon(TODAY, "pc0").assign(dst=[f"new{k}" for k in range(96)])
    events = pd.concat([traffic(TODAY), sweep, sweep[:1]]).astype(str).to_dict("records")
    records = [event | {"id": str(k), "tags": ["a", "b"]} for k, event in enumerate(events)]
    Path("logs/trail.json").write_text(json.dumps({"Records": records}))
    (incident,) = job.watch(TODAY).records
    (found,) = job.command("explain", "state", incident["id"], "--json", "--rows", "99").records
    fields = sorted((row["fields"] for row in found["rows"]), key=lambda each: int(each["id"]))
    assert fields == [record | {"tags": "a;b"} for record in records[-97:]]
    assert all(row["fields"]["dst"] == row["labels"]["dst"] for row in found["rows"])
