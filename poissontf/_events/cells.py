"""A table of cells to forecast, placed on a model's labels."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from poissontf._arrays import Ints
from poissontf._data import as_pandas, find_column
from poissontf._state import ModelState
from sparse_io import InvalidDataError, find_positions, is_frame, is_missing, plural, show


class ChosenCells(NamedTuple):
    """Rows of labels in some of a model's modes.

    Attributes
    ----------
    columns
        By mode, the labels as they were given.
    labels
        For every mode, the model's labels and then the new ones.
    coords
        The positions of the columns' labels among those.
    """

    columns: dict[int, pd.Index]
    labels: list[pd.Index]
    coords: Ints


def read_cells(state: ModelState, cells: Any) -> ChosenCells:
    """Read the argument `cells`. None is one row without labels."""
    labels, schema = list(state.labels), state.training.schema
    if cells is None:
        return ChosenCells({}, labels, np.zeros((1, 0), np.int64))
    if not is_frame(cells):
        raise InvalidDataError(
            f"cells must be a table with columns named after modes, not a {type(cells).__name__}."
        )
    table = as_pandas(cells)
    columns, coords = {}, []
    for mode in state.label_axes:
        column = find_column(table, mode, state.labels)
        if column is None:
            continue
        known, spec = state.labels[mode], schema.modes[mode] if schema else None
        rows = find_positions(column, known, spec, schema).copy()
        is_new = rows < 0
        if is_new.any():
            _refuse_missing(column[is_new])
            codes, new = column[is_new].factorize()
            rows[is_new] = len(known) + codes
            labels[mode] = (
                known.astype(object).append(pd.Index(new).astype(object)).rename(known.name)
            )
        columns[mode] = pd.Index(column.array, name=known.name, tupleize_cols=False)
        coords.append(rows)
    if not columns:
        names = [state.mode_names[mode] for mode in state.label_axes]
        raise InvalidDataError(
            f"cells needs columns named after the modes {names}, and has {show(list(table))}."
        )
    return ChosenCells(columns, labels, np.column_stack(coords))


def _refuse_missing(column: pd.Series[Any]) -> None:
    empty = column.index[is_missing(pd.Index(column.array, tupleize_cols=False))]
    if len(empty):
        raise InvalidDataError(
            f"Column {column.name!r} of cells is empty in {plural(len(empty), 'row')} (first: at "
            f"index {show(empty[0])}). Give those a label, or drop them."
        )
