"""The labelled sparse tensor."""

from __future__ import annotations

import math
from collections.abc import Iterable
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike

from sparse_io._arrays import Floats, Ints, coalesce
from sparse_io._errors import InvalidDataError
from sparse_io._schema import EventSchema
from sparse_io._tensor import checks

if TYPE_CHECKING:
    import pandas as pd
    import scipy.sparse

MAX_DENSE_CELLS = 2**31


class SparseTensor:
    """An immutable tensor in coordinate form, with labelled modes.

    Parameters
    ----------
    coords : (nnz, order) integers
        0-based coordinates, in any order. Duplicates are summed.
    values : (nnz,) real numbers
        Finite, of either sign. Zeros are dropped.
    shape : sequence of int
        Two or more sizes. Their product may exceed 2**63.
    labels : sequence of sequences, optional
        Distinct labels for each mode; None numbers a mode from 0.
    mode_names : sequence of str, optional
        By default ``mode0``, ``mode1``, ...

    Notes
    -----
    The tensor keeps its own sorted, read-only copy, of 8 * (order + 1) bytes per nonzero. Building
    one of order 3 peaks below 50, the result included. A pickle also keeps the record of how times
    were binned, and opens in later releases if NumPy and pandas can read its parts.

    Examples
    --------
    >>> X = SparseTensor([[1, 0], [0, 1], [1, 0]], [1, 2, 3], shape=(2, 2))
    >>> X.coords.tolist(), X.values.tolist()
    ([[0, 1], [1, 0]], [2.0, 4.0])
    """

    __module__ = "sparse_io"  # Tracebacks and pickles name the package, so this file can move.
    __slots__ = ("__weakref__", "_coords", "_events", "_labels", "_mode_names", "_shape", "_values")

    def __init__(
        self,
        coords: ArrayLike,
        values: ArrayLike,
        shape: Iterable[int],
        labels: Iterable[Any] | None = None,
        mode_names: Iterable[str] | None = None,
    ) -> None:
        self._shape = checks.check_shape(shape)
        self._mode_names = checks.check_mode_names(mode_names, len(self._shape))
        self._labels = checks.check_labels(labels, self._shape, self._mode_names)
        self._events: EventSchema | None = None
        values = checks.check_values(values)
        coords = checks.check_coords(coords, values.size, self._shape, self._mode_names)
        self._coords, self._values = coalesce(list(coords.T), values, self._shape)
        if not np.isfinite(self._values).all():
            cell = self._coords[np.isfinite(self._values).argmin()]
            raise InvalidDataError(
                f"The values at {tuple(cell.tolist())} sum to more than float64 holds. "
                "Rescale the data."
            )
        self._coords.flags.writeable = self._values.flags.writeable = False

    @property
    def coords(self) -> Ints:
        """Read-only (nnz, order) coordinates: distinct, C-contiguous, sorted lexicographically."""
        return self._coords.view()

    @property
    def values(self) -> Floats:
        """Read-only (nnz,) values, none of them zero."""
        return self._values.view()

    @property
    def shape(self) -> tuple[int, ...]:
        """The size of each mode."""
        return self._shape

    @property
    def nnz(self) -> int:
        """The number of nonzero cells."""
        return self._values.size

    @property
    def mode_names(self) -> tuple[str, ...]:
        """The name of each mode."""
        return self._mode_names

    @property
    def labels(self) -> tuple[pd.Index[Any], ...]:
        """A pandas Index per mode, named after it."""
        import pandas as pd

        return tuple(
            pd.RangeIndex(size, name=name) if index is None else index.view()
            for index, size, name in zip(self._labels, self._shape, self._mode_names, strict=True)
        )

    @property
    def _schema(self) -> EventSchema | None:
        """How the events were read, for a tensor that was counted from events."""
        return self._events

    def __getitem__(self, key: Any) -> SparseTensor:
        """Some slices of the first mode, by a slice, a mask or distinct positions.

        That is how scikit-learn takes the samples of a fold.
        """
        if isinstance(key, tuple) and key and all(rest is Ellipsis for rest in key[1:]):
            key = key[0]
        if not isinstance(key, slice) and (isinstance(key, tuple) or np.ndim(key) != 1):
            raise TypeError(
                "A SparseTensor is indexed by a slice, a mask or a list of positions in its first "
                "mode. For single cells, use .coords and .values."
            )
        rows = np.arange(self._shape[0])[key]
        if np.unique(rows).size < rows.size:
            raise InvalidDataError(
                "The positions repeat, and a mode's labels must be distinct. To draw samples with "
                "replacement, index the result of .to_sparse()."
            )
        places = np.full(self._shape[0], -1)
        places[rows] = np.arange(rows.size)
        coords = np.column_stack([places[self._coords[:, 0]], self._coords[:, 1:]])
        is_kept = coords[:, 0] >= 0
        shape = (rows.size, *self._shape[1:])
        labels = [self.labels[0][rows], *self._labels[1:]]
        return SparseTensor(coords[is_kept], self._values[is_kept], shape, labels, self._mode_names)

    def to_sparse(self) -> Any:
        """A copy as a pydata ``sparse.COO`` array, without labels."""
        if math.prod(self._shape) >= 2**63:
            raise InvalidDataError(
                f"pydata sparse holds fewer than 2**63 cells, and the shape is {self._shape}. "
                "Use .coords and .values."
            )
        import sparse

        coords, values = self._coords.T.copy(), self._values.copy()
        return sparse.COO(coords, values, shape=self._shape, has_duplicates=False, sorted=True)

    def to_scipy(self) -> scipy.sparse.coo_array[np.float64, Any]:
        """A copy as a ``scipy.sparse.coo_array``. More than two modes need SciPy 1.15."""
        import scipy.sparse

        indices = tuple(column.copy() for column in self._coords.T)
        entries: Any = (self._values.copy(), indices)
        shape: Any = self._shape
        return scipy.sparse.coo_array(entries, shape=shape)

    def to_dense(self) -> Floats:
        """A copy as a NumPy array; refused above 2**31 cells (16 GiB)."""
        cells = math.prod(self._shape)
        if cells > MAX_DENSE_CELLS:
            raise InvalidDataError(
                f"A dense array of shape {self._shape} has {cells:,} cells, above the limit of "
                f"{MAX_DENSE_CELLS:,}. Use .coords and .values."
            )
        dense = np.zeros(self._shape)
        dense[tuple(self._coords.T)] = self._values
        return dense

    def __repr__(self) -> str:
        modes = " x ".join(
            f"{name}: {size:,}" for name, size in zip(self._mode_names, self._shape, strict=True)
        )
        return f"<SparseTensor ({modes}), nnz={self.nnz:,}, total={self._values.sum():,.10g}>"

    def __reduce__(self) -> tuple[Any, ...]:
        """A pickle holds the constructor's arguments, so that it opens in later releases too."""
        arguments = self.coords, self.values, self._shape, self._labels, self._mode_names
        state = None if self._events is None else {"events": self._events.to_json()}
        return type(self), arguments, state

    def __setstate__(self, state: dict[str, Any]) -> None:
        self._events = EventSchema.from_json(state["events"])
