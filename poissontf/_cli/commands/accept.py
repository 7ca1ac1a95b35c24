"""`poissontf accept`."""

from __future__ import annotations

import argparse

from poissontf import _watch
from poissontf._cli import jobs
from poissontf._cli.status import Status
from poissontf._cli.terminal import print_json, print_lines

SUMMARY = "Accept incidents of a job as normal, so that its model learns them."


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """Add the command's flags."""
    jobs.add_state(parser)
    parser.add_argument("ids", nargs="+", metavar="ID", help="as 'watch' or 'incidents' printed it")


def run(args: argparse.Namespace) -> Status:
    """Accept all of them, or none."""
    with jobs.open_to_change(args.state) as store:
        settings = _watch.Settings(jobs.fit_options(jobs.stored_options(store)))
        accepted = _watch.accept(store, args.ids, settings)
        records = [jobs.incident_record(store, incident) for incident in accepted]
    if args.json:
        print_json({"incidents": records})
    else:
        print_lines(map(jobs.incident_line, records))
    return Status.DONE
