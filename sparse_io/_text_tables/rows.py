"""Rows of text below a header, without those that people add: blanks, repeated headers, a total.

A row whose fields are all empty is skipped. Repeats of the header, and a last row of totals that
lacks a label, are skipped with a warning; a repeat in another order is an error. Any other row must
have the header's number of fields. Text that is cut inside a row's last field cannot be told from a
whole file.
"""

from __future__ import annotations

import itertools
import re
from collections import deque
from collections.abc import Callable, Collection, Iterable, Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from functools import partial
from typing import Any, Protocol, TypeVar

import numpy as np

from sparse_io._arrays import Ints, Mask
from sparse_io._errors import InvalidDataError, plural, warn
from sparse_io._files import Source, decode
from sparse_io._labels import clean_label
from sparse_io._tables import Batch, Column, Table, normalize_name
from sparse_io._text_tables.fields import FieldEncoder
from sparse_io._text_tables.header import Top

_Block = TypeVar("_Block")
_Parsed = TypeVar("_Parsed")

_PARSERS = 2
_CASES: tuple[Callable[[str], str], ...] = (str, str.lower, str.upper, str.title, str.capitalize)
_FILLER = re.compile(r"[-*\u2013\u2014]+|\(?all\)?", re.I)
_RULE = re.compile(r":?(--+|==+):?")
_TOTAL = re.compile(r"(grand )?(totals?|sum|summe|gesamt|totale|totaal):?", re.I)


class Rows(Protocol):
    """Consecutive rows, all as wide as the header."""

    def fields(self, positions: Sequence[int]) -> list[Any]:
        """An Arrow array of bytes for each of these columns."""

    def locate(self, row: int) -> str:
        """A row's place, for a message."""

    def lines(self) -> Ints:
        """The number of the line on which each row starts."""

    def refine(self, position: int, column: Column) -> Column:
        """The column with what the format knows of it beyond its text."""


def event_batches(
    table: Table,
    source: Source,
    positions: Sequence[int],
    blocks: Iterable[Rows],
    top: Top | None = None,
) -> Iterator[Batch]:
    """The rows that are events. Without a `top`, the table's columns are its header."""
    top = top or Top(list(table.columns), table.columns)
    fields = FieldEncoder(table.name, source.guesses)
    n_headers, has_begun = 0, False
    for rows, is_last in _marking_last(blocks):
        columns = [fields.from_bytes(raw, rows.locate) for raw in rows.fields(positions)]
        keep, n_repeats = _without_blanks_and_headers(table, top.header, rows, columns)
        n_headers += n_repeats
        if not has_begun and keep.any():
            _skip_rule(rows, columns, keep)
            has_begun = True
        if is_last and keep.any():
            _skip_total(table, rows, columns, keep)

        locate: Callable[[int], str] = rows.locate
        if not keep.all():
            columns = [column.take(keep).only_used() for column in columns]
            locate = partial(_locate_kept, rows, keep)
        yield Batch(list(map(rows.refine, positions, columns)), locate, partial(_lines, rows, keep))
    if top.n_titles:
        first = "header" if top.header else "first row"
        warn(f"Skipped {plural(top.n_titles, 'line')} above the {first} of {table.name}.")
    if top.note:
        warn(top.note)
    if n_headers:
        warn(f"Skipped {plural(n_headers, 'row')} of {table.name} for repeating the header.")
    fields.report()


def parse_ahead(parse: Callable[[_Block], _Parsed], blocks: Iterator[_Block]) -> Iterator[_Parsed]:
    """Other threads decompress and parse the next blocks while this one is counted."""

    def parsed(reading: Future[_Block | None]) -> _Parsed | None:
        block = reading.result()
        return None if block is None else parse(block)

    with ThreadPoolExecutor(1) as reader, ThreadPoolExecutor(_PARSERS) as parsers:

        def start() -> Future[_Parsed | None]:
            return parsers.submit(parsed, reader.submit(next, blocks, None))

        coming = deque(start() for _ in range(_PARSERS))
        while (rows := coming.popleft().result()) is not None:
            coming.append(start())
            yield rows


