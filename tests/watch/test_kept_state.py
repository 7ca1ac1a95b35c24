"""A state of format 1, as a release wrote it. It is never written again.

Its log is simulated: 120 events a day from 1 January 2024, 24 to "backup" on the 9th, which were
accepted, and 96 a day to "evil" from the 10th. The job has read it up to 06:00 on the 12th.
"""

import shutil
from pathlib import Path

STATES = Path(__file__).parents[1] / "states"


def test_a_state_of_format_1_opens_whole_and_goes_on(new_job):
    shutil.copytree(STATES / "v1", "state")
    accepted, running = new_job.incidents()
    assert (accepted["status"], accepted["labels"]["dst"]) == ("accepted", "backup")
    assert (running["first_seen"], running["bins_running"]) == ("2024-01-10T00:00:00+01:00", 2)
    assert new_job.learnt() == 11 * 120 + 24
    (found,) = new_job.command("explain", "state", running["id"], "--json").records
    assert (found["n_rows"], found["history"][-1]["observed"]) == (2 * 96, 96)
    assert found["rows"][0]["line"] == 9 * 120 + 24 + 2

    shutil.copy(STATES / "v1_log.csv.gz", "logs")
    assert new_job.watch(11).status == 0
    assert new_job.incidents()[1]["bins_running"] == 3
    assert new_job.command("accept", "state", running["id"]).status == 0
    assert new_job.learnt() == 12 * 120 + 24 + 3 * 96
