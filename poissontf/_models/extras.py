"""The parts of a model file that only some models have; `docs/model-files.md` describes them."""

from __future__ import annotations

import math
from typing import Any

import numpy as np

from poissontf._models.archive import Arrays
from poissontf._models.training import Dispersion, Training, Unobserved


def encode_extras(training: Training, arrays: Arrays) -> dict[str, Any]:
    """Add their arrays, and return their keys of the document."""
    blocks, optional = training.unobserved.blocks, ("combinations", "memory")
    found = {name: getattr(training, name) for name in optional}
    found |= {f"exposure{mode}": amounts for mode, amounts in enumerate(training.exposure)}
    found |= {f"unobserved{k}": coords for k, (_, coords) in enumerate(blocks)}
    present = {name: array for name, array in found.items() if array is not None}
    arrays.update(present)
    return {
        "extras": list(present),
        "dispersion": float(training.dispersion),
        "unobserved": [modes for modes, _ in blocks],
        "diagonals": training.unobserved.diagonals,
        "batches": training.batches,
    }


def decode_extras(document: dict[str, Any], arrays: Arrays) -> dict[str, Any]:
    """Invert `encode_extras`, into fields of `Training`."""
    shape, found = document["shape"], {name: arrays[name] for name in document.get("extras", ())}
    for name, array in found.items():
        kind = {"comb": "u", "unob": "i"}.get(name[:4], "f")
        if array.dtype.kind != kind or not (np.isfinite(array) & (array >= 0)).all():
            raise ValueError(f"{name} is negative, not finite or of a wrong type")

    def checked(modes: list[int]) -> tuple[int, ...]:
        if not modes or len(set(modes) & set(range(len(shape)))) != len(modes):
            raise ValueError(f"its unobserved cells have the modes {modes!r:.40}")
        return tuple(modes)

    blocks = tuple(
        (checked(modes), found[f"unobserved{k}"])
        for k, modes in enumerate(document.get("unobserved", ()))
    )
    if any(c.shape[1:] != (len(m),) or (c >= np.take(shape, m)).any() for m, c in blocks):
        raise ValueError("its unobserved cells lie outside its shape")
    exposure = tuple(found.get(f"exposure{mode}") for mode in range(len(shape)))
    if any(e is not None and e.shape != (size,) for e, size in zip(exposure, shape, strict=True)):
        raise ValueError("its exposure disagrees with its shape")
    if not 1 <= (dispersion := float(document.get("dispersion", 1))) < math.inf:
        raise ValueError(f"its dispersion is {dispersion}")
    return {
        "unobserved": Unobserved(blocks, tuple(map(checked, document.get("diagonals", ())))),
        "exposure": exposure if any(each is not None for each in exposure) else (),
        "dispersion": Dispersion(dispersion),
        "combinations": found.get("combinations"),
        "memory": found.get("memory"),
        "batches": tuple(map(str, document.get("batches", ()))),
    }
