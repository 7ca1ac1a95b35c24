"""`poissontf demo`."""

from __future__ import annotations

import argparse
from typing import Any

from poissontf.cli import arguments, summary
from poissontf.cli.status import Status
from poissontf.cli.terminal import print_json, print_lines

SUMMARY = "Find the patterns in a bundled table of 50,173 flights."

_MODES = ("carrier", "dest", "sched_dep:day")
_RANK = 8
_INTRODUCTION = (
    "Flights from New York in January and February 2013, by airline, destination and day.",
    "Each component is a group of flights; percentages are shares of that group.",
    "(A group that flies evenly has 1.7% on each of the 59 days.)",
    "",
)
_NEXT = (
    "",
    "On your own log: poissontf fit log.csv --modes sender receiver time:day --rank 10",
)


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """Add the command's flags."""
    arguments.add_top(parser, default=3)


def run(args: argparse.Namespace) -> Status:
    """Fit the quick-start table and describe the model."""
    from poissontf.datasets.quickstart import departures
    from poissontf.fitting import fit

    model = fit(departures(), _RANK, modes=_MODES)
    if args.json:
        print_json(summary.as_json(model, args.top))
    else:
        components = summary.components(model, args.top, unit="flights", spell=_spell)
        print_lines([*_INTRODUCTION, *summary.overview(model), *components, *_NEXT])
    return Status.DONE if model.info.converged else Status.NOT_CONVERGED


def _spell(mode: str, label: Any) -> str:
    from poissontf.datasets.flight_codes import AIRLINES, AIRPORTS

    if mode == "sched_dep":
        return f"{label:%a} {label.day} {label:%b}"
    return f"{(AIRLINES if mode == 'carrier' else AIRPORTS)[label]} ({label})"
