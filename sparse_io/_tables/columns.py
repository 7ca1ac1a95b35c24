"""What every source of events provides: batches of dictionary-encoded columns.

Labels, dates and counts are then examined once per distinct value instead of once per row.
"""

from __future__ import annotations

import enum
from collections.abc import Callable, Collection, Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any, Protocol

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from sparse_io._errors import InvalidDataError, did_you_mean, show
from sparse_io._labels import is_missing, is_text, make_index, object_index, plain_index

VALUE_COLUMN = "count"  # The last column of a table that lists a tensor's cells.

# For each column that will be read, the names that it may have.
Wanted = Sequence[Sequence[str]]


class LabelList(tuple[object, ...]):
    """The labels in a cell that holds a list."""


class Nested(enum.Enum):
    """Stands for a cell that is neither a label nor a list of labels."""

    CELL = "nested"


@dataclass(frozen=True)
class Column:
    """Row `i` holds `distinct[codes[i]]`, or nothing where its code is -1.

    `date_format` and `decimal` are values of those options that the file's format implies. It may
    also tell that times without a zone are in UTC, or that serial dates count from 1904.

    A column that joins dates and times of day has those as `parts`, with a row for each of its
    distinct values.
    """

    codes: NDArray[np.signedinteger[Any]]
    distinct: pd.Index[Any]
    is_categorical: bool = False
    date_format: str | None = None
    decimal: str | None = None
    is_utc: bool = False
    counts_from_1904: bool = False
    parts: tuple[Column, ...] = ()

    @classmethod
    def of(cls, codes: NDArray[np.signedinteger[Any]], values: pd.Index[Any]) -> Column:
        """A column from values that may repeat, or be blank."""
        inner = encode_objects(values.tolist()) if values.dtype == object else encode(values)
        outer = cls(codes, values)
        return cls(outer.per_row(inner.codes, -1), inner.distinct)

    def take(self, rows: NDArray[Any]) -> Column:
        """The column with only these rows."""
        return replace(self, codes=self.codes[rows])

    def holds(self, kind: type) -> bool:
        """Whether some cell is `LabelList`, or `Nested`."""
        return self.distinct.dtype == object and kind in map(type, self.distinct)

    def without(self, values: Collection[str]) -> Column:
        """The column with these values counted as missing."""
        return self._keeping(~self.distinct.isin(values))

    def per_row(self, per_value: NDArray[Any], empty: float | bool) -> NDArray[Any]:
        """Spread a result for each distinct value over the rows."""
        return np.append(per_value, np.array(empty, dtype=per_value.dtype)).take(self.codes)

    def without_blanks(self) -> Column:
        """The column with empty and all-space text counted as missing."""
        if self.distinct.dtype == object:
            blank = np.fromiter(map(_is_blank, self.distinct), bool) | is_missing(self.distinct)
        elif is_text(self.distinct):
            blank = np.asarray(self.distinct.str.strip() == "")
        else:
            blank = is_missing(self.distinct)
        return self._keeping(~blank)

    def only_used(self) -> Column:
        """The column without the distinct values that no row holds."""
        is_used = np.zeros(len(self.distinct) + 1, dtype=np.bool_)
        is_used[self.codes] = True
        return self._keeping(is_used[:-1])

    def _keeping(self, is_kept: NDArray[np.bool_]) -> Column:
        if is_kept.all():
            return self
        codes = self.per_row(np.where(is_kept, np.cumsum(is_kept) - 1, -1), -1)
        parts = tuple(part.take(is_kept).only_used() for part in self.parts)
        return replace(self, codes=codes, distinct=plain_index(self.distinct[is_kept]), parts=parts)


def _is_blank(cell: object) -> bool:
    if isinstance(cell, str):
        return not cell.strip()
    return isinstance(cell, LabelList) and not cell


