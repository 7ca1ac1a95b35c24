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

SUMMARY = "Find the patterns in a bundled table of 50,173 flights."

_MODES = ("carrier", "dest", "sched_dep:day")
_RANK = 8
_DAYS = 4
_CLOSING = (
    "",
    "A blizzard grounded many flights on 8 and 9 February.",
    "On your own log: poissontf fit log.csv --modes sender receiver time:day --rank 10",
)


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """Add the command's flags."""
    arguments.add_top(parser, default=3)


def run(args: argparse.Namespace) -> Status:
    """Fit the quick-start table and describe the model."""
    X = ptf.from_events(ptf.datasets.departures(), _MODES)
    model = ptf.fit(X, _RANK)
    days = ptf.find_anomalies(X, _RANK, by="sched_dep")[:_DAYS]
    summary = models.summary_of(model, args)
    if args.json:
        print_json(_report.model_record(summary) | {"anomalies": _report.table_records(days)})
    else:
        print_lines(_describe(model, summary))
        print_lines(["", "The most unusual days, each against what the others lead one to expect:"])
        print_lines([*_report.aligned(_report.score_columns(days)), *_CLOSING])
    return models.status_of(model)


def _describe(model: ptf.PoissonModel, summary: _report.Summary) -> Iterator[str]:
    n_airlines, n_airports, n_days = model.shape
    ending = "converged" if model.info.converged else "NOT converged"
    yield (
        f"{summary.model.training.total:,.0f} flights left New York in January and February 2013: "
        f"{n_airlines} airlines, {n_airports} destinations, {n_days} days."
    )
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


def _days(flights: pd.Series[float]) -> str:
    return ", ".join(
        f"{day:%a} {day.day} {day:%b} ({count:,.0f} flights)"
        for day, count in zip(flights.index, flights, strict=True)
    )
