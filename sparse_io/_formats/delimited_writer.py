"""A tensor as CSV or TSV: a row per cell, with its labels and its value."""

from __future__ import annotations

import csv
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from sparse_io._core import (
    InvalidDataError,
    SparseTensor,
    as_inert,
    chunks,
    is_missing,
    show,
    sort_order,
    visible_text,
)
from sparse_io._formats import streams
from sparse_io._formats.fields import tidy

MAX_LEGEND_ROWS = 5_000_000
_BATCH_ROWS = 1 << 18
_LIKE_THOUSANDS = r"^-?[1-9][0-9]{0,2}\.[0-9]{3}$"  # With a further 0, 1.125 cannot be 1125.


def write_delimited(tensor: SparseTensor, path: Path, value_name: str, separator: str) -> None:
    """Write a row per nonzero, after a legend if those rows do not show every label in order.

    The legend is rows of value 0 that list each mode's labels.
    """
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
    with streams.create(path) as file:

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
