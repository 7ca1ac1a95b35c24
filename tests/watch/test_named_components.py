"""Names for the components of a job's model."""

from benchmarks.watch import traffic


def test_explain_shows_the_names(job):
    assert job.command("name", "state", *(f"{k}=site {k}" for k in range(4))).status == 0
    day = traffic(job.today)
    job.write("today.csv", day, *[day[:1]] * 2000)
    worst, *_ = job.watch(job.today).records
    assert "  site " in job.command("explain", "state", worst["id"]).out
    assert "site 3 (component 3)" in job.command("show", "state").out
