"""Turning the data argument into a tensor of counts."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from sparse_io import InvalidDataError, SparseTensor, from_events
from sparse_io.convert import as_tensor
from sparse_io.errors import plural, show, warn


def count_tensor(
    data: Any, modes: Sequence[str] | None, event_options: Mapping[str, Any]
) -> SparseTensor:
    """Return `data` as a tensor with at least one nonzero, all of them positive.

    `event_options` are the keyword arguments of `from_events`.
    """
    if isinstance(data, pd.DataFrame) and modes is not None:
        X = from_events(data, modes=modes, **event_options)
    else:
        X = as_tensor(data)
        for name, value in {"modes": modes, **event_options}.items():
            if value is not None and not (isinstance(value, str) and value == "error"):
                raise ValueError(
                    f"{name} applies to a table of events, not to a {type(data).__name__}. "
                    "Leave it out."
                )
    _check_counts(X)
    return X


def _check_counts(X: SparseTensor) -> None:
    values = X.values
    if X.nnz == 0:
        raise InvalidDataError("The data has no nonzeros, so there is nothing to fit.")
    if values.min() < 0:
        raise InvalidDataError(
            f"The count is negative in {_cells(X, values < 0)}. A Poisson model needs counts of "
            "at least 0: drop or correct those cells."
        )
    with np.errstate(over="ignore"):
        if np.isinf(values.sum()):
            raise InvalidDataError("The counts sum to more than float64 holds. Rescale the data.")
    if (fractional := values != np.rint(values)).any():
        warn(f"The count is fractional in {_cells(X, fractional)}; it is fitted as a weight.")


def _cells(X: SparseTensor, chosen: np.ndarray[Any, np.dtype[np.bool_]]) -> str:
    """Say how many nonzeros are chosen, and name the first in the user's labels."""
    first = int(chosen.argmax())
    labels = (index[position] for index, position in zip(X.labels, X.coords[first], strict=True))
    cell = ", ".join(
        f"{name} {label if isinstance(label, pd.Timestamp) else show(label)}"
        for name, label in zip(X.mode_names, labels, strict=True)
    )
    return (
        f"{int(chosen.sum()):,} of {plural(X.nnz, 'nonzero cell')} "
        f"(first: {X.values[first]:.15g} at {cell})"
    )
