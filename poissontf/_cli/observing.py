"""The flags for what was observed: unobserved cells, exposure and closed days."""

from __future__ import annotations

import argparse
from typing import TYPE_CHECKING, Any

import sparse_io
from poissontf import _data
from poissontf._cli import arguments

if TYPE_CHECKING:
    import pandas as pd


def add_flags(parser: argparse.ArgumentParser) -> None:
    """Add `--diagonal`, `--unobserved` and `--exposure`."""
    add = parser.add_argument_group("what was observed").add_argument
    add(
        "--diagonal",
        nargs="+",
        action="append",
        metavar="MODE",
        help="cells with one label in all these modes are unobserved, as mail to oneself is",
    )
    add(
        "--unobserved",
        action="append",
        type=arguments.path,
        metavar="TABLE",
        help="a table of unobserved cells, with columns named after modes; one left out means all",
    )
    add(
        "--exposure",
        action="append",
        type=arguments.path,
        metavar="TABLE",
        help="a table with a column named after a mode, and one of its labels' exposures",
    )


def add_flags_for_new_bins(parser: argparse.ArgumentParser) -> None:
    """Add `--exposure` and `--closed`."""
    add = parser.add_argument_group("the size of the time bins").add_argument
    add(
        "--exposure",
        type=arguments.path,
        metavar="TABLE",
        help="a table of the bins and their exposures, in the unit of the fit's or else 1 as usual",
    )
    add("--closed", nargs="+", action="extend", metavar="DATE", help="days without events")


def options_for_new_bins(args: argparse.Namespace) -> dict[str, Any]:
    """Return the options `exposure` and `closed`."""
    exposure = None if args.exposure is None else dict([_read_exposure(args.exposure)])
    return {"exposure": exposure, "closed": args.closed}


def files(args: argparse.Namespace) -> list[str]:
    """The tables that the flags name."""
    return [*(args.unobserved or ()), *(args.exposure or ())]


def options(args: argparse.Namespace) -> dict[str, Any]:
    """Return the options `unobserved` and `exposure`, if the flags give them."""
    unobserved: list[Any] = [_data.diagonal(*modes) for modes in args.diagonal or ()]
    unobserved += map(sparse_io.read_table, args.unobserved or ())
    exposure = dict(map(_read_exposure, args.exposure or ()))
    if len(exposure) < len(args.exposure or ()):
        raise ValueError("exposure names two tables for one mode. Join them.")
    both = {"unobserved": unobserved, "exposure": exposure}
    return {name: value for name, value in both.items() if value}


def _read_exposure(path: str) -> tuple[str, pd.Series[float]]:
    """Return a mode's name, and the exposure of each of its labels."""
    table = sparse_io.read_table(path)
    if table.shape[1] != 2:
        raise ValueError(
            f"{path} must have two columns, a mode's labels and their exposures; it has "
            f"{list(table.columns)}."
        )
    mode, column = table.columns
    table[column] = sparse_io.column_numbers(table[column], path)
    return mode, table.set_index(mode)[column]
