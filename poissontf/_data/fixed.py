"""The argument `fixed`: factors that stay as they are given."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from poissontf._arrays import Floats
from poissontf._data.modes import align_labels, cell_name, find_mode
from poissontf._kernels import model_values
from sparse_io import InvalidDataError, SparseTensor, plural, show


def with_labels_of_fixed(
    X: SparseTensor, fixed: Mapping[Any, Any], keep_positions: bool
) -> SparseTensor:
    """Give a tensor all labels of the fixed factors, so that those stay whole. Bins stay its own.

    The labels come in a factor's order, unless modes share them or arguments may go by position.
    """
    schema, labels, coords = X._schema, list(X.labels), np.array(X.coords, np.int64)
    for name, factor in fixed.items():
        mode = find_mode(X.mode_names, name, "fixed")
        if not isinstance(factor, pd.DataFrame) or (schema and schema.modes[mode].unit):
            continue
        rows = _rows_of_labels(factor, X, mode)
        sets = [names for names in schema.shared if X.mode_names[mode] in names] if schema else []
        if not (sets or keep_positions):
            coords[:, mode], labels[mode] = rows[coords[:, mode]], factor.index
            continue
        rows = align_labels(factor.index, labels[mode])
        if len(added := factor.index.delete(rows[rows >= 0])):
            for each in map(X.mode_names.index, sets[0]) if sets else [mode]:
                labels[each] = labels[each].append(added)
    relabelled = SparseTensor(coords, X.values, map(len, labels), labels, X.mode_names)
    relabelled._events = schema
    return relabelled


def read_fixed(X: SparseTensor, fixed: Mapping[Any, Any]) -> dict[int, Floats]:
    """Check the factors, and line them up with the data's labels. Their columns sum to 1."""
    factors = {}
    for name, given in fixed.items():
        mode = find_mode(X.mode_names, name, "fixed")
        factors[mode] = _read_factor(given, X, mode)
    ranks = {factor.shape[1] for factor in factors.values()}
    if len(ranks) > 1:
        raise ValueError(f"The fixed factors must have one number of columns, not {sorted(ranks)}.")
    if factors:
        has_rate = [np.sign(factor) for factor in factors.values()]
        rates = model_values(np.ones(ranks.pop()), has_rate, X.coords[:, list(factors)])
        if not rates.all():
            raise InvalidDataError(
                f"The fixed factors give no rate to {plural(int((rates == 0).sum()), 'cell')} with "
                f"events (first: {cell_name(X.labels, X.coords[rates.argmin()])}). Drop those "
                "events, or add a little to the factors."
            )
    return factors


def _read_factor(given: Any, X: SparseTensor, mode: int) -> Floats:
    where = f"fixed[{X.mode_names[mode]!r}]"
    try:
        factor = np.array(given, np.float64)
    except (TypeError, ValueError):
        raise ValueError(f"{where} must be a table or matrix of numbers.") from None
    if isinstance(given, pd.DataFrame):
        rows = _rows_of_labels(given, X, mode)
        factor = np.where(rows[:, None] >= 0, factor[rows], 0.0)
    if factor.ndim != 2 or len(factor) != X.shape[mode] or not factor.size:
        raise ValueError(
            f"{where} has the shape {factor.shape}. It needs a row for each of the mode's "
            f"{X.shape[mode]:,} labels and a column for each component, as model.factor() gives."
        )
    sums = factor.sum(axis=0)
    if not (np.isfinite(sums).all() and factor.min() >= 0 and sums.all()):
        raise ValueError(
            f"{where} must be finite and at least 0, with a positive loading in each column."
        )
    return factor if np.allclose(sums, 1.0, rtol=1e-12, atol=0) else factor / sums


def _rows_of_labels(factor: pd.DataFrame, X: SparseTensor, mode: int) -> Any:
    """Each of the data's labels' row in a factor; -1 only for a label without events."""
    name = X.mode_names[mode]
    if not factor.index.is_unique:
        raise ValueError(f"fixed[{name!r}] has a label twice. Give each one row.")
    rows = align_labels(factor.index, X.labels[mode])
    lacking = np.intersect1d(np.flatnonzero(rows < 0), X.coords[:, mode])
    if lacking.size:
        raise InvalidDataError(
            f"fixed[{name!r}] lacks {plural(lacking.size, 'label')} of the events (first: "
            f"{show(X.labels[mode][lacking[0]])}). Drop those events, or add rows for them."
        )
    return rows
