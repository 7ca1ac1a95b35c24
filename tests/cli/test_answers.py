import json
import runpy
from pathlib import Path

import pandas as pd
import pytest

import poissontf as ptf

MODES = "--modes sender receiver time:day --count n"


@pytest.fixture
def trained(run):
    Path("new.csv").write_text(
        "sender,receiver,time,n\n=1+1,bob,2024-01-08,9\nann,bob,2024-01-08,6\n"
    )
    assert run(f"fit mail.csv {MODES} --rank 2 -o m.ptf").status == 0


def test_score_lists_writes_and_signals(run, trained):
    status, out, _ = run("score m.ptf new.csv -o alerts.csv")
    alerts = pd.read_csv("alerts.csv")
    assert (status, "unseen label" in out) == (0, True)
    assert alerts.iloc[0, :4].tolist() == ["'=1+1", "bob", "2024-01-08", 9]
    assert len(alerts) == 3
    status, out, _ = run("score m.ptf new.csv --threshold 5 --fail-on-alert --json --top 1")
    assert (status, json.loads(out)["rows"][0]["sender"], json.loads(out)["alerts"]) == (
        4,
        "=1+1",
        1,
    )


@pytest.mark.parametrize(
    ("suffix", "reader"),
    [("csv", pd.read_csv), ("xlsx", pd.read_excel), ("parquet", pd.read_parquet)],
)
def test_no_alerts_leave_the_header(run, trained, suffix, reader):
    line = f"score m.ptf new.csv --by receiver --threshold 999 --fail-on-alert -o a.{suffix}"
    assert run(line).status == 0
    alerts = reader(f"a.{suffix}")
    assert (len(alerts), list(alerts)) == (
        0,
        ["receiver", "observed", "expected", "score", "log_p", "reason", "unseen_modes"],
    )


def test_update_in_place_and_once(run, trained):
    status, out, _ = run("update m.ptf new.csv -o m.ptf --json")
    result, after = json.loads(out), Path("m.ptf").read_bytes()
    assert (status, result["added"], result["total"]) == (0, 15, 27)
    assert result["new_labels"] == {"sender": 1, "receiver": 0, "time": 5}
    status, _, err = run("update m.ptf new.csv -o m.ptf")
    assert (status, "already holds" in err, Path("m.ptf").read_bytes()) == (2, True, after)
    assert "updated with later events" in run("show m.ptf").out


def test_rank_and_a_fit_that_chooses_it(run):
    ptf.write(ptf.datasets.planted((15, 15, 15), 3, 20_000)[0], "x.tns")
    result = json.loads(run("rank x.tns --ranks 1-3 5 --json").out)
    assert (result["rank"], [row["rank"] for row in result["table"]]) == (3, [1, 2, 3, 5])
    assert "Rank 3: " in run("rank x.tns").out
    assert json.loads(run("fit x.tns --rank auto --json").out)["rank"] == 3


def test_unobserved_cells_and_exposure_from_files(run):
    Path("log.csv").write_text("a,b,n\nx,x,99\nx,y,6\nx,z,6\ny,x,12\ny,z,12\nz,x,6\n")
    Path("down.csv").write_text("A;b\nz;y\n")
    Path("size.csv").write_text("a;hours\nz;0,5\ny;1\nx;0,5\n")
    flags = "--diagonal a b --unobserved down.csv --exposure size.csv --tol 1e-8"
    assert run(f"fit log.csv --modes a b --count n --rank 1 {flags} -o m.ptf").status == 0
    assert ptf.load("m.ptf").weights[0] == pytest.approx(9 * 12)


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("score m.ptf new.csv --fail-on-alert", "needs a --threshold"),
        ("score m.ptf new.csv --by sendr", "--by names 'sendr'"),
        ("score m.ptf new.csv -o m.ptf", "also an input"),
        ("score m.ptf new.csv -o a.html", "which format"),
        ("update m.ptf new.csv -o m.ptf --forget 1", "--forget must be"),
        ("rank mail.csv --ranks 5-2", "a range such as"),
        (f"fit mail.csv {MODES} --rank 1 --exposure new.csv", "two columns"),
    ],
)
def test_bad_usage(run, trained, line, message):
    status, out, err = run(line)
    assert (status, out, message in err) == (2, "", True)


