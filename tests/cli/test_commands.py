import gc
import inspect
import json
import math
import signal
import sys
import warnings
from pathlib import Path

import pytest

import poissontf as ptf
from poissontf._cli import main
from poissontf._cli.messages import as_flags
from poissontf._models.base import state_of

FIT = "fit mail.csv --modes sender receiver time:day --count n --rank 2"


def test_fit_lists_components_and_show_repeats_them(run):
    status, out, err = run(f"{FIT} -o m.ptf")
    assert status == 0
    assert out.splitlines()[0] == (
        "sender (2) x receiver (3) x time (3): 12 events in 3 nonzero cells, "
        "2024-01-01 to 2024-01-03"
    )
    assert (
        "Component 0: 8 events (67%)\n"
        "  sender    ann 100%\n"
        "  receiver  bob 75%, cy 25%\n"
        "  time      2024-01-01 100%\n"
    ) in out
    assert "sweep" in err
    assert "\r" not in err
    assert run("show m.ptf") == (0, out, "")
    assert "cy" not in run("show m.ptf --top 1").out


def test_the_first_hour_of_a_day_is_not_shown_as_the_day(run):
    Path("mail.csv").write_text(Path("mail.csv").read_text().replace("01-03", "01-03 09:00"))
    assert "2024-01-01 00:00:00 100%" in run(FIT.replace("time:day", "time:hour")).out


def test_json_is_one_object(run):
    status, out, err = run(f"{FIT} -o m.ptf --json --no-progress")
    assert (status, err) == (0, "")
    result = json.loads(out)
    known = {"rank": 2, "shape": [2, 3, 3], "nnz": 3, "total": 12, "stop_reason": "converged"}
    assert {name: result[name] for name in known} == known
    assert result["converged"] is True
    assert result["objective"] == pytest.approx(12 - sum(n * math.log(n) for n in (6, 2, 4)))
    assert result["kkt"] <= 1e-4
    assert min(result["iterations"], result["seconds"]) > 0
    leader = result["components"][1]["top"]["time"][0]
    assert leader == {"label": "2024-01-03T00:00:00", "share": pytest.approx(1)}
    assert json.loads(run("show m.ptf --json").out) == result


def test_an_unconverged_fit_is_written_and_exits_3(run):
    ptf.write(ptf.datasets.planted((10, 12, 14), 4, 3000)[0], "x.tns")
    status, out, _ = run("fit x.tns --rank 4 --max-iter 1 -o m.ptf")
    assert status == 3
    assert "NOT converged" in out
    assert ptf.load("m.ptf").info.stop_reason == "max_iter"
    assert run("show m.ptf").status == 0
    assert run("fit x.tns --rank 4 --init m.ptf -o m.ptf").status == 0


def test_a_command_run_from_python_leaves_the_process_as_it_was(run):
    def state():
        hooks = signal.getsignal(signal.SIGINT), sys.unraisablehook, warnings.showwarning
        return gc.get_threshold(), gc.get_freeze_count(), hooks

    before = state()
    assert run(FIT).status == 0
    assert state() == before


def test_an_input_is_not_replaced_under_another_spelling(run, monkeypatch, tmp_path):
    monkeypatch.setenv("HOME", str(tmp_path))
    status, _, err = run(f"{FIT.replace('mail.csv', '~/mail.csv')} -o mail.csv")
    assert status == 2
    assert "also an input" in err


def test_flags_reach_the_library(run):
    options = {"method": "mu", "tol": 0.01, "max_iter": 7, "max_time": 9, "search": 0, "seed": 5}
    flags = " ".join(f"--{name.replace('_', '-')} {value}" for name, value in options.items())
    run(f"{FIT} {flags} --threads 1 --shared sender receiver --tz Asia/Tokyo -o m.ptf")
    model = ptf.load("m.ptf")
    assert state_of(model).training.options == options
    assert model.shape == (5, 5, 3)
    assert str(model.labels[2].tz) == "Asia/Tokyo"
    Path("x.tns").write_text("1 1 2\n")
    result = json.loads(run("fit x.tns --rank 1 --index-base 0 --shape 3 4 --json").out)
    assert (result["shape"], result["total"]) == ([3, 4], 2)
    assert result["components"][0]["top"]["mode0"][0]["label"] == 1


