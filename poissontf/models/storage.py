"""What a Poisson model's file holds; `docs/model-files.md` describes it."""

from __future__ import annotations

import math
import os
from collections.abc import Sequence
from typing import Any, NamedTuple, TypeVar, get_args

import numpy as np
import pandas as pd

from poissontf.models.archive import Arrays, read_archive, write_archive
from poissontf.models.arrays import Floats
from poissontf.models.extras import decode_extras, encode_extras
from poissontf.models.labels import decode_labels, encode_labels
from poissontf.models.training import Training
from poissontf.solvers.common.info import FitInfo, StopReason, Sweep
from sparse_io.schema import EventSchema

T = TypeVar("T")

KIND = "poisson"


class Parts(NamedTuple):
    """All that a model is made of. Each index of labels is named after its mode."""

    weights: Floats
    factors: tuple[Floats, ...]
    labels: tuple[pd.Index, ...]
    info: FitInfo
    training: Training


def save(path: str | os.PathLike[str], parts: Parts) -> None:
    """Write a model file."""
    write_archive(path, KIND, *encode(parts))


def encode(parts: Parts) -> tuple[dict[str, Any], Arrays]:
    """Return the document and the arrays of a model file."""
    weights, factors, labels, info, training = parts
    history = np.array(list(info._sweeps), dtype=np.float64).reshape(-1, len(Sweep._fields))
    arrays: Arrays = {"weights": weights, "history": history}
    for mode, (factor, marginal) in enumerate(zip(factors, training.marginals, strict=True)):
        arrays[f"factor{mode}"] = factor
        arrays[f"marginal{mode}"] = marginal
    document = {
        "shape": [len(index) for index in labels],
        "labels": encode_modes(labels, arrays),
        "schema": None if training.schema is None else training.schema.to_json(),
        "options": dict(training.options),
        "nnz": training.nnz,
        "total": training.total,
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
    return document | encode_extras(training, arrays), arrays


def load(path: str | os.PathLike[str]) -> Parts:
    """Read a model file, and check that its parts agree."""
    return read_archive(path, {KIND: decode})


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

    rank = arrays["weights"].size
    sizes = list(enumerate(document["shape"]))
    if list(map(len, labels)) != document["shape"]:
        raise ValueError("its labels disagree with its shape")
    factors = tuple(_amounts(arrays, f"factor{mode}", size, rank) for mode, size in sizes)
    if not all(np.allclose(factor.sum(axis=0), 1.0) for factor in factors):
        raise ValueError("a factor's columns do not sum to 1")
    training = Training(
        nnz=_typed(document["nnz"], int),
        total=_total(document["total"]),
        marginals=tuple(_amounts(arrays, f"marginal{mode}", size) for mode, size in sizes),
        schema=schema,
        options=_typed(document["options"], dict),
        **decode_extras(document, arrays),
    )
    info = _decode_info(document["info"], arrays["history"])
    return Parts(_amounts(arrays, "weights", rank), factors, labels, info, training)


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


def _amounts(arrays: Arrays, name: str, *shape: int) -> Floats:
    array = arrays[name]
    if array.dtype.kind != "f" or array.shape != shape or array.size == 0:
        raise ValueError(f"{name} is {array.dtype} of shape {array.shape}, not floats of {shape}")
    if not 0 <= array.min() <= array.max() < math.inf:
        raise ValueError(f"{name} is negative or not finite")
    return array


def _total(value: Any) -> float:
    if not 0 < float(value) < math.inf:
        raise ValueError(f"its total is {value!r}")
    return float(value)


def _typed(value: object, kind: type[T]) -> T:
    if not isinstance(value, kind):
        raise ValueError(f"{value!r:.40} stands where a {kind.__name__} belongs")
    return value
