"""`poissontf rank`."""

from __future__ import annotations

import argparse
import re

from poissontf._cli import arguments, observing, reading, tables
from poissontf._cli.status import Status
from poissontf._cli.terminal import print_json, print_lines

SUMMARY = "Choose the number of components, by cells that are held out."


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
    reading.add_flags(parser)
    observing.add_flags(parser)


def run(args: argparse.Namespace) -> Status:
    """Read, choose, and print the table."""
    from poissontf._fit import select_rank

    ranks = args.ranks and [rank for span in args.ranks for rank in span]
    options = observing.options(args) | arguments.given(args, ("seed", "threads", "progress"))
    X, more = reading.read_or_leave(args)
    choice = select_rank(X, ranks, **options, **more)
    if args.json:
        frames = {"table": choice.table, "components": choice.components}
        print_json({"rank": choice.rank} | {name: tables.records(f) for name, f in frames.items()})
        return Status.DONE
    rows = [
        (str(rank), f"{deviance:,.1f}", f"{error:,.1f}", f"{stability:.2f}", str(unstable))
        for rank, deviance, error, stability, unstable in choice.table.itertuples(index=False)
    ]
    header = "rank", "held-out deviance", "error", "least stability", "unstable"
    ending = f"Rank {choice.rank}: the smallest within one error of the lowest deviance."
    print_lines([*tables.aligned([header, *rows], range(5)), "", ending])
    return Status.DONE


def _ranks(text: str) -> range:
    match = re.fullmatch(r"([1-9][0-9]{0,4})(?:-([1-9][0-9]{0,4}))?", text)
    if not match or not (ranks := range(int(match[1]), int(match[2] or match[1]) + 1)):
        raise argparse.ArgumentTypeError(f"must be a rank or a range such as 1-12, not {text!r}")
    return ranks
