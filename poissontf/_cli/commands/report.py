"""`poissontf report`."""

from __future__ import annotations

import argparse
import os

import sparse_io
from poissontf import _report
from poissontf._cli import arguments, inputs, models, outputs
from poissontf._cli.outputs import Content
from poissontf._cli.status import Status
from poissontf._cli.terminal import print_json, print_lines

SUMMARY = "Write a web page about a model and, given events, their anomalies."


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """Add the command's flags."""
    arguments.add_model(parser)
    inputs.add_flags_for_model(parser, needs_files=False)
    add = parser.add_argument
    add("-o", "--output", type=arguments.path, required=True, metavar="PAGE", help="an .html file")
    outputs.add_overwrite(parser)
    add("--title", help="default: the model file's name")
    add(
        "--anomalies",
        type=arguments.positive_integer,
        default=25,
        metavar="N",
        help="rows in each table of anomalies (default: %(default)s)",
    )
    arguments.add_top(parser)


def run(args: argparse.Namespace) -> Status:
    """Load, score and write."""
    outputs.check_paths([args.output], [args.model, *args.files, args.config])
    outputs.check_contents(args, {Content.PAGE: args.output})
    if args.files:
        summary = models.summary_of(models.load_poisson(args.model, "Finding anomalies"), args)
        with inputs.open_logs(args) as logs:
            tables = _report.anomaly_tables(
                summary.model, logs, args.start, args.end, args.anomalies
            )
    else:
        summary = models.summary_of(models.load_cp(args.model, "A report"), args)
        tables = []

    page = _report.render_page(summary, args.title or os.path.basename(args.model), tables)
    with sparse_io.atomic_write(args.output) as file:
        file.write(page.encode(errors="backslashreplace"))
    if args.json:
        n_rows = sum(len(table.scores) for table in tables)
        print_json({"output": args.output, "rank": summary.model.rank, "anomalies": n_rows})
    else:
        print_lines([f"Wrote {args.output}"])
    return Status.DONE
