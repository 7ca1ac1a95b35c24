"""The quick form of each benchmark that needs no SparTen still runs. Nothing here is timed."""

import importlib

import pytest


@pytest.mark.parametrize(
    ("command", "row"),
    [
        ("threads --repeats 1", "| same |"),
        ("optima --parts real floods", "| 1e+12 |"),
        ("scale", "| Default: seconds |"),
        ("limit", "| small |"),
        ("reading", "| pandas | 10,000 |"),
        ("shapes --seeds 1", "| collinear |"),
    ],
)
def test_the_quick_form_prints_its_table(monkeypatch, capsys, command, row):
    name, *flags = command.split()
    monkeypatch.setattr("sys.argv", [name, "--quick", *flags])
    importlib.import_module(f"benchmarks.{name}").main()
    assert row in capsys.readouterr().out


def test_the_comparison_draws_every_run_of_its_table(monkeypatch, capsys, tmp_path):
    monkeypatch.setattr("sys.argv", ["compare", "--quick", "--plot", str(tmp_path / "plot.svg")])
    importlib.import_module("benchmarks.compare").main()
    table, picture = capsys.readouterr().out, (tmp_path / "plot.svg").read_text()
    for program, method in ("poissontf", "auto"), ("poissontf", "pqnr"), ("pyttb", "mu"):
        assert f"| {program} | {method} |" in table
        assert f"{program} {method}" in picture
