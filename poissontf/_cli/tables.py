"""Tables for the terminal and for JSON."""

from __future__ import annotations

from collections.abc import Collection, Iterator, Sequence
from typing import TYPE_CHECKING

from poissontf._cli.summary import json_value
from poissontf._report import printable

if TYPE_CHECKING:
    import pandas as pd


def aligned(rows: Sequence[Sequence[str]], numbers: Collection[int]) -> Iterator[str]:
    """Lines of cells, of which those in the columns `numbers` are set to the right."""
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    for row in rows:
        cells = (
            cell.rjust(width) if place in numbers else cell.ljust(width)
            for place, (cell, width) in enumerate(zip(row, widths, strict=True))
        )
        yield f"  {'  '.join(cells)}".rstrip()


def records(table: pd.DataFrame) -> list[dict[str, object]]:
    """An object for each row."""
    rows = table.itertuples(index=False, name=None)
    return [dict(zip(table.columns, map(json_value, row), strict=True)) for row in rows]


def scores(table: pd.DataFrame) -> Iterator[str]:
    """The lines of a table of scores."""
    import pandas as pd

    from poissontf._report import spell, spelled_figures
    from poissontf._scoring import FIGURES

    names = table.columns[: -len(FIGURES)]
    columns = [[printable(name), *spell(pd.Index(table[name]))] for name in names]
    figures = spelled_figures(table)
    columns += [[heading, *cells] for heading, _, cells in figures]
    numbers = [place for place, (_, is_number, _) in enumerate(figures, len(names)) if is_number]
    return aligned(list(zip(*columns, strict=True)), numbers)
