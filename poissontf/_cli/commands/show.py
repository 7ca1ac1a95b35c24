"""`poissontf show`."""

from __future__ import annotations

import argparse

from poissontf._cli import arguments, models
from poissontf._cli.status import Status

SUMMARY = "List the components of a saved model."


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """Add the command's flags."""
    arguments.add_model(parser)
    arguments.add_top(parser)
    parser.add_argument(
        "--relevance",
        action=argparse.BooleanOptionalAction,
        help="list the labels that set each component apart, and not its largest",
    )


def run(args: argparse.Namespace) -> Status:
    """Load and describe."""
    models.print_model(models.load(args.model), args)
    return Status.DONE
