"""What every source of events gives the counter: batches of dictionary-encoded columns.

Labels, dates and counts are then examined once per distinct value instead of once per row.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any, Protocol

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from sparse_io.errors import InvalidDataError, did_you_mean, show


@dataclass(frozen=True)
class Column:
    """Row `i` holds `distinct[codes[i]]`, or nothing where its code is -1."""

    codes: NDArray[np.signedinteger[Any]]
    distinct: pd.Index[Any]
    is_categorical: bool = False

    def per_row(self, per_value: NDArray[Any], empty: float | bool) -> NDArray[Any]:
        """Spread a result for each distinct value over the rows."""
        return np.append(per_value, np.array(empty, dtype=per_value.dtype)).take(self.codes)

    def without_blanks(self) -> Column:
        """The column with empty and all-space text counted as missing."""
        if self.distinct.dtype == object:
            blank = np.array([isinstance(v, str) and not v.strip() for v in self.distinct], bool)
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
        return Column(codes, plain_index(self.distinct[is_kept]), self.is_categorical)


@dataclass(frozen=True)
class Batch:
    """Consecutive rows. `locate` names a row's place for a message, and may be slow."""

    columns: Sequence[Column]
    locate: Callable[[int], str]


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


def fold(name: str) -> str:
    """A column's name without its case and spacing."""
    return "_".join(name.replace("_", " ").casefold().split())


def matching_columns(columns: Sequence[str], name: str) -> list[int]:
    """The columns of exactly this name or, failing that, of another case or spacing."""
    exact = [i for i, column in enumerate(columns) if column == name]
    return exact or [i for i, column in enumerate(columns) if fold(column) == fold(name)]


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


def list_columns(table: Table) -> str:
    """The columns' names, for a message."""
    names = [show(column) for column in table.columns[:30]]
    return ", ".join(names) + (", ..." if len(table.columns) > len(names) else "")


def make_index(values: Any) -> pd.Index[Any]:
    """A flat Index, even of tuples."""
    index: pd.Index[Any] = pd.Index(values, tupleize_cols=False)
    return index


def is_text(values: pd.Index[Any]) -> bool:
    """Whether every value is a string."""
    return values.inferred_type == "string"


def is_unlabelled(labels: pd.Index[Any]) -> bool:
    """Whether a mode's labels are just its positions."""
    return isinstance(labels, pd.RangeIndex) and (labels.start, labels.step) == (0, 1)


def is_missing(values: pd.Index[Any]) -> NDArray[np.bool_]:
    """Which values are NaN, NaT or NA."""
    return np.asarray(values.isna())


def plain_index(values: pd.Index[Any]) -> pd.Index[Any]:
    """Values, none of them missing, in the type that pandas would infer for them."""
    dtype = values.dtype
    if is_text(values):
        return values.astype(str)
    if hasattr(dtype, "numpy_dtype"):  # Nullable and Arrow types.
        if dtype.kind in "biuf":
            return make_index(values.to_numpy(dtype=dtype.numpy_dtype))
        return make_index(values.tolist())
    return values.infer_objects() if values.dtype == object else values


def encode(values: pd.Series[Any] | pd.Index[Any]) -> Column:
    """Dictionary-encode a pandas column."""
    array = values.array
    if isinstance(array, pd.Categorical):
        return Column(array.codes, plain_index(array.categories), True).without_blanks()
    codes, distinct = values.factorize()
    return Column(codes, plain_index(make_index(distinct))).without_blanks()
