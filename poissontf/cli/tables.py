"""Tables for the terminal and for JSON."""

from __future__ import annotations

from collections.abc import Collection, Iterator, Sequence
from typing import TYPE_CHECKING

from poissontf.cli.summary import json_value
from poissontf.plots.words import amount, printable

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

    from poissontf.models.scores import FIGURES, REASON_WORDS, spell_p
    from poissontf.plots.cards import spell

    names = table.columns[: -len(FIGURES)]
    columns = [[printable(name), *spell(pd.Index(table[name]))] for name in names]
    columns += [[name, *map(amount, table[name])] for name in ("observed", "expected")]
    columns.append(["score", *(f"{score:,.1f}" for score in table["score"])])
    columns.append(["p", *map(spell_p, table["log_p"])])
    columns.append(["why", *(REASON_WORDS[reason] for reason in table["reason"])])
    return aligned(list(zip(*columns, strict=True)), range(len(names), len(names) + 4))
