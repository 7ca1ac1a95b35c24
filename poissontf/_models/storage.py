"""What a model's file holds; `docs/model-files.md` describes it."""

from __future__ import annotations

import io
import math
import os
from collections.abc import Sequence
from typing import Any, NamedTuple, TypeVar, get_args

import numpy as np
import pandas as pd

from poissontf._arrays import Floats
from poissontf._models.archive import Arrays, pack, read_archive, unpack, write_archive
from poissontf._models.extras import decode_extras, encode_extras
from poissontf._models.labels import decode_labels, encode_labels
from poissontf._models.training import Training
from poissontf._solvers.common import FitInfo, StopReason, Sweep
from sparse_io import EventSchema

T = TypeVar("T")

KINDS = ("poisson", "cp", "tucker")


class Parts(NamedTuple):
    """All that a model is made of. Each index of labels is named after its mode.

    A Tucker model has its core as `weights`, and a factor without columns for a whole mode.
    """

    weights: Floats
    factors: tuple[Floats, ...]
    labels: tuple[pd.Index, ...]
    info: FitInfo
    training: Training


def kind_of(parts: Parts) -> str:
    """The name of the model's kind in its file."""
    return "tucker" if parts.weights.ndim > 1 else KINDS[parts.training.loss is not None]


def loading_columns(loadings: Floats, training: Training) -> dict[str, Floats]:
    """The columns in which a table gives entries of the factors."""
    if training.loss is None:
        return {"share": loadings}
    return {"share": np.abs(loadings) ** 2, "loading": loadings}


def save(path: str | os.PathLike[str], parts: Parts) -> None:
    """Write a model file."""
    write_archive(path, kind_of(parts), *encode(parts))


def encode(parts: Parts) -> tuple[dict[str, Any], Arrays]:
    """Return the document and the arrays of a model file."""
    weights, factors, labels, info, training = parts
    history = np.array(list(info._sweeps), dtype=np.float64).reshape(-1, len(Sweep._fields))
    arrays: Arrays = {"core" if weights.ndim > 1 else "weights": weights, "history": history}
    arrays |= {f"factor{mode}": factor for mode, factor in enumerate(factors)}
    arrays |= {f"marginal{mode}": totals for mode, totals in enumerate(training.marginals)}
    document = {
        "shape": [len(index) for index in labels],
        "labels": encode_modes(labels, arrays),
        "schema": None if training.schema is None else training.schema.to_json(),
        "options": dict(training.options),
        "nnz": training.nnz,
        "total": _json_float(training.total),
        "info": {
            "method": info.method,
            "converged": bool(info.converged),
            "stop_reason": info.stop_reason,
            "iterations": int(info.iterations),
            "objective": _json_float(info.objective),
            "kkt": _json_float(info.kkt),
            "seconds": _json_float(info.seconds),
        },
    }
    own = encode_extras(training, arrays) if training.loss is None else {"loss": training.loss}
    return document | own, arrays


def load(path: str | os.PathLike[str]) -> Parts:
    """Read a model file, and check that its parts agree."""
    return read_archive(path, dict.fromkeys(KINDS, decode))


def to_bytes(parts: Parts) -> bytes:
    """Return the content of a model file."""
    pack(file := io.BytesIO(), kind_of(parts), *encode(parts), compress=False)
    return file.getvalue()


def from_bytes(content: bytes) -> Parts:
    """Invert `to_bytes`."""
    return unpack(io.BytesIO(content), "pickle", dict.fromkeys(KINDS, decode))


def encode_modes(labels: Sequence[pd.Index], arrays: Arrays) -> list[dict[str, Any]]:
    """Describe each mode's labels, or raise a ValueError that names one that cannot be stored."""
    encoded = []
    for mode, index in enumerate(labels):
        try:
            encoded.append(encode_labels(index, f"labels{mode}", arrays))
        except TypeError as error:
            raise ValueError(
                f"Mode {index.name!r} has a label that a model file cannot hold ({error}). "
                "Convert its labels to text, numbers or dates before fitting."
            ) from None
    return encoded


def _json_float(value: float) -> float | str:
    return float(value) if math.isfinite(value) else str(value)


