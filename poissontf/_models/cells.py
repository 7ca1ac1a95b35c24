"""Turning the cells that a user names into coordinates."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike, NDArray

from sparse_io import (
    EventSchema,
    InvalidDataError,
    check_coords,
    is_frame,
    matching_columns,
    plural,
    positions,
    show,
)


def cell_coords(
    cells: pd.DataFrame | ArrayLike, labels: Sequence[pd.Index], schema: EventSchema | None
) -> NDArray[np.int64]:
    """Return (k, order) coordinates within the modes; each index is named after its mode."""
    if is_frame(cells):
        cells = as_pandas(cells)
        return np.column_stack([_find(cells, n, labels, schema) for n in range(len(labels))])

    order = len(labels)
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
    shape, names = [len(index) for index in labels], [str(index.name) for index in labels]
    return check_coords(coords, len(coords), shape, names).astype(np.int64, copy=False)


def as_pandas(table: Any) -> pd.DataFrame:
    """A table with its index's named levels, which count as columns in a table of events."""
    from sparse_io import to_arrow

    is_pandas = isinstance(table, pd.DataFrame)
    cells: pd.DataFrame = table.copy(deep=False) if is_pandas else to_arrow(table).to_pandas()
    for level, name in enumerate(cells.index.names):
        if name is not None and name not in cells.columns:
            cells[name] = cells.index.get_level_values(level)
    return cells


def _find(
    cells: pd.DataFrame, mode: int, labels: Sequence[pd.Index], schema: EventSchema | None
) -> NDArray[np.int64]:
    spec = None if schema is None else schema.modes[mode]
    names = [str(index.name) for index in labels]
    name = names[mode]
    headers = [str(header) for header in cells.columns]
    others = set(names) - {name}  # Modes "a" and "A" each need their own column.
    matches = [i for i in matching_columns(headers, name) if headers[i] not in others]
    if spec and not matches:  # A cycle such as "time:hour_of_day" can come from the raw times.
        matches = matching_columns(headers, spec.column)
    if len(matches) != 1:
        header = headers[matches[0]] if matches else name
        raise InvalidDataError(
            f"cells has {'more than one' if matches else 'no'} column {header!r}. "
            f"It needs one column for each mode, and has {show(headers)}."
        )
    column = cells.iloc[:, matches[0]]
    found = positions(column, labels[mode], spec, schema)
    if (unknown := np.flatnonzero(found < 0)).size:
        first = unknown[0]
        is_time = isinstance(labels[mode], pd.DatetimeIndex)
        raise InvalidDataError(
            f"Mode {name!r} lacks the label of {unknown.size:,} of {plural(len(cells), 'row')} "
            f"(first: {show(column.iloc[first])} at index {show(cells.index[first])}). "
            "The model has means only for its own labels: drop those rows."
            + " A Poisson model's score forecasts later times, as `expected`."
            * is_time
        )
    return found
