"""Models as the objects of TensorLy, pyttb and xarray, and back. Every array is a copy."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np

from poissontf._arrays import Floats
from poissontf._models import storage
from poissontf._models.importing import from_kruskal, from_tucker
from poissontf._models.loading import model_of
from poissontf._optional import needed
from sparse_io import SparseTensor


def from_tensorly(
    model: Any, *, labels: Iterable[Any] | None = None, mode_names: Iterable[str] | None = None
) -> Any:
    """Return TensorLy's model as one of ours, with the same value in every cell.

    Parameters
    ----------
    model
        A `CPTensor` or a `TuckerTensor`; or a plain `(weights, factors)` or `(core, factors)`.
    labels, mode_names
        As in `SparseTensor`. By default the labels are positions.

    Returns
    -------
    PoissonModel, CPModel or TuckerModel
        A CP model is a `PoissonModel` unless it has negative or complex entries. Columns are
        rescaled and sorted as in our fits, and `info.method` is "imported".
    """
    first = model[0] if isinstance(model, tuple | list) and model else getattr(model, "core", None)
    is_tucker = np.asarray(first, dtype=object).ndim > 1
    return _imported(model, is_tucker, labels, mode_names)


def from_pyttb(
    model: Any, *, labels: Iterable[Any] | None = None, mode_names: Iterable[str] | None = None
) -> Any:
    """Return a `pyttb.ktensor` or `pyttb.ttensor` as one of our models; see `from_tensorly`."""
    if not hasattr(model, "factor_matrices"):
        raise ValueError(
            f"model must be a pyttb ktensor or ttensor, not a {type(model).__name__}. A solver of "
            "pyttb returns it first of three values; and data needs no conversion for a fit."
        )
    return _imported(model, hasattr(model, "core"), labels, mode_names)


def _imported(
    model: Any, is_tucker: bool, labels: Iterable[Any] | None, mode_names: Iterable[str] | None
) -> Any:
    parts = (from_tucker if is_tucker else from_kruskal)(model, "model")
    shape = [len(index) for index in parts.labels]
    frame = SparseTensor(np.empty((0, len(shape)), int), [], shape, labels, mode_names)
    return model_of(parts._replace(labels=frame.labels))


def to_tensorly(weights: Floats, factors: Sequence[Floats]) -> Any:
    """In TensorLy's current back end. `weights` may be a core."""
    with needed("to_tensorly", "tensorly"):
        import tensorly
    arrays = [tensorly.tensor(np.array(array)) for array in (weights, *factors)]
    kind = tensorly.tucker_tensor.TuckerTensor if weights.ndim > 1 else tensorly.cp_tensor.CPTensor
    return kind((arrays[0], arrays[1:]))


def to_pyttb(weights: Floats, factors: Sequence[Floats]) -> Any:
    """`weights` may be a core."""
    with needed("to_pyttb", "pyttb"):
        import pyttb
    if any(map(np.iscomplexobj, factors)):
        raise ValueError("pyttb holds no complex numbers. Use to_tensorly, or the model's factors.")
    first, *matrices = (np.array(array, order="F") for array in (weights, *factors))
    if first.ndim > 1:
        return pyttb.ttensor(pyttb.tensor(first), matrices)
    return pyttb.ktensor(matrices, first)


def to_xarray(parts: storage.Parts, factors: Sequence[Floats]) -> Any:
    """`factors` has identities for the whole modes of a Tucker model."""
    with needed("to_xarray", "xarray"):
        import xarray
    modes = [str(index.name) for index in parts.labels]
    taken = set(modes)

    def free(name: str) -> str:
        while name in taken:
            name += "_"
        taken.add(name)
        return name

    if parts.weights.ndim > 1:
        axes = [free(f"{mode}_component") for mode in modes]
        variables = {free("core"): (axes, parts.weights.copy())}
    else:
        axes = [free("component")] * len(modes)
        variables = {free("weights"): (axes[:1], parts.weights.copy())}
    coords: dict[str, Any] = {}
    for mode, axis, index, factor in zip(modes, axes, parts.labels, factors, strict=True):
        variables[free(f"{mode}_factor")] = [mode, axis], np.array(factor)
        # pandas' own types of text and categories can be neither sliced nor saved by xarray.
        is_plain = isinstance(index.dtype, np.dtype) or index.dtype.kind == "M"
        coords |= {mode: index if is_plain else index.astype(object)}
        coords |= {axis: np.arange(factor.shape[1])}
    info = parts.info
    attrs = {"loss": parts.training.loss or "poisson", "method": info.method}
    figures = {"converged": int(info.converged), "objective": info.objective, "kkt": info.kkt}
    return xarray.Dataset(variables, coords, attrs | figures)
