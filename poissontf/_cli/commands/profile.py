"""`poissontf profile`."""

from __future__ import annotations

import argparse

import sparse_io
from poissontf import _exchange, _report
from poissontf._cli import arguments, inputs, models, outputs, quoting
from poissontf._cli.outputs import Content
from poissontf._cli.status import Status
from poissontf._cli.terminal import print_json, print_lines

SUMMARY = "Say how the events of each label of a column divide among a model's components."


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """Add the command's flags."""
    arguments.add_model(parser)
    inputs.add_flags_for_model(parser)
    add = parser.add_argument
    add(
        "--by",
        type=quoting.column,
        required=True,
        metavar="COL",
        help="any column, written like a mode: venue, time:month or age:10",
    )
    add("--level", type=float, metavar="SHARE", help="the intervals' coverage (default: 0.9)")
    add(
        "--group",
        type=quoting.column,
        metavar="COL",
        help="the column whose rows come together, such as paper (default: as for the model)",
    )
    add("--no-group", dest="group", action="store_false", default=None, help="no rows do")
    add(
        "-o",
        "--output",
        type=arguments.path,
        metavar="PROFILE",
        help="write the rows as .csv, .tsv, .parquet or .xlsx, and do not print them",
    )
    outputs.add_overwrite(parser)


def run(args: argparse.Namespace) -> Status:
    """Estimate, and write or list."""
    outputs.check_paths([args.output], [args.model, *args.files, args.config])
    format = args.output and sparse_io.output_format(args.output, None, _exchange.TABLE_FORMATS)
    outputs.check_contents(args, {Content.PROFILE: args.output})

    model = models.load_poisson(args.model, "A profile")
    with inputs.open_logs(args) as logs:
        options = arguments.given(args, ("level", "group", "start", "end"))
        table = model.profile(logs, args.by, **options)
    if args.output:
        _exchange.write_table(table, args.output, format, "profile", table.columns[:1])

    if args.json:
        print_json({"rows": _report.table_records(table)})
    elif args.output:
        print_lines([f"Wrote {sparse_io.plural(len(table), 'row')} to {args.output}."])
    else:
        print_lines(_report.aligned(_report.profile_columns(table)))
    return Status.DONE
