"""`poissontf score`."""

from __future__ import annotations

import argparse
import math

import sparse_io
from poissontf import _exchange, _models, _report, _scoring
from poissontf._cli import arguments, inputs, models, observing, outputs
from poissontf._cli.outputs import Content
from poissontf._cli.status import Status
from poissontf._cli.terminal import print_json, print_lines

SUMMARY = "List what is surprising in new events, given a model."

_SHOWN = 20
_OPTIONS = ("by", "direction", "dispersion", "start", "end", "ignore")


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """Add the command's flags."""
    arguments.add_model(parser)
    inputs.add_flags_for_model(parser)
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
    add(
        "--dispersion",
        type=float,
        metavar="RATIO",
        help="a fixed ratio of variance to mean; 1 is Poisson (default: a learnt spread)",
    )
    add(
        "--ignore",
        type=arguments.path,
        metavar="TABLE",
        help="rules for rows to leave out: labels or networks by mode, a kind and an expiry date",
    )
    add("--top", type=arguments.positive_integer, metavar="N", help="keep the N highest scores")
    add("--threshold", type=float, metavar="SCORE", help="keep the rows with at least this score")
    add(
        "--fail-on-alert",
        action=argparse.BooleanOptionalAction,
        help="exit with status 4 if any row reaches the threshold",
    )
    observing.add_flags_for_new_bins(parser)


def run(args: argparse.Namespace) -> Status:
    """Score, select, write and list."""
    if args.threshold is None and args.fail_on_alert:
        raise ValueError("--fail-on-alert needs a --threshold, or every row would be an alert.")
    if args.threshold is not None and math.isnan(args.threshold):
        raise ValueError("threshold must be a number, not nan.")
    sources = [args.model, *args.files, args.exposure, args.ignore, args.config]
    outputs.check_paths([args.output], sources)
    format = args.output and sparse_io.output_format(args.output, None, _exchange.TABLE_FORMATS)
    outputs.check_contents(args, {Content.ALERTS: args.output})

    model = models.load_poisson(args.model, "Scoring")
    options = arguments.given(args, _OPTIONS) | observing.options_for_new_bins(args)
    with inputs.open_logs(args) as logs:
        scores = model.score(logs, **options)
    alerts = scores if args.threshold is None else scores[scores["score"] >= args.threshold]
    kept = alerts[: args.top]
    if args.output:
        modes = kept.columns[: -len(_scoring.FIGURES)]
        _exchange.write_table(kept, args.output, format, "alerts", modes)

    shown = kept[: args.top or _SHOWN]
    dispersion = scores.attrs["dispersion"]
    n_ignored = scores.attrs.get("ignored", 0)
    n_scored = len(scores) + n_ignored
    if args.json:
        rows = _report.table_records(shown if args.threshold is None else kept)
        totals = {"scored": n_scored, "alerts": len(alerts), "dispersion": dispersion}
        if args.ignore:
            totals["ignored"] = n_ignored
        print_json({**totals, "rows": rows})
    else:
        line = f"Scored {sparse_io.plural(n_scored, 'row')} at a dispersion of {dispersion:.3g}"
        if args.ignore:
            line += f" and ignored {n_ignored:,}"
        if args.threshold is not None:
            line += f"; {len(alerts):,} reach the threshold"
        if args.output:
            line += f". Wrote {len(kept):,} to {args.output}"
        print_lines([f"{line}."])
        if len(shown):
            print_lines(
                ["", *_report.aligned(_report.score_columns(shown, _models.state_of(model)))]
            )
        if len(kept) > len(shown):
            print_lines([f"  and {len(kept) - len(shown):,} more"])
    return Status.ALERTS if args.fail_on_alert and len(alerts) else Status.DONE