def _marking_last(blocks: Iterable[Rows]) -> Iterator[tuple[Rows, bool]]:
    """Each block, and whether it is the last."""
    for rows, following in itertools.pairwise(itertools.chain(blocks, [None])):
        if rows is not None:
            yield rows, following is None


def _without_blanks_and_headers(
    table: Table, header: Sequence[str], rows: Rows, columns: Sequence[Column]
) -> tuple[Mask, int]:
    """Which rows to keep, and how many repeat the header."""
    names = {case(name) for name in header for case in _CASES}
    is_blank = np.logical_and.reduce([column.codes < 0 for column in columns])
    has_names = _all_hold(columns, names)
    keep, n_headers = ~(is_blank | has_names), 0
    # An event may be blank in these columns, or have their names as its labels: the others tell.
    for row, texts in _whole_rows(table, rows, ~keep):
        may_be_header = has_names[row] or "" in names
        if may_be_header and _repeats_header(header, texts, partial(rows.locate, row)):
            n_headers += 1
        else:
            keep[row] = any(texts)
    return keep, n_headers


def _repeats_header(header: Sequence[str], texts: Sequence[str], place: Callable[[], str]) -> bool:
    names, header = (
        [normalize_name(text.strip('"')) for text in texts],
        list(map(normalize_name, header)),
    )
    if names != header and sorted(names) == sorted(header):
        raise InvalidDataError(
            f"The columns come in another order from {place()} on. If files were joined, name "
            "them separately."
        )
    return names == header


def _skip_rule(rows: Rows, columns: Sequence[Column], keep: Mask) -> None:
    """Leave out a first row of dashes, as database clients print below the header."""
    first = int(keep.argmax())
    if all(c.codes[first] >= 0 and _RULE.fullmatch(c.distinct[c.codes[first]]) for c in columns):
        keep[first] = False
        warn(f"Skipped {rows.locate(first)} as a rule below the header.")


def _all_hold(columns: Sequence[Column], names: Collection[str]) -> Mask:
    """The rows that have one of these names in each column."""
    holds = columns[0].per_row(columns[0].distinct.isin(names), False)
    for column in columns[1:]:
        if not holds.any():
            break
        is_name = np.array([label in names for label in column.distinct.tolist()], dtype=bool)
        holds &= column.per_row(is_name, False)
    return holds


def _whole_rows(table: Table, rows: Rows, chosen: Mask) -> Iterator[tuple[int, list[str]]]:
    if chosen.any():
        numbers = np.flatnonzero(chosen)
        columns = [_texts(raw.take(numbers)) for raw in rows.fields(range(len(table.columns)))]
        for row, *texts in zip(numbers.tolist(), *columns, strict=True):
            yield row, texts


def _texts(raw: Any) -> list[str]:
    """Each row's text. Rows that share one get no copies of it."""
    encoded = raw.dictionary_encode()
    codes = encoded.indices.to_pylist()
    texts = {code: clean_label(decode(encoded.dictionary[code].as_py())) for code in set(codes)}
    return [texts[code] for code in codes]


def _skip_total(table: Table, rows: Rows, columns: Sequence[Column], keep: Mask) -> None:
    """Leave out a last row that starts with a word for "total", and lacks a label."""
    last = int(np.flatnonzero(keep)[-1])
    ((_, texts),) = _whole_rows(table, rows, np.arange(keep.size) == last)
    first, *rest = filter(None, texts)
    is_blank = any(column.codes[last] < 0 for column in columns)
    has_filler = any(_FILLER.fullmatch(text) or _TOTAL.fullmatch(text) for text in rest[:1])
    if _TOTAL.fullmatch(first) and (is_blank or has_filler):
        keep[last] = False
        warn(f"Skipped {rows.locate(last)} as a row of totals.")


def _locate_kept(rows: Rows, keep: Mask, row: int) -> str:
    return rows.locate(int(np.flatnonzero(keep)[row]))


def _lines(rows: Rows, keep: Mask) -> Ints:
    return rows.lines()[keep]
