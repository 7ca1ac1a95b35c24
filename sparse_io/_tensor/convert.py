"""Other libraries' arrays as a `SparseTensor`."""

from __future__ import annotations

import os
import sys
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from sparse_io._errors import InvalidDataError, plural
from sparse_io._tensor.tensor import SparseTensor


class DenseArray(NamedTuple):
    """Values that may share the caller's memory, with what their container knows of them."""

    values: NDArray[Any]
    is_masked: NDArray[np.bool_] | None
    labels: list[Any] | None = None
    mode_names: list[str] | None = None


_OF_TABLES = ("schema", "to_arrow_table", "fetch_arrow_table", "to_reader")  # Their attributes.


def as_dense(obj: Any) -> DenseArray | None:
    """Unpack a NumPy array, nested lists, a ``pyttb.tensor`` or a ``DataArray``; None if other."""
    if _is_instance(obj, "xarray", "DataArray"):
        labels = [obj.indexes.get(name) for name in obj.dims]
        return DenseArray(_checked(obj.to_numpy(), "biufc"), None, labels, list(map(str, obj.dims)))
    if _is_instance(obj, "pyttb", "tensor"):
        obj = obj.data
    if not isinstance(obj, np.ndarray | list):
        return None
    values = _checked(obj, "biufc")
    return DenseArray(values, _mask_of(obj) if _count_masked(obj) else None)


def as_tensor(obj: Any) -> SparseTensor:
    """Convert a pydata sparse, SciPy sparse or NumPy array, or a pyttb tensor of either kind.

    A `SparseTensor` is returned as it is.
    """
    if isinstance(obj, SparseTensor):
        return obj
    if _is_instance(obj, "sparse", "SparseArray"):
        return _from_pydata(obj)
    if any(_is_instance(obj, "scipy.sparse", name) for name in ("sparray", "spmatrix")):
        return _from_scipy(obj)
    if _is_instance(obj, "pyttb", "sptensor"):
        return _from_pyttb(obj)
    if isinstance(obj, np.ndarray | list):
        return _from_dense(obj)
    if _is_instance(obj, "pyttb", "tensor"):
        return _from_dense(obj.data)
    if _is_instance(obj, "pandas", "DataFrame") or any(hasattr(type(obj), a) for a in _OF_TABLES):
        raise InvalidDataError(
            f"A {type(obj).__name__} is read as a table of events: name the columns that become "
            'modes, as in modes=["sender", "receiver", "time:day"]. For a matrix, pass '
            "df.to_numpy()."
        )
    if isinstance(obj, str | os.PathLike):
        shown = "url" if "://" in str(obj) else repr(str(obj))  # A URL may hold a secret.
        raise InvalidDataError(f"Expected a tensor, not a path: load it with read({shown}).")
    raise InvalidDataError(
        f"Cannot use a {type(obj).__name__} as a tensor. Pass a SparseTensor, a pydata sparse, "
        "SciPy sparse or NumPy array, or a pyttb tensor."
    )


def _is_instance(obj: object, module: str, name: str) -> bool:
    """Test a type without importing its library: if that is not loaded, `obj` is not from it."""
    kind = getattr(sys.modules.get(module), name, None)
    return isinstance(kind, type) and isinstance(obj, kind)


def _from_pydata(array: Any) -> SparseTensor:
    if array.fill_value != 0:
        raise InvalidDataError(
            f"The sparse array's fill value is {array.fill_value}, so the cells that it does not "
            "store are not zeros. Pass an array whose fill value is 0, or array.todense()."
        )
    coo = array.asformat("coo")
    return SparseTensor(coo.coords.T, coo.data, coo.shape)


def _from_scipy(array: Any) -> SparseTensor:
    coo = array.tocoo()
    return SparseTensor(np.column_stack(coo.coords), coo.data, coo.shape)


def _from_pyttb(tensor: Any) -> SparseTensor:
    return SparseTensor(tensor.subs, np.ravel(tensor.vals), tensor.shape)


def _count_masked(given: Any) -> int:
    """The masked cells, also of arrays in a list, whose masks NumPy drops when it stacks them."""
    if isinstance(given, list | tuple):
        return sum(_count_masked(item) for item in given if not isinstance(item, int | float))
    return int(given.mask.sum()) if np.ma.is_masked(given) else 0


def _mask_of(given: Any) -> NDArray[np.bool_]:
    is_list = isinstance(given, list | tuple)
    return np.array(list(map(_mask_of, given))) if is_list else np.ma.getmaskarray(given)


def _checked(given: Any, kinds: str = "biuf") -> NDArray[Any]:
    try:
        array = np.asarray(given)
    except ValueError as error:
        raise InvalidDataError(f"The nested list is not a rectangular array: {error}") from None
    if array.dtype.kind not in kinds:
        raise InvalidDataError(f"The array must hold real numbers; its type is {array.dtype}.")
    if array.ndim < 2:
        raise InvalidDataError(f"A tensor needs at least 2 modes; got the shape {array.shape}.")
    return array


def _from_dense(given: Any) -> SparseTensor:
    if n_masked := _count_masked(given):
        raise InvalidDataError(
            f"The array has {plural(n_masked, 'masked cell')}. A masked cell is neither a zero "
            "nor data: if zeros are meant, pass array.filled(0)."
        )
    array = _checked(given)
    coords = np.argwhere(array)
    values = array[tuple(coords.T)]
    bad = np.flatnonzero(~np.isfinite(values))
    if bad.size:
        raise InvalidDataError(
            f"The array is NaN or infinite in {plural(bad.size, 'cell')} (first: {values[bad[0]]} "
            f"at {tuple(coords[bad[0]].tolist())}). Replace those values."
        )
    return SparseTensor(coords, values, array.shape)
