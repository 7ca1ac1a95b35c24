"""`poissontf rank`."""

from __future__ import annotations

import argparse
import re

from poissontf import _fit, _report
from poissontf._cli import arguments, inputs, observing, structure
from poissontf._cli.status import Status
from poissontf._cli.terminal import print_json, print_lines

SUMMARY = "Choose the number of components, by cells or groups that are held out."

_HEADINGS_AND_FORMATS = {
    "rank": ("rank", "d"),
    "deviance": ("held-out deviance", ",.1f"),
    "error": ("error", ",.1f"),
    "stability": ("least stability", ".2f"),
    "unstable": ("unstable", "d"),
}


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """Add the command's flags."""
    add = parser.add_argument
    add(
        "--ranks",
        nargs="+",
        action="extend",
        type=_ranks,
        metavar="N[-N]",
        help="the ranks to try, such as 1-12 (default: upwards until the fit stops improving)",
    )
    arguments.add_running(add)
    arguments.add_progress(parser)
    inputs.add_flags(parser)
    observing.add_flags(parser)
    structure.add_flags(parser)


def run(args: argparse.Namespace) -> Status:
    """Read, choose, and print the table."""
    ranks = None if args.ranks is None else [rank for span in args.ranks for rank in span]
    options = observing.options(args) | arguments.given(args, ("seed", "threads", "progress"))
    X, data_options = structure.read_counts(args)
    choice = _fit.select_rank(X, ranks, **options, **data_options)
    if args.json:
        table, components = map(_report.table_records, (choice.table, choice.components))
        print_json({"rank": choice.rank, "table": table, "components": components})
        return Status.DONE
    columns = [
        _report.TextColumn(heading, [format(value, spec) for value in choice.table[name]], True)
        for name, (heading, spec) in _HEADINGS_AND_FORMATS.items()
    ]
    ending = f"Rank {choice.rank}: the smallest within one error of the lowest deviance."
    print_lines([*_report.aligned(columns), "", ending])
    return Status.DONE


def _ranks(text: str) -> range:
    """Parse a rank, or a range of them."""
    match = re.fullmatch(r"([1-9][0-9]{0,4})(?:-([1-9][0-9]{0,4}))?", text)
    ranks = range(int(match[1]), int(match[2] or match[1]) + 1) if match else None
    if not ranks:
        raise argparse.ArgumentTypeError(f"must be a rank or a range such as 1-12, not {text!r}")
    return ranks