@dataclass(frozen=True)
class Batch:
    """Consecutive rows. `locate` names a row's place for a message, and may be slow.

    `lines` gives each row's line, or its row on a sheet, where the format has such. If cells were
    split, `origins` has the row of the table from which each of these came, and `lines` stays that
    of the table's rows.
    """

    columns: Sequence[Column]
    locate: Callable[[int], str]
    lines: Callable[[], NDArray[np.int64]] | None = None
    origins: NDArray[np.intp] | None = None

    @property
    def n_rows(self) -> int:
        """The length of each column."""
        return self.columns[0].codes.size

    def line_numbers(self) -> NDArray[np.int64]:
        """Each row's line; without `lines`, its number from 1."""
        rows = np.arange(self.n_rows) if self.origins is None else self.origins
        return rows + 1 if self.lines is None else self.lines()[rows]

    def count_rows(self, chosen: NDArray[np.bool_]) -> int:
        """The rows of the table that are behind the chosen ones."""
        return int(chosen.sum()) if self.origins is None else np.unique(self.origins[chosen]).size


class Table(Protocol):
    """A source of events."""

    @property
    def name(self) -> str:
        """What messages call it."""

    @property
    def columns(self) -> Sequence[str]:
        """The names of its columns."""

    @property
    def is_text(self) -> bool:
        """Whether its values are text that has lost its types."""

    def batches(self, positions: Sequence[int]) -> Iterator[Batch]:
        """Its rows, with the columns at these positions."""


def normalize_name(name: str) -> str:
    """A column's name in lower case, with one underscore between its words."""
    return "_".join(name.replace("_", " ").casefold().split())


def matching_columns(columns: Sequence[str], name: str) -> list[int]:
    """The columns of exactly this name or, failing that, of another case or spacing."""
    exact = [i for i, column in enumerate(columns) if column == name]
    return exact or [
        i for i, column in enumerate(columns) if normalize_name(column) == normalize_name(name)
    ]


def find_column(table: Table, name: str) -> int:
    """The position of the one column that `name` means."""
    found = matching_columns(table.columns, name)
    if len(found) > 1:
        raise InvalidDataError(
            f"There are {len(found)} columns named {name!r} in {table.name}. Rename all but one."
        )
    if not found:
        raise InvalidDataError(
            f"There is no column {name!r} in {table.name}.{did_you_mean(name, table.columns)} "
            f"The columns are {list_columns(table)}."
        )
    return found[0]


def value_column_name(mode_names: Sequence[str]) -> str:
    """The name under which a tensor's values are written, which no mode has."""
    name = VALUE_COLUMN
    while name in mode_names:
        name += "_"
    return name


def all_names(wanted: Wanted) -> list[str]:
    """The names that any of the wanted columns may have."""
    return [name for names in wanted for name in names]


def list_columns(table: Table) -> str:
    """The columns' names, for a message."""
    names = [show(column) for column in table.columns[:30]]
    return ", ".join(names) + (", ..." if len(table.columns) > len(names) else "")


def encode(values: pd.Series[Any] | pd.Index[Any]) -> Column:
    """Dictionary-encode a pandas column."""
    array = values.array
    if isinstance(array, pd.Categorical):
        return Column(array.codes, plain_index(array.categories), True).without_blanks()
    codes, distinct = values.factorize()
    return Column(codes, plain_index(make_index(distinct))).without_blanks()


def encode_objects(cells: Sequence[object]) -> Column:
    """Dictionary-encode Python values, which may be lists or nested."""
    seen: dict[object, int] = {}

    def code(cell: object) -> int:
        if isinstance(cell, list | set | np.ndarray):
            cell = LabelList(cell)
        try:
            return seen.setdefault(cell, len(seen))
        except TypeError:
            return seen.setdefault(Nested.CELL, len(seen))

    codes = np.fromiter(map(code, cells), np.int64, len(cells))
    column = Column(codes, object_index(list(seen))).without_blanks()
    return replace(column, distinct=plain_index(column.distinct))
