"""CSV and TSV event tables, read in batches with every field as text."""

from __future__ import annotations

import contextlib
import csv
import itertools
from collections import Counter
from collections.abc import Callable, Collection, Iterator, Sequence
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.csv

from sparse_io.cells import Mask
from sparse_io.errors import InvalidDataError, plural, show, warn
from sparse_io.formats import streams
from sparse_io.formats.dialect import MAX_LINE, sniff
from sparse_io.table import Batch, Column

_BATCH_ROWS = 1 << 18
_BLANK = " \t,;|\x1a"  # All that a blank line of any width holds.
_NOTES = {
    "header": "Skipped {rows} of {path} for repeating the header.",
    "encoding": "{path} is not UTF-8: values in {rows} were read as Windows-1252. "
    "If that is wrong, save the file as UTF-8.",
    "spaces": "Removed the spaces around values in {rows} of {path}.",
}


class DelimitedTable:
    """A delimited text file, whose header is the row with the `wanted` names."""

    is_text = True

    def __init__(self, path: Path, wanted: Collection[str], separator: str = ",") -> None:
        self.name = str(path)
        self._path = path
        self._dialect = sniff(path, wanted, separator)
        self.columns = self._dialect.columns
        self._noted: Counter[str] = Counter()
        self._has_odd_quotes = False

    def batches(self, positions: Sequence[int]) -> Iterator[Batch]:
        """The rows that are not blank."""
        start = 0
        for block in self._blocks():
            columns, rows = self._encode(block, positions)
            batch = Batch(columns, partial(self._locate, start, rows))
            _refuse_nul(batch)
            yield batch
            start += block.num_rows
        if self._has_odd_quotes or _ends_in_open_quote(self._path):
            self._check_syntax(strict=True)
        if n_titles := self._dialect.n_titles:
            warn(f"Skipped {plural(n_titles, 'line')} above the header of {self.name}.")
        for kind, n_rows in self._noted.items():
            if n_rows:
                warn(_NOTES[kind].format(rows=plural(n_rows, "row"), path=self.name))

    def _blocks(self) -> Iterator[Any]:
        """Arrow tables of raw bytes, with a row for each record that has the header's width."""
        held: list[Any] = []
        for block in self._checked_blocks():
            self._has_odd_quotes |= any(map(_has_line_break, block.columns))
            held.append(block)
            if sum(b.num_rows for b in held) >= _BATCH_ROWS or len(held) >= 16:
                yield pa.Table.from_batches(held)
                held = []
        if held:
            yield pa.Table.from_batches(held)

    def _checked_blocks(self) -> Iterator[Any]:
        """Parse; after a record of another width, name it or, if all are blank, skip them.

        Arrow prints a traceback if it hands a handler a row that is not UTF-8, so there is no
        handler until the records are known to be sound.
        """
        n_read = 0
        with contextlib.suppress(pa.ArrowInvalid):
            for block in self._parse(None):
                n_read += block.num_rows
                yield block
            return
        if self._check_syntax(strict=False) == 0:
            return
        try:
            for block in self._parse(lambda row: "error" if row.text.strip(_BLANK) else "skip"):
                if block.num_rows > n_read:
                    yield block.slice(n_read)
                n_read = max(n_read - block.num_rows, 0)
        except pa.ArrowInvalid as error:
            raise InvalidDataError(
                f"Cannot read {self.name}: look for a quote that is not closed, or a line of "
                f"more than {MAX_LINE:,} bytes ({show(str(error))})."
            ) from None

    def _parse(self, on_other_width: Callable[[Any], str] | None) -> Iterator[Any]:
        names = [str(position) for position in range(len(self.columns))]
        reading = pyarrow.csv.ReadOptions(
            column_names=names, skip_rows=self._dialect.header_end, block_size=MAX_LINE
        )
        parsing = pyarrow.csv.ParseOptions(
            delimiter=self._dialect.separator,
            newlines_in_values=True,
            invalid_row_handler=on_other_width,
        )
        converting = pyarrow.csv.ConvertOptions(column_types=dict.fromkeys(names, pa.binary()))
        with streams.open_utf8(self._path) as stream:
            yield from pyarrow.csv.open_csv(stream, reading, parsing, converting)

    def _encode(self, block: Any, positions: Sequence[int]) -> tuple[list[Column], Mask | None]:
        """The wanted columns, and which of the block's rows they hold if not all."""
        columns, recoded, padded = zip(*(_encode(block[p]) for p in positions), strict=True)
        is_blank = np.logical_and.reduce([column.codes < 0 for column in columns])
        if is_blank.any():
            is_blank[np.flatnonzero(is_blank)] = _all_blank(block.filter(is_blank))
        is_header = np.ones(block.num_rows, dtype=np.bool_)
        for column, position in zip(columns, positions, strict=True):
            is_name = column.distinct.isin([name := self.columns[position], "\ufeff" + name])
            is_header &= column.per_row(is_name, False) if is_name.any() else False
        for row in np.flatnonzero(is_header).tolist():  # An event may have these labels too.
            fields = [streams.decode(raw[row].as_py()) for raw in block.columns]
            is_header[row] = [field.strip(' \t"\ufeff') for field in fields] == self.columns
        keep = ~(is_blank | is_header)
        self._noted["header"] += int(is_header.sum())
        for kind, masks in (("encoding", recoded), ("spaces", padded)):
            if found := [mask for mask in masks if mask is not None]:
                self._noted[kind] += int((np.logical_or.reduce(found) & keep).sum())
        if keep.all():
            return list(columns), None
        return [_select(column, keep) for column in columns], keep

    def _records(self, strict: bool) -> Iterator[tuple[int, list[str]]]:
        """Each record below the header with its first line: slow, and used for messages only."""
        line = self._dialect.header_end + 1
        with streams.open_text(self._path, newline="") as file:
            body = itertools.islice(file, line - 1, None)
            reader = csv.reader(body, delimiter=self._dialect.separator, strict=strict)
            try:
                for row in reader:
                    if len(row) == len(self.columns) or "".join(row).strip(_BLANK):
                        yield line, row
                    line = self._dialect.header_end + reader.line_num + 1
            except csv.Error as error:
                raise InvalidDataError(
                    f"Line {line} of {self.name} has a quote that is not closed, or an overlong "
                    f'field ({error}). Inside a quoted field, write a quote as "".'
                ) from None

    def _check_syntax(self, strict: bool) -> int:
        """Raise for the first malformed record; otherwise return the number of records."""
        n_records = 0
        swallowing = []
        for line, row in self._records(strict):
            if len(row) != len(self.columns):
                cure = (
                    f"Column {self.columns[len(row)]!r} is absent: complete or remove the line."
                    if len(row) < len(self.columns)
                    else "Remove the extra fields, or put quotes around those that contain "
                    f"{self._dialect.separator!r}."
                )
                raise InvalidDataError(
                    f"Line {line} of {self.name} has {plural(len(row), 'field')}, but the header "
                    f"has {len(self.columns)}: {show(list(map(streams.unescape, row)))}. {cure}"
                )
            n_records += 1
            if strict and _spans_whole_rows(row, self._dialect.separator):
                swallowing.append(line)
        if swallowing:
            warn(
                f"In {plural(len(swallowing), 'row')} of {self.name} (first: line "
                f"{swallowing[0]}), a quoted field runs over lines that each look like a row. If "
                'they are rows, remove the quotes or write each as "" inside a quoted field.'
            )
        return n_records

    def _locate(self, start: int, rows: Mask | None, row: int) -> str:
        record = start + (row if rows is None else int(np.flatnonzero(rows)[row]))
        try:
            line, _ = next(itertools.islice(self._records(strict=False), record, None))
        except (StopIteration, InvalidDataError):
            return f"row {record + 1} of {self.name}"
        return f"line {line} of {self.name}"


