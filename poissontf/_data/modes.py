"""Finding the modes, labels and cells that a user names."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Sequence
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

import sparse_io
from poissontf._arrays import Ints
from sparse_io import (
    EventSchema,
    InvalidDataError,
    SparseTensor,
    check_coords,
    did_you_mean,
    find_positions,
    is_frame,
    is_unlabelled,
    matching_columns,
    plural,
    show,
)


def find_mode(names: Sequence[str], mode: object, option: str | None = None) -> int:
    """Return the position of a mode that is given by name or number, perhaps in an `option`."""
    if isinstance(mode, str):
        found = matching_columns(names, mode)
        if len(found) == 1:
            return found[0]
    if isinstance(mode, int | np.integer) and type(mode) is not bool and 0 <= mode < len(names):
        return int(mode)
    problem = (
        f"{option} names {mode!r}, which is no mode" if option else f"There is no mode {mode!r}"
    )
    raise ValueError(
        f"{problem}.{did_you_mean(str(mode), names)} Give one of {list(names)}, or a number from 0 "
        f"to {len(names) - 1}."
    )


def read_by(by: Any, find: Callable[[object], int]) -> list[int]:
    """The axes that the argument `by` names, in their own order. `find` looks up one name."""
    names = by if isinstance(by, Iterable) and not isinstance(by, str) else [by]
    axes = sorted(set(map(find, names)))
    if not axes:
        raise ValueError("by must name at least one mode, or be None for single cells.")
    return axes


def align_modes(names: Sequence[str], wanted: Sequence[str]) -> list[int]:
    """Return where each wanted mode is in `names`: by name, or by position if names differ."""
    if set(names) == set(wanted):
        return [names.index(name) for name in wanted]
    if len(names) != len(wanted) or any(
        name in names and name != names[mode] for mode, name in enumerate(wanted)
    ):
        raise ValueError(
            f"The modes {list(names)} cannot be matched with the modes {list(wanted)}. "
            "Use the same modes for both."
        )
    return list(range(len(names)))


def align_labels(labels: pd.Index, wanted: pd.Index) -> Ints:
    """Return each wanted label's position in `labels`, or -1.

    A mode without labels is matched by position with any mode of its size.
    """
    unlabelled = is_unlabelled(labels) or is_unlabelled(wanted)
    if len(labels) == len(wanted) and (unlabelled or labels.equals(wanted)):
        return np.arange(len(labels))
    return find_positions(wanted, labels)


def empty_tensor(
    shape: Sequence[int], labels: Iterable[Any] | None, mode_names: Iterable[str] | None
) -> SparseTensor:
    """A tensor without nonzeros, which carries checked labels and names."""
    return SparseTensor(np.empty((0, len(shape)), np.int64), np.empty(0), shape, labels, mode_names)


def cell_name(labels: Sequence[pd.Index], cell: Iterable[int]) -> str:
    """Describe a cell by its labels, for a message."""
    words = []
    for index, position in zip(labels, cell, strict=True):
        label = index[position]
        words.append(f"{index.name} {label if isinstance(label, pd.Timestamp) else show(label)}")
    return ", ".join(words)


def cell_coords(
    cells: pd.DataFrame | ArrayLike, labels: Sequence[pd.Index], schema: EventSchema | None
) -> Ints:
    """Return the (k, order) coordinates of a table of labels, or check given coordinates."""
    order = len(labels)
    if is_frame(cells):
        table = as_pandas(cells)
        columns = [_label_positions(table, mode, labels, schema) for mode in range(order)]
        return np.column_stack(columns)

    expected = (
        f"cells must be a DataFrame with a column of labels per mode, or 0-based coordinates of "
        f"shape (k, {order})"
    )
    try:
        coords = np.atleast_2d(cells)
    except ValueError:
        raise InvalidDataError(f"{expected}; its rows differ in length.") from None
    if coords.size == 0:
        return np.empty((0, order), dtype=np.int64)
    if coords.dtype.kind not in "iuf" or coords.shape[1:] != (order,):
        raise InvalidDataError(f"{expected}, not {coords.dtype} of shape {coords.shape}.")
    shape = [len(index) for index in labels]
    names = [str(index.name) for index in labels]
    return check_coords(coords, len(coords), shape, names).astype(np.int64, copy=False)


def as_pandas(table: Any) -> pd.DataFrame:
    """Convert a table, with the named levels of its index as further columns."""
    is_pandas = isinstance(table, pd.DataFrame)
    frame: pd.DataFrame = (
        table.copy(deep=False) if is_pandas else sparse_io.to_arrow(table).to_pandas()
    )
    for level, name in enumerate(frame.index.names):
        if name is not None and name not in frame.columns:
            frame[name] = frame.index.get_level_values(level)
    return frame


def find_column(
    cells: pd.DataFrame, mode: int, labels: Sequence[pd.Index]
) -> pd.Series[Any] | None:
    """The column of a table that is named after a mode, if there is one."""
    name = str(labels[mode].name)
    # Modes "a" and "A" each need their own column.
    return _column_named(cells, name, {str(index.name) for index in labels} - {name})


def _column_named(cells: pd.DataFrame, name: str, taken: set[str]) -> pd.Series[Any] | None:
    headers = [str(header) for header in cells.columns]
    matches = [i for i in matching_columns(headers, name) if headers[i] not in taken]
    if len(matches) > 1:
        raise InvalidDataError(
            f"cells has more than one column {headers[matches[0]]!r}. It needs one column for each "
            f"mode, and has {show(headers)}."
        )
    return cells.iloc[:, matches[0]] if matches else None


def _label_positions(
    cells: pd.DataFrame, mode: int, labels: Sequence[pd.Index], schema: EventSchema | None
) -> Ints:
    """Find the table's column for a mode, and each of its values among the mode's labels."""
    spec = None if schema is None else schema.modes[mode]
    name = str(labels[mode].name)
    column = find_column(cells, mode, labels)
    if column is None and spec:  # A cycle such as "time:hour_of_day" can come from the raw times.
        column = _column_named(cells, spec.column, set())
    if column is None:
        raise InvalidDataError(
            f"cells has no column {name!r}. It needs one column for each mode, and has "
            f"{show(list(map(str, cells.columns)))}."
        )
    found = find_positions(column, labels[mode], spec, schema)
    unknown = np.flatnonzero(found < 0)
    if unknown.size:
        first = unknown[0]
        cure = "The model has means only for its own labels: drop those rows."
        if isinstance(labels[mode], pd.DatetimeIndex):
            cure += " For later times, a Poisson model has forecast."
        raise InvalidDataError(
            f"Mode {name!r} lacks the label of {unknown.size:,} of {plural(len(cells), 'row')} "
            f"(first: {show(column.iloc[first])} at index {show(cells.index[first])}). {cure}"
        )
    return found
