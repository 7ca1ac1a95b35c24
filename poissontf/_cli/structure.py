"""The flags for groups of events, and for penalties on the factors."""

from __future__ import annotations

import argparse
from typing import Any

from poissontf import _data
from poissontf._cli import arguments, inputs, quoting

OPTIONS = ("group", "smooth", "prior")


def add_flags(parser: argparse.ArgumentParser, with_fixed: bool = False) -> None:
    """Add the flags. `--fixed` is for a command that has `--init`."""
    add = parser.add_argument_group("groups and penalties").add_argument
    add(
        "--group",
        type=quoting.column,
        metavar="COL",
        help="the column whose rows come together, such as a paper; groups are held out whole",
    )
    add(
        "--smooth",
        action="append",
        type=_width,
        metavar="[MODE=]BINS|auto",
        help="smooth the modes of times, or this one (default: auto with --group, or else 0)",
    )
    add(
        "--prior",
        action="append",
        type=arguments.number_by_mode,
        metavar="[MODE=]N",
        help="add so many events to each loading, in all modes or in this one; below 0 it makes "
        "them sparse",
    )
    if with_fixed:
        add("--fixed", nargs="+", metavar="MODE", help="keep these factors of --init as they are")


def read_counts(args: argparse.Namespace) -> tuple[Any, dict[str, Any]]:
    """Read the data with any groups as a further mode, and return it with the fit's options."""
    options = arguments.given(args, ["group"])
    for name in ("smooth", "prior"):
        by_mode = dict(getattr(args, name) or ())
        if "" in by_mode and len(by_mode) > 1:
            raise ValueError(f"{name} takes one value for all modes, or MODE=VALUE for each.")
        if by_mode:
            value = by_mode.get("", by_mode)
            options[name] = False if name == "smooth" and value == 0 else value
    if args.group is not None and args.modes:
        given = inputs.event_options(args)
        counting = {"modes": args.modes, "min_count": given.min_count, "distinct": given.distinct}
        grouped = _data.options_with_group(counting, args.group)
        least = list((grouped["min_count"] or {}).items()) or None
        args = argparse.Namespace(**vars(args) | {"modes": grouped["modes"], "min_count": least})
    X, data_options = inputs.read_counts(args)
    return X, data_options | options


def _width(text: str) -> tuple[str, float | str]:
    mode, _, value = text.rpartition("=")
    return (mode, value) if value == "auto" else arguments.number_by_mode(text)
