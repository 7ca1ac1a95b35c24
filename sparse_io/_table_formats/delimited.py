"""CSV and TSV: event tables, whose fields are read as text, and tensors as a row per cell.

The summary at the end of nfdump's CSV is skipped.

A tensor has a column per mode and then `count`. A value such as 1.125 is written 1.1250, so that
its point can only be decimal. If the nonzeros do not show every label in order, rows of value 0
list the labels first: at most 5,000,000, or as many as there are nonzeros. Labels that are blank or
look the same are refused, and a missing label needs `missing="keep"` to be read again. The
apostrophe that keeps a label from being a formula is removed when a list of cells is read.
"""

from __future__ import annotations

import csv
from collections.abc import Collection, Iterator, Sequence
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from sparse_io._arrays import chunks
from sparse_io._errors import InvalidDataError, show
from sparse_io._files import Block, Source, create_file, read_blocks
from sparse_io._labels import clean_label, escape_formulas, is_missing, sort_order, visible_text
from sparse_io._tables import Batch, Column, Table, Wanted, all_names, value_column_name
from sparse_io._tensor import SparseTensor
from sparse_io._text_tables import (
    Records,
    checking_quotes,
    detect_dialect,
    end_of_records,
    event_batches,
    parse_ahead,
)

MAX_LEGEND_ROWS = 5_000_000
_BATCH_ROWS = 1 << 18
_LIKE_THOUSANDS = r"^-?[1-9][0-9]{0,2}\.[0-9]{3}$"  # With a further 0, 1.125 cannot be 1125.


def open_delimited(source: Source, wanted: Wanted) -> list[Table]:
    """The file's one table. Its separator is detected, and the format's own wins a tie."""
    return [DelimitedTable(source, all_names(wanted), _separator_of(source.format))]


def _separator_of(format: str | None) -> str:
    return "\t" if format == "tsv" else ","


class DelimitedTable:
    """A delimited text file. Its header, if it has one, is the row with the `wanted` names."""

    is_text = True

    def __init__(self, source: Source, wanted: Collection[str], separator: str) -> None:
        self._source, self.name = source, source.name
        self._dialect, self._top = detect_dialect(source, wanted, separator)
        self._top.check()
        self.columns = self._top.columns
        self._is_flow_log = {"srcaddr", "dstaddr"} <= set(map(str.lower, self.columns))

    def batches(self, positions: Sequence[int]) -> Iterator[Batch]:
        """The rows of events."""
        dialect = self._dialect

        def parsed(block: Block) -> Records:
            return Records(block, dialect, self.name).with_fields(positions)

        blocks = read_blocks(self._source, dialect.header_end + 1, partial(end_of_records, dialect))
        records = checking_quotes(parse_ahead(parsed, blocks), self.name)
        for batch in event_batches(self, self._source, positions, records, self._top):
            yield replace(batch, columns=list(map(self.typed, positions, batch.columns)))

    def typed(self, position: int, column: Column) -> Column:
        """In a flow log, even one that was saved as CSV, `-` is an empty cell."""
        return column.without(["-"]) if self._is_flow_log else column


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
    texts = [_label_texts(index) for index in tensor.labels]
    labels = list(map(escape_formulas, texts))
    header = escape_formulas(pd.Index([*tensor.mode_names, value_name]))
    n_legend_rows = longest if _needs_legend(tensor, texts) else 0
    # Python's writer leaves a carriage return unquoted, and readers take it for a line's end.
    # And `read` refuses a file's only quotes if they enclose lines like rows.
    has_line_end = any(text.str.contains("[\r\n]").any() for text in [header, *labels])
    quoting: Any = csv.QUOTE_ALL if has_line_end else csv.QUOTE_MINIMAL
    with create_file(path) as file:

        def emit(frame: pd.DataFrame) -> None:
            text = frame.to_csv(
                sep=separator, header=False, index=False, lineterminator="\n", quoting=quoting
            )
            file.write(text.encode())

        emit(pd.DataFrame([list(header)]))
        for rows in chunks(n_legend_rows, _BATCH_ROWS):
            steps = np.arange(rows.start, rows.stop)
            columns = [np.minimum(steps, size - 1) for size in tensor.shape]
            emit(_rows(labels, columns, np.zeros_like(steps)))
        for rows in chunks(tensor.nnz, _BATCH_ROWS):
            values = pa.array(tensor.values[rows]).cast(pa.string())
            values = pc.replace_substring_regex(values, _LIKE_THOUSANDS, r"\00")
            emit(_rows(labels, list(tensor.coords[rows].T), values.to_pandas().array))


def _label_texts(labels: pd.Index[Any]) -> pd.Index[Any]:
    """A mode's labels as text, all at once: pandas drops the time from a batch of midnights."""
    is_absent = is_missing(labels)
    text = labels.astype(str).where(~is_absent, "")
    as_read = pd.Index([clean_label(label) if "\0" not in label else "" for label in text])
    is_lost = visible_text(as_read).duplicated() | ((as_read == "") & ~is_absent)
    if is_lost.any():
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
