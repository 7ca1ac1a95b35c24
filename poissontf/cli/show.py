"""`poissontf show`."""

from __future__ import annotations

import argparse

from poissontf.cli import arguments, summary
from poissontf.cli.status import Status
from poissontf.cli.terminal import print_json, print_lines

SUMMARY = "List the components of a saved model."


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """Add the command's flags."""
    arguments.add_model(parser)
    arguments.add_top(parser)


def run(args: argparse.Namespace) -> Status:
    """Load and describe."""
    from poissontf.models.loading import load

    model = load(args.model)
    if args.json:
        print_json(summary.as_json(model, args.top))
    else:
        print_lines(summary.describe(model, args.top))
    return Status.DONE
