import json
import shlex
import subprocess
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import poissontf as ptf
from poissontf._cli import main
from sparse_io._survey import columns as survey


def report_of(capsys, *words):
    assert main(["inspect", *map(str, words), "--json"]) == 0
    return json.loads(capsys.readouterr().out)


def test_columns_tensor_and_a_command_that_runs(run):
    result = json.loads(run("inspect mail.csv --json").out)
    assert [(c["name"], c["kind"], c["labels"]) for c in result["columns"]] == [
        ("sender", "label", 2),
        ("receiver", "label", 3),
        ("time", "time", 2),
        ("n", "number", 3),
    ]
    assert result["columns"][2]["last"] == "2024-01-03T00:00:00"
    assert (result["rows"], result["tensor"]["density"]) == (3, 3 / 18)
    assert result["command"] in run("inspect mail.csv").out
    assert json.loads(run(result["command"].partition(" ")[2] + " --json").out)["total"] == 12


def test_the_command_has_the_options_that_the_oddities_need(tmp_path, capsys):
    rows = [f"u{n % 3},a;b{n % 2},2024-01-{n:02}" for n in range(1, 31)]
    rows += [",a,2024-01-05", "u1,a,soon", "u1,a,1970-01-01", "u1,a,2099-01-01"]
    (path := tmp_path / "my log.csv").write_text("\n".join(["user,to,time", *rows]))
    result = report_of(capsys, path)
    oddities = " ".join(result["oddities"])
    for part in "empty in 1 of 34", "--split to", "'soon'", "1970-01-01", "2099-01-01":
        assert part in oddities
    assert main([*shlex.split(result["command"])[1:], "--json"]) == 0
    fitted = json.loads(capsys.readouterr().out)
    assert (fitted["shape"], fitted["total"]) == ([4, 3, 30], 61)


def test_ambiguous_dates_are_an_oddity_and_no_command_guesses(run):
    Path("log.csv").write_text("a,b,day\nx,y,03/04/2020\nz,w,04/04/2020\n")
    status, out, _ = run("inspect log.csv")
    assert (status, "--date-format dayfirst" in out, "day:" in out) == (0, True, False)
    assert "day:day" in run("inspect log.csv --date-format dayfirst").out


def test_control_characters_are_escaped(run):
    Path("log.csv").write_text("a\x1b[2J,b\nx\x07,y\nz,\x9bw\n", "utf-8")
    status, out, err = run("inspect log.csv")
    assert status == 0
    assert r"x\x07" in out
    assert (out + err).replace("\n", "").isprintable()


@pytest.mark.parametrize(
    ("file", "oddity", "flags"),
    [
        ("email/enron_events.csv.gz", "174 rows from as early as 1979", "sender receiver time:"),
        ("network/stanford_ipasn_flows.csv.gz", "One cell holds 40%", "date:day --count f"),
        ("formats/zeek/conn.log", "'service' is empty", "id.orig_h id.resp_h ts:minute"),
        ("formats/matrix_market/pores_1.mtx", "negative", ""),
    ],
)
def test_real_files(capsys, shared_data, file, oddity, flags):
    result = report_of(capsys, shared_data / file)
    assert oddity in " ".join(result["oddities"])
    assert flags in result["command"] if flags else result["command"] is None


@pytest.mark.parametrize("name", ["x.csv", "x.parquet", "x.tns"])
def test_a_written_tensor_keeps_all_its_modes(run, name):
    ptf.write(np.ones((2, 3, 4, 5)), name)
    result = json.loads(run(f"inspect {name} --json").out)
    assert result["tensor"]["shape"] == [2, 3, 4, 5]
    assert result["command"] == f"poissontf fit {name} --rank 10"


def test_a_mistyped_column_is_an_error(run):
    status, _, err = run("inspect mail.csv --modes sendr receiver")
    assert (status, "Did you mean 'sender'" in err) == (2, True)


def words_in_a_shell(line):
    done = subprocess.run(["sh", "-c", f"printf '%s\\0' {line}"], capture_output=True, check=True)
    return done.stdout.decode().split("\0")[:-1]


