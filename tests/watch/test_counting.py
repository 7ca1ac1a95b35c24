"""A job with `--where` and `--distinct`, and with logs that spell their times differently."""

import pandas as pd
import pytest

from benchmarks.watch import traffic
from tests.watch.conftest import N_HISTORY


def n_distinct(*frames):
    rows = pd.concat(frames).query("src != 'pc3'")
    days = pd.to_datetime(rows["time"]).dt.floor("D")
    return rows.groupby(["src", days])["dst"].nunique().sum()


def test_late_rows_add_only_the_values_that_are_new(new_job):
    job, days = new_job, list(map(traffic, range(N_HISTORY + 1)))
    job.write("history.csv", *days[:-1])
    flags = "--where", "src != pc3", "--distinct", "dst", "--rank", "2"
    assert job.watch(N_HISTORY - 1, *flags, "--modes", "src", "time:day").status == 0
    assert job.learnt() == n_distinct(*days[:-1])

    is_late = days[-1].reset_index().index % 20 == 0
    job.write("today.csv", days[-1][~is_late])
    job.watch(N_HISTORY)
    job.write("late.csv", days[-1][is_late])
    job.watch(N_HISTORY)
    assert n_distinct(days[-1][~is_late]) < n_distinct(days[-1])
    assert job.learnt() == pytest.approx(n_distinct(*days))

    job.write("others.csv", traffic(N_HISTORY + 1).assign(src="pc3"))
    assert [each["kind"] for each in job.watch(N_HISTORY + 1).records] == ["drop"]
    assert "--where was" in job.watch(N_HISTORY + 1, "--where", "src != pc4").err


def test_a_job_of_seconds_since_1970_takes_times_in_utc(new_job):
    job, days = new_job, list(map(traffic, range(N_HISTORY + 2)))
    for number, day in enumerate(days):
        times = pd.to_datetime(day["time"])
        in_seconds = (times - pd.Timestamp(0)).dt.total_seconds()
        day["time"] = times.dt.strftime("%Y-%m-%dT%H:%M:%SZ") if number == N_HISTORY else in_seconds
    job.write("history.csv", *days[:N_HISTORY])
    job.watch(N_HISTORY - 1, "--rank", "4", "--modes", "src", "dst", "time:day")
    for number in N_HISTORY, N_HISTORY + 1:
        job.write(f"{number}.csv", days[number])
        assert job.watch(number).status == 0
    assert job.learnt() == sum(map(len, days))