def decode(document: dict[str, Any], arrays: Arrays) -> Parts:
    """Invert `encode`."""
    labels = tuple(
        decode_labels(data, f"labels{mode}", arrays) for mode, data in enumerate(document["labels"])
    )
    names = {_typed(index.name, str) for index in labels}
    if len(names) < max(2, len(labels)) or not all(index.is_unique for index in labels):
        raise ValueError("its modes or labels are not distinct")
    schema = None if document["schema"] is None else EventSchema.from_json(document["schema"])
    if schema is not None and [m.name for m in schema.modes] != [index.name for index in labels]:
        raise ValueError("its schema describes other modes")

    sizes = list(enumerate(document["shape"]))
    if list(map(len, labels)) != document["shape"]:
        raise ValueError("its labels disagree with its shape")
    nnz, options = _typed(document["nnz"], int), _typed(document["options"], dict)
    info = _decode_info(document["info"], arrays["history"])
    if document["kind"] == "tucker":
        loss = _typed(document["loss"], str)
        training = Training(nnz, float(document["total"]), (), schema, options, loss=loss)
        return Parts(*_tucker(arrays, document["shape"], loss), labels, info, training)
    rank = arrays["weights"].size
    if document["kind"] == "cp":
        factors = tuple(_numbers(arrays, f"factor{k}", "fc", size, rank) for k, size in sizes)
        if not all(np.allclose(np.linalg.norm(factor, axis=0), 1.0) for factor in factors):
            raise ValueError("a factor's columns are not of length 1")
        loss = _typed(document["loss"], str)
        training = Training(nnz, float(document["total"]), (), schema, options, loss=loss)
    else:
        factors = tuple(_amounts(arrays, f"factor{mode}", size, rank) for mode, size in sizes)
        if not all(np.allclose(factor.sum(axis=0), 1.0) for factor in factors):
            raise ValueError("a factor's columns do not sum to 1")
        marginals = tuple(_amounts(arrays, f"marginal{mode}", size) for mode, size in sizes)
        extras = decode_extras(document, arrays)
        training = Training(nnz, _total(document["total"]), marginals, schema, options, **extras)
    weights = (
        _amounts(arrays, "weights", rank)
        if training.loss is None
        else _numbers(arrays, "weights", "f", rank)
    )
    return Parts(weights, factors, labels, info, training)


def _tucker(arrays: Arrays, shape: list[int], loss: str) -> tuple[Floats, tuple[Floats, ...]]:
    if loss not in ("ls", "1", "unknown") or arrays["core"].ndim != len(shape):
        raise ValueError("its loss or its core's order is not one of a Tucker model")
    core, factors = _numbers(arrays, "core", "f", *arrays["core"].shape), []
    for mode, (size, rank) in enumerate(zip(shape, core.shape, strict=True)):
        if arrays[name := f"factor{mode}"].shape == (size, 0) and rank == size:
            factors.append(np.empty((size, 0)))
            continue
        factors.append(factor := _numbers(arrays, name, "f", size, rank))
        if not np.allclose(np.linalg.norm(factor, 1 if loss == "1" else 2, axis=0), 1.0):
            raise ValueError(f"the columns of {name} are not normalised")
    if loss == "1" and min(each.min(initial=0) for each in (core, *factors)) < 0:
        raise ValueError("it has negative rates")
    return core, tuple(factors)


def _decode_info(data: dict[str, Any], history: Floats) -> FitInfo:
    if data["stop_reason"] not in (*get_args(StopReason), None):
        raise ValueError(f"unknown stop reason {data['stop_reason']!r:.40}")
    return FitInfo(
        method=_typed(data["method"], str),
        converged=_typed(data["converged"], bool),
        stop_reason=data["stop_reason"],
        iterations=_typed(data["iterations"], int),
        objective=float(data["objective"]),
        kkt=float(data["kkt"]),
        seconds=float(data["seconds"]),
        _sweeps=tuple(Sweep(int(row[0]), *row[1:]) for row in history.astype(float).tolist()),
    )


def _numbers(arrays: Arrays, name: str, kinds: str, *shape: int) -> Floats:
    array = arrays[name]
    if array.dtype.kind not in kinds or array.shape != shape or array.size == 0:
        raise ValueError(f"{name} is {array.dtype} of shape {array.shape}, not floats of {shape}")
    if not np.isfinite(array).all():
        raise ValueError(f"{name} is not finite")
    return array


def _amounts(arrays: Arrays, name: str, *shape: int) -> Floats:
    array = _numbers(arrays, name, "f", *shape)
    if array.min() < 0:
        raise ValueError(f"{name} is negative")
    return array


def _total(value: Any) -> float:
    if not 0 < float(value) < math.inf:
        raise ValueError(f"its total is {value!r}")
    return float(value)


def _typed(value: object, kind: type[T]) -> T:
    if not isinstance(value, kind):
        raise ValueError(f"{value!r:.40} stands where a {kind.__name__} belongs")
    return value