def test_every_option_of_fit_and_read_has_a_flag(capsys):
    with pytest.raises(SystemExit):
        main(["fit", "--help"])
    words = capsys.readouterr().out.replace(",", " ").split()
    for function in (ptf.fit, ptf.read):
        for name in list(inspect.signature(function).parameters)[1:]:
            flag = "scheduler" if name == "client" else name.replace("_", "-")
            assert name in ("callback", "storage_options") or f"--{flag}" in words


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("", "COMMAND"),
        ("fit mail.csv", "--rank"),
        ("fit mail.csv --rank 2", "--modes"),
        (f"{FIT} --rank 0", "--rank"),
        (f"{FIT} --rank 99999999999", "memory"),
        (f"{FIT} --max-iter 0", "--max-iter must be"),
        (f"{FIT} --tol nan", "--tol must be"),
        (f"{FIT} --method newton", "--method must be one of"),
        (f"{FIT} --meth mu", "unrecognized"),
        (f"{FIT} --modes sendr receiver", "'sender'"),
        (f"{FIT} --init mail.csv", "not a poissontf model"),
        (f"{FIT} -o mail.csv", "also an input"),
        (f"{FIT} --min-count x", "--min-count: must be a number"),
        (f"{FIT} --output=", "name is empty"),
        (f"{FIT} -o .", "directory"),
        (f"{FIT} -o absent/m.ptf", "absent/m.ptf: Cannot write"),
        (f"{FIT} -o mail.csv/m.ptf", "Cannot write"),
        (f"{FIT} -o {'m' * 300}", "too long"),
        ("fit absent.csv --modes a b --rank 1", "absent.csv"),
        ("show absent.ptf", "absent.ptf: No such file"),
        ("show mail.csv --json", "not a poissontf model"),
        ("show m.ptf --top 0", "--top"),
    ],
)
def test_bad_usage_is_one_message_before_any_fit(run, line, message):
    status, out, err = run(line)
    assert (status, out) == (2, "")
    (error,) = [line for line in err.splitlines() if not line.startswith("read ")]
    assert error.startswith("poissontf: error: ")
    assert message in error


@pytest.mark.skipif(not Path("/dev/full").exists(), reason="needs a device that is always full")
def test_a_full_disk_is_a_failure(run):
    status, _, err = run(f"{FIT} -o /dev/full")
    assert status == 1
    assert "No space" in err


def test_messages_name_flags_and_warnings_are_plain_lines(run):
    with open("mail.csv", "a") as file:
        file.write("ann,bob,2024-07-32,1\n")
    status, _, err = run(FIT)
    assert status == 2
    assert "--bad-dates drop" in err
    status, _, err = run(f"{FIT} --bad-dates drop --no-progress")
    assert status == 0
    (warning,) = err.splitlines()
    assert warning.startswith("poissontf: warning: ")
    assert "1 " in warning


@pytest.mark.parametrize(
    ("message", "reworded"),
    [
        ('Pass modes=["a b", "t:day"].', "Pass --modes 'a b' t:day."),
        ("Pass rank=3, or modes=[...].", "Pass --rank 3, or --modes ...."),
        ('Pass date_format="%d/%m/%Y %H".', "Pass --date-format '%d/%m/%Y %H'."),
        ("The label 'rank=3' and x=1.", "The label 'rank=3' and x=1."),
    ],
)
def test_keywords_become_flags(message, reworded):
    assert as_flags(message, {"modes", "rank", "date_format"}) == reworded


def test_control_characters_never_reach_the_terminal(run):
    label = "é\x1b[2J\x9b\r\n\u202e"
    X = ptf.SparseTensor([[0, 0]], [1], (1, 1), [[label], [None]], ["a\x07", "b"])
    ptf.fit(X, 1).save("m.ptf")
    text, as_json = run("show m.ptf").out, run("show m.ptf --json").out
    assert r"é\x1b[2J\x9b\r\n\u202e 100%" in text
    assert "(missing) 100%" in text
    assert json.loads(as_json)["components"][0]["top"]["a\x07"][0]["label"] == label
    for output in (text, as_json, run("show \x1b[2J").err):
        assert output.replace("\n", "").isprintable()


def test_the_demo_names_airlines_cities_and_days(run):
    status, out, err = run("demo")
    assert (status, err) == (0, "")
    assert out.startswith("50,173 flights left New York")
    assert any("Delta (DL)" in part and "Atlanta (ATL)" in part for part in out.split("\n\n"))
    assert "quietest day  Sat 9 Feb" in out
    assert json.loads(run("demo --json").out)["shape"] == [16, 94, 59]


@pytest.mark.parametrize(
    ("file", "flags", "nnz"),
    [
        ("email/enron_events.csv.gz", "--modes sender receiver time:day", 25_905),
        ("network/stanford_ipasn_flows.csv.gz", "--modes l_ipn r_asn date:day --count f", 20_803),
    ],
)
def test_real_logs_converge(run, shared_data, file, flags, nnz):
    Path("log.csv.gz").write_bytes((shared_data / file).read_bytes())
    status, out, _ = run(f"fit log.csv.gz {flags} --rank 10 --search 0 --json")
    assert status == 0
    assert json.loads(out)["nnz"] == pytest.approx(nnz, abs=174)  # Enron's rows dated 1979.
