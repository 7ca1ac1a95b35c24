"""`poissontf name`.

A job's model keeps its names until it is fitted again. `explain` shows them for later incidents.
"""

from __future__ import annotations

import argparse
import os

import sparse_io
from poissontf import _models, _watch
from poissontf._cli import arguments, jobs, models, outputs
from poissontf._cli.outputs import Content
from poissontf._cli.status import Status

SUMMARY = "Give names to the components of a saved model."


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """Add the command's flags."""
    arguments.add_model(parser)
    add = parser.add_argument
    add(
        "pairs",
        nargs="+",
        type=_number_and_name,
        metavar="NUMBER=NAME",
        help="as in 0=mail '1=night shift'; 0= takes a name away",
    )
    add(
        "-o",
        "--output",
        type=arguments.path,
        metavar="MODEL",
        help="where to save the named model; it may replace the old one. A STATE needs none",
    )
    outputs.add_overwrite(parser)
    arguments.add_top(parser)


def run(args: argparse.Namespace) -> Status:
    """Load, name and save."""
    names = dict(args.pairs)
    if len(names) < len(args.pairs):
        raise ValueError("A component is named twice. Give each number once.")
    if args.output is not None:
        outputs.check_paths([args.output], [args.config])
        outputs.check_contents(args, {Content.MODEL: args.output})
        with models.locked_if_replaced(args.model, args.output) as check_unchanged:
            model = models.load_cp(args.model, "Naming components").with_names(names)
            check_unchanged()
            model.save(args.output)
    elif os.path.isdir(sparse_io.expand_user(args.model)) and _watch.is_state(args.model):
        with jobs.open_to_change(args.model) as store, store.transaction():
            model = _models.PoissonModel(store.model).with_names(names)
            store.model = _models.state_of(model)
    else:
        raise ValueError("Say where to save the named model, with -o. It may replace the old one.")
    models.print_model(model, args)
    return Status.DONE


def _number_and_name(text: str) -> tuple[int, str | None]:
    number, equals, name = text.partition("=")
    if not (equals and number.strip().isdecimal()):
        raise argparse.ArgumentTypeError(
            f"must be a number and a name, as in 0=mail or '1=night shift', not {text!r}"
        )
    return int(number), name.strip() or None
