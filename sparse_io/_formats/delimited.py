"""CSV and TSV event tables, read in batches with every field as text."""

from __future__ import annotations

from collections.abc import Collection, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from functools import partial

from sparse_io._core import Batch, InvalidDataError, plural, warn
from sparse_io._formats import text
from sparse_io._formats.dialect import sniff
from sparse_io._formats.grid import grid_batches
from sparse_io._formats.quotes import end_of_records
from sparse_io._formats.records import Records
from sparse_io._formats.streams import Source


class DelimitedTable:
    """A delimited text file, whose header is the row with the `wanted` names."""

    is_text = True

    def __init__(self, source: Source, wanted: Collection[str], separator: str = ",") -> None:
        self._source, self._dialect = source, sniff(source, wanted, separator)
        self.name, self.columns = source.name, self._dialect.columns

    def batches(self, positions: Sequence[int]) -> Iterator[Batch]:
        """The rows of events."""
        return grid_batches(self, positions, self._records(positions), self._dialect.n_titles)

    def _records(self, positions: Sequence[int]) -> Iterator[Records]:
        outside_quotes = partial(end_of_records, self._dialect.separator.encode())
        cut = outside_quotes if self._dialect.has_quotes else text.end_of_lines

        def parsed(block: text.Block) -> Records:
            records = Records(block, self._dialect, self.name)
            records.fields(positions)
            return records

        n_swallowing, n_quoted, first = 0, 0, ""
        blocks = text.blocks(self._source, self._dialect.header_end + 1, cut)
        for records in _one_ahead(map(parsed, blocks)):
            if rows := records.swallowing_rows():
                n_swallowing, first = n_swallowing + len(rows), first or records.locate(rows[0])
            n_quoted += records.n_quoted
            yield records
        if n_swallowing and n_swallowing == n_quoted:
            raise InvalidDataError(
                f"The only quotes of {self.name} enclose lines that each look like a row (first: "
                f"{first}). If they are characters like any other, give quotes=False; if they do "
                "enclose a field, put quotes around another field too."
            )
        if n_swallowing:
            warn(
                f"In {plural(n_swallowing, 'row')} (first: {first}), a quoted field runs over "
                "lines that each look like a row. If quotes enclose nothing in this file, give "
                "quotes=False."
            )


def _one_ahead(blocks: Iterator[Records]) -> Iterator[Records]:
    """Another thread decompresses and parses the next block while this one is counted."""
    with ThreadPoolExecutor(1, "sparse_io") as thread:
        coming = thread.submit(next, blocks, None)
        while (block := coming.result()) is not None:
            coming = thread.submit(next, blocks, None)
            yield block
