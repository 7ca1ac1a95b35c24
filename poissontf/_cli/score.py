"""`poissontf score`."""

from __future__ import annotations

import argparse
import math

from poissontf import _exchange
from poissontf._cli import arguments, outputs, reading, tables
from poissontf._cli.outputs import Kind
from poissontf._cli.status import Status
from poissontf._cli.terminal import print_json, print_lines

SUMMARY = "List what is surprising in new events, given a model."

_SHOWN = 20


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """Add the command's flags."""
    arguments.add_model(parser)
    reading.add_flags_for_model(parser)
    add = parser.add_argument
    add(
        "-o",
        "--output",
        type=arguments.path,
        metavar="ALERTS",
        help="write the rows as .csv, .tsv, .parquet or .xlsx; the header is always written",
    )
    outputs.add_overwrite(parser)
    add("--by", nargs="+", action="extend", metavar="MODE", help="score the totals by these modes")
    add("--direction", choices=("both", "excess", "deficit"), help="default: both")
    add("--dispersion", type=float, metavar="RATIO", help="of variance to mean; 1 is Poisson")
    add("--top", type=arguments.positive_integer, metavar="N", help="keep the N highest scores")
    add("--threshold", type=float, metavar="SCORE", help="keep the rows with at least this score")
    add(
        "--fail-on-alert",
        action=argparse.BooleanOptionalAction,
        help="exit with status 4 if any row reaches the threshold",
    )


def run(args: argparse.Namespace) -> Status:
    """Score, select, write and list."""
    if args.threshold is None and args.fail_on_alert:
        raise ValueError("--fail-on-alert needs a --threshold, or every row would be an alert.")
    if args.threshold is not None and math.isnan(args.threshold):
        raise ValueError("threshold must be a number, not nan.")
    outputs.check_paths([args.output], [args.model, *args.files, args.config])
    from poissontf._cli.models import load_poisson
    from poissontf._scoring import FIGURES
    from sparse_io import output_format, plural

    format = args.output and output_format(args.output, None, _exchange.TABLE_FORMATS)
    outputs.check_kinds(args, {Kind.ALERTS: args.output})
    model, options = (
        load_poisson(args.model, "Scoring"),
        ("by", "direction", "dispersion", "start", "end"),
    )
    with reading.open_logs(args) as logs:
        scores = model.score(logs, **arguments.given(args, options))
    alerts = scores if args.threshold is None else scores[scores["score"] >= args.threshold]
    kept = alerts[: args.top]
    if format:
        _exchange.write_table(kept, args.output, format, "alerts", kept.columns[: -len(FIGURES)])
    shown, dispersion = kept[: args.top or _SHOWN], scores.attrs["dispersion"]
    if args.json:
        figures = {"scored": len(scores), "alerts": len(alerts), "dispersion": dispersion}
        print_json(figures | {"rows": tables.records(shown if args.threshold is None else kept)})
    else:
        line = f"Scored {plural(len(scores), 'row')} at a dispersion of {dispersion:.3g}"
        line += f"; {len(alerts):,} reach the threshold" * (args.threshold is not None)
        line += f". Wrote {len(kept):,} to {args.output}" * bool(format)
        print_lines([f"{line}.", *(["", *tables.scores(shown)] if len(shown) else ())])
        print_lines([f"  and {len(kept) - len(shown):,} more"] * (len(kept) > len(shown)))
    return Status.ALERTS if args.fail_on_alert and len(alerts) else Status.DONE
