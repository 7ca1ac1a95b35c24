"""MATLAB's .mat files up to version 7: Tensor Toolbox objects, and plain or sparse arrays.

That is -v6 and -v7, and not -v4 or -v7.3. An sptensor's or tensor's fields may also be separate
variables, and subscripts and values may be in two files. An incomplete sptensor, and an object of a
classdef class, are refused by name.
"""

from __future__ import annotations

import io
from collections.abc import Mapping, Sequence
from functools import partial
from typing import Any, NoReturn

import numpy as np
from numpy.typing import NDArray

from sparse_io._errors import InvalidDataError, show
from sparse_io._files import Source, check_fits_memory, open_seekable, reporting_damage
from sparse_io._tensor import Content, Kruskal, SparseTensor
from sparse_io._tensor_formats import mat5, variables
from sparse_io._tensor_formats.variables import Candidate, Priority


def read_matlab(sources: Sequence[Source]) -> Content:
    """Read one file; or two, with the subscripts in the first and the values in the second."""
    source, contents = sources[0], [_load(source) for source in sources]
    with reporting_damage(source, "MATLAB"):
        if len(sources) == 1:
            return variables.choose(source, _candidates(source, contents[0]))
        match [list(content.values()) for content in contents]:
            case [[subs], [vals]] if (
                min(vals.shape) == 1 < subs.shape[1] and len(subs) == vals.size
            ):
                build = partial(variables.from_cells, source, subs, vals, None, 1)
                return variables.choose(source, {"subs": Candidate(Priority.TENSOR, build)})
    raise InvalidDataError(
        f"Several .mat files are read together only as subscripts and then values, an array in "
        f"each. Read {source.name} by itself."
    )


def _load(source: Source) -> dict[str, Any]:
    with open_seekable(source) as file, reporting_damage(source, "MATLAB"):
        header = file.read(mat5.HEADER_BYTES)
        if header[-4:] not in mat5.BYTE_ORDERS:
            is_hdf5 = header.startswith(b"MATLAB 7.3")
            kind = "in MATLAB's format 7.3" if is_hdf5 else "damaged or old"
            raise InvalidDataError(
                f"{source.name} is {kind}, and cannot be read. Save it with -v7, or write it with "
                "export_data."
            )
        check_size = partial(check_fits_memory, source=source)
        check_size(file.seek(0, io.SEEK_END))
        file.seek(0)
        return mat5.parse_variables(file.read(), check_size)


def _candidates(source: Source, content: Mapping[str, Any]) -> dict[str, Candidate]:
    candidates = variables.dense_candidates(source, content)
    for name, value in content.items():
        candidate = _from_variable(source, value)
        if candidate is not None:
            candidates[name] = candidate
    from_loose_fields = _from_fields(source, content)  # The fields, saved as variables.
    if from_loose_fields is not None:
        candidates["subs" if "subs" in content else "tensor"] = from_loose_fields
        return candidates
    model = _loose_model(content)
    if model is not None:
        candidates["model"] = Candidate(Priority.TENSOR, lambda: model, is_model=True)
    return candidates


def _from_variable(source: Source, value: object) -> Candidate | None:
    if isinstance(value, mat5.Sparse):
        return Candidate(Priority.ARRAY, partial(_from_sparse, source, value))
    if isinstance(value, dict):
        return _from_fields(source, value)
    if not isinstance(value, mat5.Instance):
        return None
    candidate = _from_fields(source, value.fields)
    if candidate is None and value.class_name.endswith("tensor"):
        return Candidate(Priority.TENSOR, partial(_refuse_object, value.class_name))
    return candidate


def _refuse_object(class_name: str) -> NoReturn:
    raise InvalidDataError(
        f"It is an object of the class {show(class_name)}, stored in a form that is not read. "
        "Write a tensor, sptensor or ktensor with export_data, or save struct() of it."
    )


def _refuse_incomplete() -> NoReturn:
    raise InvalidDataError(
        "It is an incomplete sptensor: the cells that it does not list are unknown, and not "
        "zeros. Save it as a dense array with NaN in those cells, which fit_cp can leave out; or, "
        "if zeros are meant, as sptensor(subs, vals, size)."
    )


def _from_fields(source: Source, fields: Mapping[str, Any]) -> Candidate | None:
    """An sptensor, tensor or ktensor, by the fields that its class has."""
    shape = None
    if isinstance(fields.get("size"), np.ndarray):
        sizes = np.ravel(fields["size"]).tolist()
        shape = [int(size) if size % 1 == 0 else size for size in sizes]
    if {"subs", "vals"} <= fields.keys():
        kind = fields.get("type")
        if isinstance(kind, str) and kind == "incomplete":
            return Candidate(Priority.TENSOR, _refuse_incomplete)
        return Candidate(
            Priority.TENSOR,
            partial(variables.from_cells, source, fields["subs"], fields["vals"], shape, 1),
        )
    if "data" in fields and shape is not None:  # MATLAB drops last modes of size 1 from the data.
        return Candidate(
            Priority.TENSOR,
            lambda: variables.dense(source, fields["data"].reshape(shape, order="F")),
        )
    if {"lambda", "u"} <= fields.keys():
        return Candidate(
            Priority.TENSOR, lambda: _model(fields["lambda"], fields["u"]), is_model=True
        )
    return None


def _from_sparse(source: Source, matrix: mat5.Sparse) -> SparseTensor:
    cells = variables.expand_pointers(matrix.pointers, matrix.rows)[::-1]
    return variables.from_cells(source, cells.T, matrix.values, matrix.shape, 0)


def _loose_model(content: Mapping[str, Any]) -> Kruskal | None:
    """Weights named like `lambda`, and two or more factors that are in order by their names."""
    weights = [name for name in content if name.lower().startswith(("lambd", "weights"))]
    names = sorted(content.keys() - set(weights), key=lambda name: (len(name), name))
    are_arrays = all(isinstance(value, np.ndarray) for value in content.values())
    if len(weights) != 1 or len(names) < 2 or not are_arrays:
        return None
    factors, rank = [content[name] for name in names], content[weights[0]].size
    are_factors = all(f.dtype.kind in "iufc" and f.shape[1:] == (rank,) for f in factors)
    return _model(content[weights[0]], factors) if are_factors else None


def _model(weights: NDArray[Any], factors: Sequence[NDArray[Any]]) -> Kruskal:
    floats = [array.astype(np.result_type(array, np.float64)) for array in (weights, *factors)]
    return Kruskal(floats[0].ravel(), floats[1:])
