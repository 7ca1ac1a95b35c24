"""Turning the cells that a user names into coordinates."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike, NDArray

from sparse_io.checks import check_coords
from sparse_io.errors import InvalidDataError, plural, show
from sparse_io.lookup import positions
from sparse_io.schema import EventSchema


def cell_coords(
    cells: pd.DataFrame | ArrayLike, labels: Sequence[pd.Index], schema: EventSchema | None
) -> NDArray[np.int64]:
    """Return (k, order) coordinates within the modes; each index is named after its mode."""
    if isinstance(cells, pd.DataFrame):
        return np.column_stack([_find(cells, n, index, schema) for n, index in enumerate(labels)])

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


def _find(
    cells: pd.DataFrame, mode: int, labels: pd.Index, schema: EventSchema | None
) -> NDArray[np.int64]:
    spec = None if schema is None else schema.modes[mode]
    name = str(labels.name)
    headers = [str(header) for header in cells.columns]
    # A cycle such as "time:hour_of_day" can also be taken from the raw times.
    header = spec.column if spec and name not in headers and spec.column in headers else name
    if headers.count(header) != 1:
        raise InvalidDataError(
            f"cells has {'more than one' if header in headers else 'no'} column {header!r}. "
            f"It needs one column for each mode, and has {show(headers)}."
        )
    column = cells.iloc[:, headers.index(header)]
    found = positions(column, labels, spec, schema)
    if (unknown := np.flatnonzero(found < 0)).size:
        first = unknown[0]
        raise InvalidDataError(
            f"Mode {name!r} lacks the label of {unknown.size:,} of {plural(len(cells), 'row')} "
            f"(first: {show(column.iloc[first])} at index {show(cells.index[first])}). "
            "The model has means only for its own labels: drop those rows."
        )
    return found
