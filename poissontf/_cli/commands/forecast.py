"""`poissontf forecast`."""

from __future__ import annotations

import argparse

import sparse_io
from poissontf import _exchange, _forecast, _models, _report
from poissontf._cli import arguments, models, observing, outputs
from poissontf._cli.outputs import Content
from poissontf._cli.status import Status
from poissontf._cli.terminal import print_json, print_lines

SUMMARY = "Say how many events to expect in coming time bins."

_SHOWN = 20


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """Add the command's flags."""
    arguments.add_model(parser)
    add = parser.add_argument
    add(
        "--start",
        metavar="TIME",
        help="as in 2024-01-31 (default: the end of the model's last bin)",
    )
    add("--end", metavar="TIME", help="excluded (default: the end of the first bin)")
    add(
        "--by",
        nargs="+",
        action="extend",
        metavar="MODE",
        help="totals for each label of these modes; the time alone gives each bin's total",
    )
    add(
        "--cells",
        type=arguments.path,
        metavar="TABLE",
        help="the cells to forecast, with columns named after modes",
    )
    add(
        "--top",
        type=arguments.positive_integer,
        metavar="N",
        help="the N likeliest rows for each bin and each of the cells (default: 100, unless "
        "--by or --cells is given)",
    )
    add("--level", type=float, metavar="SHARE", help="the band's coverage (default: 0.9)")
    add(
        "-o",
        "--output",
        type=arguments.path,
        metavar="FORECAST",
        help="write the rows as .csv, .tsv, .parquet or .xlsx",
    )
    outputs.add_overwrite(parser)
    observing.add_flags_for_new_bins(parser)


def run(args: argparse.Namespace) -> Status:
    """Forecast, write and list."""
    outputs.check_paths([args.output], [args.model, args.cells, args.exposure, args.config])
    format = args.output and sparse_io.output_format(args.output, None, _exchange.TABLE_FORMATS)
    outputs.check_contents(args, {Content.FORECAST: args.output})

    model = models.load_poisson(args.model, "A forecast")
    options = arguments.given(args, ("start", "end", "by", "top", "level"))
    cells = None if args.cells is None else sparse_io.read_table(args.cells)
    table = model.forecast(cells=cells, **options, **observing.options_for_new_bins(args))
    if args.output:
        modes = table.columns[: -len(_forecast.FIGURES)]
        _exchange.write_table(table, args.output, format, "forecast", modes)

    shown = table[:_SHOWN] if args.output else table
    if args.json:
        print_json({"forecast": len(table), "rows": _report.table_records(shown)})
        return Status.DONE
    if args.output:
        print_lines([f"Wrote {sparse_io.plural(len(table), 'row')} to {args.output}.", ""])
    print_lines(_report.aligned(_report.forecast_columns(shown, _models.state_of(model))))
    if len(table) > len(shown):
        print_lines([f"  and {len(table) - len(shown):,} more"])
    return Status.DONE
