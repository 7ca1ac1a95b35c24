"""`poissontf demo`."""

from __future__ import annotations

import argparse
from collections.abc import Iterator, Mapping
from typing import TYPE_CHECKING

import poissontf as ptf
from poissontf import _report
from poissontf._cli import arguments, models
from poissontf._cli.status import Status
from poissontf._cli.terminal import print_json, print_lines

if TYPE_CHECKING:
    import pandas as pd

SUMMARY = "Find the incidents and patterns in a bundled table of 50,173 flights."

_MODES = ("carrier", "dest", "sched_dep:day")
_RANK = 8
_DAYS = 4
_BUDGET = 0.2
_BLIZZARD_START, _BLIZZARD_END = "2013-02-08", "2013-02-10"
_CLOSING = "On your own log: poissontf fit log.csv --modes sender receiver time:day --rank 10"


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """Add the command's flags."""
    arguments.add_top(parser, default=3)


def run(args: argparse.Namespace) -> Status:
    """Fit the quick-start table, and describe its incidents and the model."""
    flights = ptf.datasets.departures()
    X = ptf.from_events(flights, _MODES)
    model = ptf.fit(X, _RANK)
    incidents = _blizzard_incidents(flights)
    summary = models.summary_of(model, args)
    if args.json:
        days = ptf.find_anomalies(X, _RANK, by="sched_dep")[:_DAYS]
        tables = {"anomalies": days, "incidents": incidents}
        records = {name: _report.table_records(table) for name, table in tables.items()}
        print_json({**_report.model_record(summary), **records})
    else:
        print_lines([*_opening(summary, incidents), "", *_components(model, summary), "", _CLOSING])
    return models.status_of(model)


def _blizzard_incidents(flights: pd.DataFrame) -> pd.DataFrame:
    """The alerts for the blizzard's two days, from a model of the days before."""
    times = flights["sched_dep"]
    earlier = ptf.fit(flights[times < _BLIZZARD_START], _RANK, modes=_MODES)
    return earlier.alerts(flights[(times >= _BLIZZARD_START) & (times < _BLIZZARD_END)], _BUDGET)


def _opening(summary: _report.Summary, incidents: pd.DataFrame) -> Iterator[str]:
    n_airlines, n_airports, n_days = summary.model.shape
    yield (
        f"{summary.model.training.total:,.0f} flights left New York in January and February 2013: "
        f"{n_airlines} airlines, {n_airports} destinations, {n_days} days."
    )
    yield ""
    yield "A model of the flights up to 7 February finds these incidents in the next two days:"
    rates = [_report.frequency(rate, "day") for rate in incidents["false_alarms"]]
    yield from _report.aligned(
        [
            _report.TextColumn("day", list(map(_day, incidents["sched_dep"]))),
            _report.TextColumn("kind", incidents["kind"].tolist()),
            _report.TextColumn("what happened", incidents["summary"].tolist()),
            _report.TextColumn("as odd as this", rates),
        ]
    )
    yield "A blizzard grounded many flights on 8 and 9 February."


def _components(model: ptf.PoissonModel, summary: _report.Summary) -> Iterator[str]:
    ending = "converged" if model.info.converged else "NOT converged"
    yield (
        f"The fit found {model.rank} components, or groups of flights, in "
        f"{model.info.seconds:.2f} s ({ending})."
    )
    yield "Percentages beside a name are shares of that group."

    daily = model.factor("sched_dep") * model.weights
    for component in summary.components:
        airlines, airports, _ = component.columns
        flights = daily[component.number]
        yield ""
        yield _report.component_heading(component, unit="flights")
        yield f"  airlines      {_named(airlines, ptf.datasets.AIRLINES)}"
        yield f"  destinations  {_named(airports, ptf.datasets.AIRPORTS)}"
        yield f"  busiest days  {_days(flights.nlargest(summary.n_leading))}"
        yield f"  quietest day  {_days(flights.nsmallest(1))}"


def _named(column: _report.Column, names: Mapping[str, str]) -> str:
    entries = column.entries(column.notable)
    return ", ".join(f"{names[code]} ({code}) {column.format(share)}" for code, share in entries)


def _day(day: pd.Timestamp) -> str:
    return f"{day:%a} {day.day} {day:%b}"


def _days(flights: pd.Series[float]) -> str:
    return ", ".join(
        f"{_day(day)} ({count:,.0f} flights)"
        for day, count in zip(flights.index, flights, strict=True)
    )
