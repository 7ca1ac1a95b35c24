"""CSV and TSV: event tables, whose fields are read as text, and tensors as a row per cell."""

from __future__ import annotations

import csv
from collections.abc import Collection, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from sparse_io._arrays import chunks
from sparse_io._errors import InvalidDataError, plural, show, warn
from sparse_io._files import Block, Source, create_file, end_of_lines, read_blocks
from sparse_io._labels import as_inert, is_missing, sort_order, tidy, visible_text
from sparse_io._tables import Batch, Table, Wanted, all_names, value_column_name
from sparse_io._tensor import SparseTensor
from sparse_io._text_tables import Records, end_of_records, event_batches, sniff

MAX_LEGEND_ROWS = 5_000_000
_BATCH_ROWS = 1 << 18
_LIKE_THOUSANDS = r"^-?[1-9][0-9]{0,2}\.[0-9]{3}$"  # With a further 0, 1.125 cannot be 1125.


def open_delimited(source: Source, wanted: Wanted) -> list[Table]:
    """The file's one table. Its separator is detected, and the format's own wins a tie."""
    return [DelimitedTable(source, all_names(wanted), _separator_of(source.format))]


def _separator_of(format: str | None) -> str:
    return "\t" if format == "tsv" else ","


class DelimitedTable:
    """A delimited text file, whose header is the row with the `wanted` names."""

    is_text = True

    def __init__(self, source: Source, wanted: Collection[str], separator: str) -> None:
        self._source, self._dialect = source, sniff(source, wanted, separator)
        self.name, self.columns = source.name, self._dialect.columns

    def batches(self, positions: Sequence[int]) -> Iterator[Batch]:
        """The rows of events."""
        return event_batches(
            self, self._source, positions, self._records(positions), self._dialect.n_titles
        )

    def _records(self, positions: Sequence[int]) -> Iterator[Records]:
        outside_quotes = partial(end_of_records, self._dialect.separator.encode())
        cut = outside_quotes if self._dialect.has_quotes else end_of_lines

        def parsed(block: Block) -> Records:
            records = Records(block, self._dialect, self.name)
            records.fields(positions)
            return records

        n_swallowing, n_quoted, first = 0, 0, ""
        blocks = read_blocks(self._source, self._dialect.header_end + 1, cut)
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


def write_delimited(tensor: SparseTensor, path: Path, format: str) -> None:
    """Write a row per nonzero, after a legend if those rows do not show every label in order.

    The legend is rows of value 0 that list each mode's labels.
    """
    separator, value_name = _separator_of(format), value_column_name(tensor.mode_names)
    longest = max(tensor.shape)
    if longest > max(MAX_LEGEND_ROWS, tensor.nnz):
        raise InvalidDataError(
            f"A CSV file can keep the shape {tensor.shape} only by listing {longest:,} labels. "
            "Write .tns or .parquet instead."
        )
    spelled = [_spell_labels(index) for index in tensor.labels]
    labels, header = (
        list(map(as_inert, spelled)),
        as_inert(pd.Index([*tensor.mode_names, value_name])),
    )
    # Python's writer leaves a carriage return unquoted, and readers take it for a line's end.
    # And `read` takes a file's only quotes for stray ones if they enclose lines like rows.
    has_line_end = any(text.str.contains("[\r\n]").any() for text in [header, *labels])
    quoting: Any = csv.QUOTE_ALL if has_line_end else csv.QUOTE_MINIMAL
    with create_file(path) as file:

        def emit(frame: pd.DataFrame) -> None:
            text = frame.to_csv(
                sep=separator, header=False, index=False, lineterminator="\n", quoting=quoting
            )
            file.write(text.encode())

        emit(pd.DataFrame([list(header)]))
        for rows in chunks(longest if _needs_legend(tensor, spelled) else 0, _BATCH_ROWS):
            steps = np.arange(rows.start, rows.stop)
            columns = [np.minimum(steps, size - 1) for size in tensor.shape]
            emit(_rows(labels, columns, np.zeros_like(steps)))
        for rows in chunks(tensor.nnz, _BATCH_ROWS):
            values = pa.array(tensor.values[rows]).cast(pa.string())
            values = pc.replace_substring_regex(values, _LIKE_THOUSANDS, r"\00")
            emit(_rows(labels, list(tensor.coords[rows].T), values.to_pandas().array))


def _spell_labels(labels: pd.Index[Any]) -> pd.Index[Any]:
    """All of a mode's labels at once: pandas drops the time from a batch of midnights."""
    is_absent = is_missing(labels)
    text = labels.astype(str).where(~is_absent, "")
    as_read = pd.Index([tidy(label) if "\0" not in label else "" for label in text])
    if (is_lost := visible_text(as_read).duplicated() | ((as_read == "") & ~is_absent)).any():
        raise InvalidDataError(
            f"In a CSV file the label {show(labels[int(is_lost.argmax())])} of mode "
            f"{labels.name!r} would be blank or the same as another. Rename it, or write .parquet."
        )
    return text


def _rows(labels: list[pd.Index[Any]], columns: list[Any], values: Any) -> pd.DataFrame:
    fields = [text.take(column) for text, column in zip(labels, columns, strict=True)]
    return pd.DataFrame(dict(enumerate([*fields, values])))


def _needs_legend(tensor: SparseTensor, labels: list[pd.Index[Any]]) -> bool:
    return not all(
        np.bincount(column, minlength=len(text)).all()
        and "" not in text
        and (sort_order(text) == np.arange(len(text))).all()
        for column, text in zip(tensor.coords.T, labels, strict=True)
    )
