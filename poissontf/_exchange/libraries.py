"""Models as the objects of TensorLy, pyttb and xarray. Every array is a copy.

Each call takes the `factors` beside the state, as those of whole Tucker modes must be identities.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np

from poissontf._arrays import Floats
from poissontf._optional import needed
from poissontf._state import ModelState


def to_tensorly(state: ModelState, factors: Sequence[Floats]) -> Any:
    """Convert to TensorLy's current back end."""
    with needed("to_tensorly", "tensorly"):
        import tensorly
    first, *matrices = (tensorly.tensor(np.array(array)) for array in (state.weights, *factors))
    if state.kind == "tucker":
        return tensorly.tucker_tensor.TuckerTensor((first, matrices))
    return tensorly.cp_tensor.CPTensor((first, matrices))


def to_pyttb(state: ModelState, factors: Sequence[Floats]) -> Any:
    """Convert to a ktensor or a ttensor."""
    with needed("to_pyttb", "pyttb"):
        import pyttb
    if any(map(np.iscomplexobj, factors)):
        raise ValueError("pyttb holds no complex numbers. Use to_tensorly, or the model's factors.")
    first, *matrices = (np.array(array, order="F") for array in (state.weights, *factors))
    if state.kind == "tucker":
        return pyttb.ttensor(pyttb.tensor(first), matrices)
    return pyttb.ktensor(matrices, first)


def to_xarray(state: ModelState, factors: Sequence[Floats]) -> Any:
    """Convert to a Dataset with the labels as coordinates."""
    with needed("to_xarray", "xarray"):
        import xarray
    modes = state.mode_names
    taken = set(modes)

    def unused(name: str) -> str:
        while name in taken:
            name += "_"
        taken.add(name)
        return name

    if state.kind == "tucker":
        axes = [unused(f"{mode}_component") for mode in modes]
        variables = {unused("core"): (axes, state.weights.copy())}
    else:
        axes = [unused("component")] * len(modes)
        variables = {unused("weights"): (axes[:1], state.weights.copy())}
    coords: dict[str, Any] = {}
    for mode, axis, index, factor in zip(modes, axes, state.labels, factors, strict=True):
        variables[unused(f"{mode}_factor")] = [mode, axis], np.array(factor)
        # pandas' own types of text and categories can be neither sliced nor saved by xarray.
        is_plain = isinstance(index.dtype, np.dtype) or index.dtype.kind == "M"
        coords[mode] = index if is_plain else index.astype(object)
        coords[axis] = (
            np.array(state.components, object) if state.names else np.arange(factor.shape[1])
        )
    attributes = {
        "loss": state.loss,
        "method": state.info.method,
        "converged": int(state.info.converged),
        "objective": state.info.objective,
        "kkt": state.info.kkt,
    }
    return xarray.Dataset(variables, coords, attributes)