@pytest.mark.parametrize("file", ["-x.csv", "my\tlog\\n.csv"])
@pytest.mark.parametrize(
    "name", ["--output=notes.txt", "-o", "a=b", "a:day", "it's $HOME", "a\x1b[2J", 'a" -o "b']
)
def test_the_command_treats_names_as_names(run, capsys, file, name):
    Path("notes.txt").write_text("mine")
    table = pd.DataFrame({"a": ["x", "y"], "b": ["p", "q"], name: ["u;v", "w"]})
    table.to_csv(file, index=False)
    assert main(["inspect", "--", file]) == 0
    lines = capsys.readouterr().out.splitlines()
    words = words_in_a_shell(lines[-1])
    assert main([*words[1:], "--json"]) == 0
    fitted = json.loads(capsys.readouterr().out)
    assert (fitted["modes"], fitted["total"]) == (["a", "b", name], 3)
    assert Path("notes.txt").read_text() == "mine"
    hint = next(line for line in lines if "see --split" in line).partition("see ")[2]
    assert words_in_a_shell(hint.removesuffix(".")) in (["--split", name], [f"--split={name}"])


@pytest.mark.parametrize(
    ("times", "grain"), [(["2024-01", "2024-03"], "month"), (["2024-01-01", "2024-03-01"], "day")]
)
def test_the_suggested_grain_is_one_that_the_column_tells(run, times, grain):
    pd.DataFrame({"a": ["x", "y"], "date": times}).to_csv("log.csv", index=False)
    assert f"--modes a date:{grain} " in run("inspect log.csv").out


def test_only_so_many_columns_are_described(run, monkeypatch):
    monkeypatch.setattr(survey, "MOST_COLUMNS", 3)
    result = json.loads(run("inspect mail.csv --json").out)
    assert len(result["columns"]) == 3
    assert "Only the first 3 of 4 columns are described." in result["oddities"]


def test_rows_are_counted_beside_a_column_of_counts_only_on_request(run):
    Path("log.csv").write_text("a,b,count\nx,y,5\n")
    Path("rows.toml").write_text("count = false")
    Path("counts.toml").write_text('count = "count"')
    assert "--count count to use it, or --no-count" in run("fit log.csv --modes a b --rank 1").err
    for flags, total in ("--no-count", 1), ("--config rows.toml", 1), ("--config counts.toml", 5):
        command = json.loads(run(f"inspect log.csv --modes a b {flags} --json").out)["command"]
        assert json.loads(run(command.partition(" ")[2] + " --json").out)["total"] == total


EDGES = [(k % 3 + 1, k % 4 + 1, 9700 * k) for k in range(1, 31)]


@pytest.mark.parametrize(
    ("content", "flags"),
    [
        ("".join(f"{a} {b} {t}\n" for a, b, t in EDGES), "1 2 3:hour --date-format epoch_s"),
        ("".join(f"{t}\t{a}\t{b}\t3B\n" for a, b, t in EDGES), "2 3 1:hour --date-format epoch_s"),
        ("% asym\n" + "".join(f"{a} {b}  1 {t + 10**9}\n" for a, b, t in EDGES), "1 2 4:hour"),
        ("# From\tTo\n" + "".join(f"{a}\t{b}\n" for a, b, _ in EDGES), "1 2"),
        ("".join(f"u{a},p{b},2024-03-0{a},0{b}:30\n" for a, b, _ in EDGES), "1 2 3+4:hour"),
        ("from,to,as\n" + "".join(f"u{a},p{b},to\n" for a, b, _ in EDGES), "from to as"),
        ("a,2019,2020\n" + "".join(f"u{a},{b},{a}\n" for a, b, _ in EDGES), "a 2019 2020"),
    ],
    ids=["SNAP", "SocioPatterns", "KONECT", "no times", "date and time", "header", "years"],
)
def test_a_header_is_told_from_a_first_event(run, content, flags):
    Path("edges.txt").write_text(content)
    result = json.loads(run("inspect edges.txt --json").out)
    assert result["command"] == f"poissontf fit edges.txt --modes {flags} --rank 10"
    assert (result["rows"], result["tensor"]["total"]) == (30, 30)


def test_a_first_row_that_may_be_either_is_an_oddity_until_the_columns_are_named(run):
    Path("log.csv").write_text("al,tea\nbo,jam\n")
    assert "taken for a header. If it is an event, give --names" in run("inspect log.csv").out
    result = json.loads(run("inspect log.csv --names who what --json").out)
    assert (result["rows"], result["oddities"]) == (2, [])
    assert "--modes who what --names who what" in result["command"]


def test_repeated_flags_are_passed_on(run):
    flags = "--where sender==ann --where n>2 --date-format time=%Y-%m-%d"
    command = json.loads(run(f"inspect mail.csv {flags} --json").out)["command"]
    assert json.loads(run(" ".join(shlex.split(command)[1:]) + " --json").out)["total"] == 6
