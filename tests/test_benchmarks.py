"""The quick form of each benchmark that needs no SparTen still runs. Nothing here is timed."""

import importlib

import pytest


@pytest.mark.parametrize(
    ("command", "row"),
    [
        ("compare", "| pyttb | mu |"),
        ("threads --repeats 1", "| same |"),
        ("optima --parts real floods", "| 1e+12 |"),
        ("scale", "| 200,000 |"),
        ("limit", "| small |"),
        ("shapes --seeds 1", "| collinear |"),
    ],
)
def test_the_quick_form_prints_its_table(monkeypatch, capsys, command, row):
    name, *flags = command.split()
    monkeypatch.setattr("sys.argv", [name, "--quick", *flags])
    importlib.import_module(f"benchmarks.{name}").main()
    assert row in capsys.readouterr().out
