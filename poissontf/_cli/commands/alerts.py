"""`poissontf alerts`."""

from __future__ import annotations

import argparse
from typing import TYPE_CHECKING

import sparse_io
from poissontf import _exchange, _incidents, _models, _report
from poissontf._cli import arguments, inputs, jobs, models, observing, outputs
from poissontf._cli.outputs import Content
from poissontf._cli.status import Status
from poissontf._cli.terminal import print_json, print_lines

if TYPE_CHECKING:
    import pandas as pd

SUMMARY = "List the incidents in new events, given a model."

_OPTIONS = ("budget", "ignore", "start", "end")


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """Add the command's flags."""
    arguments.add_model(parser)
    inputs.add_flags_for_model(parser)
    add = parser.add_argument
    add("--budget", type=float, metavar="N", help="false alarms to allow in a bin (default: 1)")
    arguments.add_ignore(parser)
    add(
        "-o",
        "--output",
        type=arguments.path,
        metavar="ALERTS",
        help="write the incidents as .csv, .tsv, .parquet or .xlsx; the header is always written",
    )
    outputs.add_overwrite(parser)
    add(
        "--fail-on-alert",
        action=argparse.BooleanOptionalAction,
        help="exit with status 4 if there is an incident",
    )
    observing.add_flags_for_new_bins(parser)


def run(args: argparse.Namespace) -> Status:
    """Find, write and list."""
    read = [args.model, *args.files, args.ignore, args.exposure, args.config]
    outputs.check_paths([args.output], read)
    format = args.output and sparse_io.output_format(args.output, None, _exchange.TABLE_FORMATS)
    outputs.check_contents(args, {Content.INCIDENTS: args.output})

    state = _models.state_of(models.load_poisson(args.model, "Finding incidents"))
    options = arguments.given(args, _OPTIONS) | observing.options_for_new_bins(args)
    with inputs.open_logs(args) as logs:
        incidents = _incidents.alerts(state, logs, **options)
    if args.output:
        modes = incidents.columns[: -len(_incidents.FIGURES)]
        _exchange.write_table(incidents, args.output, format, "incidents", modes)

    if args.json:
        print_json({"alerts": len(incidents), "rows": _report.table_records(incidents)})
    else:
        written = f", written to {args.output}" if args.output else ""
        print_lines([f"{sparse_io.plural(len(incidents), 'incident')}{written}."])
        if len(incidents) and state.time_axis:
            print_lines(["", *_lines(incidents, state.time_axis.column)])
    return Status.ALERTS if args.fail_on_alert and len(incidents) else Status.DONE


def _lines(incidents: pd.DataFrame, time: str) -> list[str]:
    bins = [jobs.short_time(start.isoformat()) for start in incidents[time]]
    rates = [f"{rate:.2g}" for rate in incidents["false_alarms"]]
    return _report.aligned(
        [
            _report.TextColumn("bin", bins),
            _report.TextColumn("kind", incidents["kind"].tolist()),
            _report.TextColumn("false alarms", rates, is_number=True),
            _report.TextColumn("summary", incidents["summary"].tolist()),
        ]
    )
