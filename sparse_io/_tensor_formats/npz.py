"""NumPy's .npy and .npz: dense arrays, and the layouts of pydata sparse, SciPy and pyCP_APR.

Those are pydata's COO; SciPy's COO, CSR and CSC; and pyCP_APR's `NAME_coords` with `NAME_count`.
Pickles are refused. A tensor is written in pydata's layout, with further arrays for its labels.
"""

from __future__ import annotations

import io
import json
import zipfile
from collections.abc import Mapping
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from sparse_io._errors import InvalidDataError
from sparse_io._files import (
    Source,
    check_fits_memory,
    create_file,
    open_seekable,
    parse_npy,
    reporting_damage,
)
from sparse_io._labels import is_unlabelled
from sparse_io._tensor import Content, SparseTensor
from sparse_io._tensor_formats import variables
from sparse_io._tensor_formats.plain_labels import PlainLabels
from sparse_io._tensor_formats.variables import Candidate, Priority

Arrays = Mapping[str, NDArray[Any]]

_INDICES = ("coords", "subs", "indices", "inds")
_VALUES = ("count", "counts", "values", "vals", "data")


def read_npz(source: Source) -> Content:
    """Read the tensor that the arrays make up, or the one that is meant."""
    with open_seekable(source) as file, reporting_damage(source, "NumPy"):
        if file.read(2) == b"PK":
            archive = zipfile.ZipFile(file)
            check_fits_memory(sum(info.file_size for info in archive.infolist()), source)
            members = {name.removesuffix(".npy"): archive.read(name) for name in archive.namelist()}
        else:
            check_fits_memory(file.seek(0, io.SEEK_END), source)
            file.seek(0)
            members = {"array": file.read()}
        arrays = {name: _parse(data, source) for name, data in members.items()}
        return variables.choose(source, _candidates(source, arrays))


def write_npz(tensor: SparseTensor, path: Path, format: str) -> None:
    """Write pydata sparse's layout, with the mode names and labels in further arrays."""
    arrays: dict[str, Any] = {
        "format": "coo",
        "coords": tensor.coords.T,
        "data": tensor.values,
        "shape": tensor.shape,
        "fill_value": 0.0,
        "mode_names": tensor.mode_names,
    }
    for mode, index in enumerate(tensor.labels):
        if not is_unlabelled(index):
            values, zone, missing = PlainLabels.of(index)
            values = _pack_text(values) if values.dtype == object else values
            parts = {"labels": values, "zone": zone, "missing": missing}
            arrays |= {f"{key}{mode}": part for key, part in parts.items() if part is not None}
    with create_file(path) as file:
        np.savez_compressed(file, **arrays)


def _pack_text(labels: NDArray[Any]) -> NDArray[Any]:
    """As JSON, where NumPy's strings would drop final NULs or be padded beyond reason."""
    sizes = list(map(len, labels))
    is_wasteful = max(sizes) * len(sizes) > 10 * sum(sizes) + (1 << 20)
    if is_wasteful or any(label.endswith("\0") for label in labels):
        return np.frombuffer(json.dumps(labels.tolist()).encode(), "S1")
    return labels.astype(str)


def _unpack_text(labels: NDArray[Any]) -> NDArray[Any]:
    return np.array(json.loads(labels.tobytes()), object) if labels.dtype == "S1" else labels


def _parse(data: bytes, source: Source) -> NDArray[Any]:
    try:
        return parse_npy(data)
    except TypeError:
        raise InvalidDataError(
            f"{source.name} holds pickled objects, which could run code, and is not read. Save "
            "plain arrays."
        ) from None


def _candidates(source: Source, arrays: Arrays) -> dict[str, Candidate]:
    if "fill_value" in arrays and arrays["fill_value"] != 0:
        raise InvalidDataError(
            f"The fill value of {source.name} is {arrays['fill_value']}, not 0. Save a dense array."
        )
    if {"coords", "shape", "data", "fill_value"} <= arrays.keys():
        return {"data": Candidate(Priority.TENSOR, partial(_from_pydata, source, arrays))}
    if {"indptr", "shape", "data"} <= arrays.keys() or {"format", "shape", "data"} <= arrays.keys():
        return {"data": Candidate(Priority.TENSOR, partial(_from_scipy, source, arrays))}
    candidates = variables.dense_candidates(source, arrays)
    for name, coords in arrays.items():
        for prefix in (name.removesuffix(word) for word in _INDICES if name.endswith(word)):
            values = next((arrays[prefix + v] for v in _VALUES if prefix + v in arrays), None)
            if values is not None and coords.ndim == 2:
                shape = arrays.get(prefix + "shape")
                build = partial(_from_cells, source, coords, values, shape)
                candidates[prefix.rstrip("_") or name] = Candidate(Priority.TENSOR, build)
    return candidates


def _from_cells(
    source: Source, coords: NDArray[Any], values: NDArray[Any], shape: NDArray[Any] | None
) -> SparseTensor:
    coords = coords if len(coords) == values.size else coords.T
    return variables.from_cells(source, coords, values, None if shape is None else list(shape), 0)


def _from_pydata(source: Source, arrays: Arrays) -> SparseTensor:
    shape = arrays["shape"].tolist()
    X = variables.from_cells(source, arrays["coords"].T, arrays["data"], shape, 0)
    if "mode_names" not in arrays:
        return X
    labels: list[Any] = [None] * len(shape)
    for mode in range(len(shape)):
        if f"labels{mode}" in arrays:
            keys = f"zone{mode}", f"missing{mode}"
            zone, missing = (arrays[key].item() if key in arrays else None for key in keys)
            values = _unpack_text(arrays[f"labels{mode}"])
            labels[mode] = PlainLabels(values, zone, missing).to_index()
    return SparseTensor(X.coords, X.values, X.shape, labels, arrays["mode_names"].tolist())


def _from_scipy(source: Source, arrays: Arrays) -> SparseTensor:
    """A matrix from `scipy.sparse.save_npz`. SciPy's own loader can crash on wrong indices."""
    layout = arrays["format"].astype(str).item() if "format" in arrays else "gcxs"
    if layout == "coo":
        rows = arrays["coords"] if "coords" in arrays else np.array([arrays["row"], arrays["col"]])
    elif layout in ("csr", "csc"):
        rows = variables.expand_pointers(arrays["indptr"], arrays["indices"])
        if layout == "csc":
            rows = rows[::-1]
    else:
        raise InvalidDataError(f"The layout {layout!r} is not read: save it after .tocoo().")
    return variables.from_cells(source, rows.T, arrays["data"], arrays["shape"].tolist(), 0)