def _encode(raw: Any) -> tuple[Column, Mask | None, Mask | None]:
    """A column of bytes as trimmed text; and the rows, if any, that were recoded and trimmed."""
    encoded = raw.dictionary_encode().combine_chunks()
    codes, values = encoded.indices.to_numpy(), encoded.dictionary
    recoded = padded = None
    try:
        text = values.cast(pa.string())
    except pa.ArrowInvalid:
        text = pa.array([streams.decode(value) for value in values.to_pylist()], pa.string())
        recoded = _mask(pc.not_equal(text.cast(pa.binary()), values))[codes]
    trimmed = pc.utf8_trim_whitespace(text)
    if not trimmed.equals(text):
        padded = _mask(pc.and_(pc.not_equal(trimmed, text), pc.not_equal(trimmed, "")))[codes]
        # After a space, a quote does not open a quoted field, so it is still there.
        trimmed = pc.utf8_trim_whitespace(pc.replace_substring_regex(text, r'^ +"(.*)" *$', r"\1"))
    if recoded is not None or padded is not None:
        merged = trimmed.dictionary_encode()
        codes, trimmed = merged.indices.to_numpy()[codes], merged.dictionary
    return Column(codes, pd.Index(trimmed.to_pandas())).without_blanks(), recoded, padded


def _refuse_nul(batch: Batch) -> None:
    """A crash leaves runs of NUL in a log, which would pass for part of a label."""
    for column in batch.columns:
        has_nul = np.asarray(column.distinct.str.contains("\0", regex=False), dtype=np.bool_)
        if has_nul.any():
            place = batch.locate(int(column.per_row(has_nul, False).argmax()))
            raise InvalidDataError(
                f"There are NUL bytes at {place}, so the file is damaged. Correct or remove "
                "that line."
            )


def _select(column: Column, keep: Mask) -> Column:
    return Column(column.codes[keep], column.distinct).only_used()


def _mask(flags: Any) -> Mask:
    return np.asarray(flags.to_numpy(zero_copy_only=False))


def _all_blank(block: Any) -> Mask:
    blank = [_mask(pc.match_substring_regex(column, r"^\s*$")) for column in block.columns]
    return np.asarray(np.logical_and.reduce(blank))


def _spans_whole_rows(row: list[str], separator: str) -> bool:
    lines = separator.join(row).replace("\r\n", "\n").replace("\r", "\n").split("\n")
    return len(lines) > 1 and all(line.count(separator) == len(row) - 1 for line in lines)


def _ends_in_open_quote(path: Path) -> bool:
    """Whether the file may be cut inside its last field, which Arrow accepts."""
    if streams.is_gzipped(path):  # A cut is found by decompressing.
        return False
    with path.open("rb") as file:
        file.seek(max(path.stat().st_size - streams.HEAD_BYTES, 0))
        return file.read().rpartition(b"\n")[2].count(b'"') % 2 == 1


def _has_line_break(column: Any) -> bool:
    """A line break in a field may mean that a stray quote swallowed the rows after it."""
    data = column.buffers()[2]
    return data is not None and (b"\n" in (raw := data.to_pybytes()) or b"\r" in raw)
