"""`poissontf incidents`."""

from __future__ import annotations

import argparse

from poissontf import _watch
from poissontf._cli import jobs
from poissontf._cli.status import Status
from poissontf._cli.terminal import print_json, print_lines

SUMMARY = "List the open incidents of a job."


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """Add the command's flags."""
    jobs.add_state(parser)
    parser.add_argument(
        "--all", action=argparse.BooleanOptionalAction, help="also those that have ended"
    )


def run(args: argparse.Namespace) -> Status:
    """List the incidents, in the order in which they were found."""
    with _watch.open_state(args.state) as store:
        log = _watch.IncidentLog(store)
        incidents = log.all() if args.all else log.open()
        records = [jobs.incident_record(store, incident) for incident in incidents]
    if args.json:
        print_json({"incidents": records})
    elif records:
        print_lines(map(jobs.incident_line, records))
    else:
        print_lines(["No incidents." if args.all else "No open incidents."])
    return Status.DONE
