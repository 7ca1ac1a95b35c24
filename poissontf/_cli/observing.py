"""The flags for unobserved cells and exposure, which name small tables."""

from __future__ import annotations

import argparse
from typing import TYPE_CHECKING, Any

from poissontf._cli import arguments

if TYPE_CHECKING:
    import pandas as pd


def add_flags(parser: argparse.ArgumentParser) -> None:
    """Add them to a command."""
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


def files(args: argparse.Namespace) -> list[str]:
    """The tables that the flags name."""
    return [*(args.unobserved or ()), *(args.exposure or ())]


def options(args: argparse.Namespace) -> dict[str, Any]:
    """Return `unobserved` and `exposure`."""
    from poissontf._data import diagonal

    unobserved: list[Any] = [diagonal(*modes) for modes in args.diagonal or ()]
    unobserved += map(_table, args.unobserved or ())
    exposure = dict(map(_exposure, args.exposure or ()))
    if len(exposure) < len(args.exposure or ()):
        raise ValueError("exposure names two tables for one mode. Join them.")
    return {"unobserved": unobserved or None, "exposure": exposure or None}


def _table(path: str) -> pd.DataFrame:
    from sparse_io import read_table

    return read_table(path)


def _exposure(path: str) -> tuple[str, pd.Series[float]]:
    import pandas as pd

    from sparse_io import numbers_of

    if (table := _table(path)).shape[1] != 2:
        raise ValueError(
            f"{path} must have two columns, a mode's labels and their exposures; it has "
            f"{list(table.columns)}."
        )
    return table.columns[0], pd.Series(numbers_of(table.iloc[:, 1], path), table.iloc[:, 0])