def test_the_demo_finds_the_blizzard(run):
    found = json.loads(run("demo --json").out)
    for table in "anomalies", "incidents":
        assert {row["sched_dep"][:10] for row in found[table][:2]} == {"2013-02-09", "2013-02-08"}
    assert any("9 Feb  drop" in line for line in run("demo").out.splitlines()[:10])


@pytest.mark.parametrize(
    ("name", "file", "finding"),
    [
        ("mail_groups", "email/enron_events.csv.gz", "in the week of 200"),
        ("network_flows", "network/stanford_ipasn_flows.csv.gz", "workstation 4 sent 784,234"),
        ("publication_topics", "publications/dblp_vis_authorships.csv.gz", "reality"),
    ],
)
@pytest.mark.filterwarnings("ignore::sparse_io.DataWarning")
@pytest.mark.filterwarnings("ignore:The held-out fit still improved")
def test_an_example_reaches_its_finding(capsys, shared_data, name, file, finding):
    runpy.run_path(str(Path(__file__).parents[2] / f"examples/{name}.py"))["main"](
        str(shared_data / file)
    )
    assert finding in capsys.readouterr().out.splitlines()[-1]


@pytest.mark.filterwarnings("ignore::sparse_io.DataWarning")
def test_the_example_finds_nothing_in_shuffled_years(capsys, shared_data):
    main = runpy.run_path(str(Path(__file__).parents[2] / "examples/publication_topics.py"))["main"]
    main(str(shared_data / "publications/dblp_vis_authorships.csv.gz"), shuffle=True)
    assert capsys.readouterr().out.splitlines()[-1].startswith("No finding")


def test_score_loses_no_alert_and_no_flag(run, trained):
    rows = "".join(f"new{k},bob,2024-01-08,9\n" for k in range(30))
    Path("many.csv").write_text(f"sender,receiver,time,n\n{rows}")
    Path("job.toml").write_text('top = 3\nby = ["sender", "time"]\n')
    line = "score m.ptf many.csv --direction excess --threshold 0"
    assert len(json.loads(run(f"{line} --json --config job.toml").out)["rows"]) == 30
    assert run(line).out.endswith("and 10 more\n")
    run(f"{line} --by sender --by receiver -o a.csv")
    assert list(pd.read_csv("a.csv"))[:3] == ["sender", "receiver", "observed"]


def test_a_job_can_ask_where_a_model_ends(run, trained):
    assert json.loads(run("show m.ptf --json").out)["last_bin"] == "2024-01-03T00:00:00"
    line = "fit mail.csv --modes sender receiver --rank 1 --json"
    assert json.loads(run(line).out)["last_bin"] is None


@pytest.mark.parametrize("flags", ["--start 2024-01-01", "--min-count sender=2"])
def test_a_report_knows_its_own_log_though_the_fit_dropped_rows(run, flags):
    day = "2023-12-20" if "start" in flags else "2024-01-02"
    Path("log.csv").write_text(Path("mail.csv").read_text() + f"zed,bob,{day},1\n")
    assert run(f"fit log.csv {MODES} --rank 1 {flags} -o m.ptf").status == 0
    assert run("report m.ptf log.csv -o page.html").status == 0
    page = Path("page.html").read_text()
    assert "models that have not seen it" in page
    assert "leaves out 1 of the events" in page
    assert "2023" not in page


def test_a_report_counts_the_new_events_that_min_count_left_out(run):
    rows = ["ann,bob,2024-01-08,6", "zed,bob,2024-01-08,2", "newt,bob,2024-01-08,9"]
    Path("new.csv").write_text("\n".join(["sender,receiver,time,n", *rows]))
    assert run(f"fit mail.csv {MODES} --rank 1 --min-count sender=3 -o m.ptf").status == 0
    assert run("report m.ptf new.csv -o page.html").status == 0
    page = Path("page.html").read_text()
    assert "against the model" in page
    assert "leaves out 2 of the events" in page
    assert ("newt" in page, "zed" in page) == (True, False)


def test_files_that_a_flag_swallowed_are_pointed_out(run):
    assert "Name the files before" in run("fit --rank 2 --modes sender receiver mail.csv").err
    assert "--loss kl" in run(f"fit mail.csv {MODES} --rank 2 --loss poisson").err
