"""The part of a checkpoint that a plain model file lacks; `docs/model-files.md` describes it."""

from __future__ import annotations

import math
import os
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from poissontf._models import storage
from poissontf._models.archive import Arrays, read_archive, write_archive
from poissontf._solvers.common import State


class Record(NamedTuple):
    """Which fit a checkpoint belongs to, and how it goes on.

    `data` and `init` are digests of the nonzeros and the start, and `solver` one of the code that
    wrote `state`. A finished fit has no state. `fingerprint` has some values of a custom loss.
    """

    data: str
    init: str | None
    solver: str
    state: State | None
    fingerprint: Sequence[float] = ()


def save(path: str | os.PathLike[str], parts: storage.Parts, record: Record) -> None:
    """Write a checkpoint. It is not compressed, as the process may have little time left."""
    document, arrays = storage.encode(parts)
    document["checkpoint"] = _pack(record._asdict(), arrays)
    write_archive(path, storage.kind_of(parts), document, arrays, compress=False)


def load(path: str | os.PathLike[str]) -> tuple[storage.Parts, Record | None]:
    """Read a model file, with its record if it is a checkpoint."""
    return read_archive(path, dict.fromkeys(storage.KINDS, _decode))


def _decode(document: dict[str, Any], arrays: Arrays) -> tuple[storage.Parts, Record | None]:
    parts = storage.decode(document, arrays)
    if (data := document.get("checkpoint")) is None:
        return parts, None
    state, fingerprint = _unpack([data["state"], data.get("fingerprint", [])], arrays)
    return parts, Record(data["data"], data["init"], data["solver"], state, fingerprint)


def _pack(value: Any, arrays: Arrays) -> Any:
    match value:
        case np.ndarray():
            name = f"state{len(arrays)}"
            arrays[name] = value
            return {"$array": name}
        case np.generic():
            return _pack(value.item(), arrays)
        case float() if not math.isfinite(value):
            return {"$float": str(value)}
        case dict():
            return {key: _pack(item, arrays) for key, item in value.items()}
        case list() | tuple():
            return [_pack(item, arrays) for item in value]
    return value


def _unpack(data: Any, arrays: Arrays) -> Any:
    match data:
        case {"$array": name}:
            return arrays[name].copy(order="K")  # The order decides how NumPy's sums round.
        case {"$float": text}:
            return float(text)
        case dict():
            return {key: _unpack(item, arrays) for key, item in data.items()}
        case list():
            return [_unpack(item, arrays) for item in data]
    return data
