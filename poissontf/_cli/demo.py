"""`poissontf demo`."""

from __future__ import annotations

import argparse
from collections.abc import Callable, Iterator, Mapping
from typing import TYPE_CHECKING

from poissontf import _models
from poissontf._cli import arguments, summary, tables
from poissontf._cli.status import Status
from poissontf._cli.terminal import print_json, print_lines

if TYPE_CHECKING:
    import pandas as pd

    from poissontf._models import PoissonModel

SUMMARY = "Find the patterns in a bundled table of 50,173 flights."

_MODES = ("carrier", "dest", "sched_dep:day")
_RANK, _DAYS = 8, 4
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
    from poissontf._fit import fit
    from poissontf._scoring import find_anomalies
    from poissontf.datasets._quickstart import departures
    from sparse_io import from_events

    X = from_events(departures(), _MODES)
    model, days = fit(X, _RANK), find_anomalies(X, _RANK, by="sched_dep")[:_DAYS]
    if args.json:
        print_json(summary.as_json(model, args.top) | {"anomalies": tables.records(days)})
    else:
        heading = "", "The most unusual days, each against others of its weekday:"
        print_lines([*_describe(model, args.top), *heading, *tables.scores(days), *_CLOSING])
    return Status.DONE if model.info.converged else Status.NOT_CONVERGED


def _describe(model: PoissonModel, top: int) -> Iterator[str]:
    from poissontf.datasets._flight_codes import AIRLINES, AIRPORTS

    airlines, airports, days = model.shape
    ending = "converged" if model.info.converged else "NOT converged"
    total = _models.state_of(model).training.total
    yield (
        f"{total:,.0f} flights left New York in January and February 2013: "
        f"{airlines} airlines, {airports} destinations, {days} days."
    )
    yield (
        f"The fit found {model.rank} components, or groups of flights, in "
        f"{model.info.seconds:.2f} s ({ending})."
    )
    yield "Percentages beside a name are shares of that group."

    daily = model.factor("sched_dep") * model.weights
    for component, by_mode in enumerate(summary.leaders(model, top)):
        flights = daily[component]
        yield ""
        yield summary.heading(model, component, unit="flights")
        yield f"  airlines      {summary.listing(by_mode['carrier'], _spelling(AIRLINES))}"
        yield f"  destinations  {summary.listing(by_mode['dest'], _spelling(AIRPORTS))}"
        yield f"  busiest days  {_days(flights.nlargest(top))}"
        yield f"  quietest day  {_days(flights.nsmallest(1))}"


def _spelling(names: Mapping[str, str]) -> Callable[[str], str]:
    return lambda code: f"{names[code]} ({code})"


def _days(flights: pd.Series[float]) -> str:
    return ", ".join(
        f"{day:%a} {day.day} {day:%b} ({count:,.0f} flights)"
        for day, count in zip(flights.index, flights, strict=True)
    )
