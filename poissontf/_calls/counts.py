"""Turning the data argument into a tensor of counts, and summing it by label."""

from __future__ import annotations

import inspect
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from poissontf._arrays import Floats
from sparse_io import (
    InvalidDataError,
    SparseTensor,
    as_tensor,
    chunks,
    did_you_mean,
    from_events,
    is_frame,
    plural,
    show,
    warn,
)

SMALLEST = 1e-300
_BATCH = 1 << 16  # Nonzeros at a time, so that no temporary array grows with the data.


def given_tensor(data: Any, options: Mapping[str, Any]) -> SparseTensor:
    """Return `data` as a tensor. `options` are `modes` and the other keywords of `from_events`."""
    _event_defaults(options)
    if is_frame(data) and options.get("modes") is not None:
        return from_events(data, **options)
    X = as_tensor(data)
    refuse_event_options(data, options)
    return X


def _event_defaults(options: Mapping[str, Any]) -> dict[str, inspect.Parameter]:
    """The keywords of `from_events`, which all of `options` must be."""
    defaults = dict(list(inspect.signature(from_events).parameters.items())[1:])
    for name in options.keys() - defaults.keys():
        raise TypeError(f"There is no option {name!r}.{did_you_mean(name, defaults)}")
    return defaults


def refuse_event_options(data: Any, options: Mapping[str, Any]) -> None:
    """For data that is a tensor already."""
    defaults = _event_defaults(options)
    for name, value in options.items():
        is_default = isinstance(value, str | int) and value == defaults[name].default
        if value is not None and not is_default:
            raise ValueError(
                f"{name} applies to a table of events, not to a {type(data).__name__}. "
                "Leave it out."
            )


def marginals(X: SparseTensor) -> tuple[Floats, ...]:
    """Return each label's total count, mode by mode."""
    totals = tuple(np.zeros(size) for size in X.shape)
    for batch in chunks(X.nnz, _BATCH):
        for total, positions in zip(totals, X.coords[batch].T, strict=True):
            np.add.at(total, positions.astype(np.intp), X.values[batch])
    return totals


def check_counts(X: SparseTensor) -> None:
    """Refuse a tensor without nonzeros, or with negative ones."""
    if X.nnz == 0:
        raise InvalidDataError("The data has no nonzeros, so there is nothing to fit.")
    if negative := _cells_where(X, lambda counts: counts < 0):
        raise InvalidDataError(
            f"The count is negative in {negative}. A Poisson model needs counts of at least 0: "
            "drop or correct those cells."
        )
    with np.errstate(over="ignore"):
        if np.isinf(X.values.sum()):
            raise InvalidDataError("The counts sum to more than float64 holds. Rescale the data.")
    if X.values.min() < SMALLEST:
        raise InvalidDataError(
            f"The count is below {SMALLEST:g}, where float64 loses its precision, in "
            f"{_cells_where(X, lambda counts: counts < SMALLEST)}. Rescale the data, or drop "
            "those cells."
        )
    if fractional := _cells_where(X, lambda counts: counts != np.rint(counts)):
        warn(f"The count is fractional in {fractional}; it is fitted as a weight.")


def cell_name(labels: Sequence[pd.Index], position: Iterable[int]) -> str:
    """A cell in the user's labels; each index is named after its mode."""
    found = ((index.name, index[k]) for index, k in zip(labels, position, strict=True))
    return ", ".join(
        f"{name} {label if isinstance(label, pd.Timestamp) else show(label)}"
        for name, label in found
    )


def _cells_where(X: SparseTensor, test: Callable[[Floats], NDArray[np.bool_]]) -> str | None:
    """Say how many nonzeros meet `test`, and name the first in the user's labels; None if none."""
    found, first = 0, None
    for batch in chunks(X.nnz, _BATCH):
        chosen = test(X.values[batch])
        found += int(np.count_nonzero(chosen))
        if found and first is None:
            first = batch.start + int(chosen.argmax())
    if first is None:
        return None
    cell = cell_name(X.labels, X.coords[first])
    return f"{found:,} of {plural(X.nnz, 'nonzero cell')} (first: {X.values[first]:.15g} at {cell})"
