"""Reading weights and factors from the forms in which models are passed around."""

from __future__ import annotations

from typing import Any

import numpy as np

from poissontf._arrays import Floats


def cp_arrays(model: Any, name: str, may_be_complex: bool = False) -> tuple[Floats, list[Floats]]:
    """Return finite, consistent weights and factors, which may share memory with `model`.

    Takes a pyttb ktensor or anything that unpacks as `(weights, factors)`; weights of None are
    ones, as in TensorLy. `name` is the argument's, for messages.
    """
    if getattr(model, "core", None) is not None:
        raise ValueError(f"{name} must be a CP model, not a Tucker model.")
    try:
        is_ktensor = hasattr(model, "factor_matrices")
        weights, factors = (model.weights, model.factor_matrices) if is_ktensor else model
        matrices = [_floats(factor, may_be_complex) for factor in factors]
        vector = None if weights is None else _floats(weights, may_be_complex)
    except (TypeError, ValueError) as error:
        raise ValueError(
            f"{name} must be a model, a pyttb ktensor or a pair (weights, factors) of real arrays; "
            f"this {type(model).__name__} is not ({error})."
        ) from None
    shapes = [matrix.shape for matrix in matrices]
    if len(shapes) < 2 or any(len(s) != 2 or 0 in s or s[1:] != shapes[0][1:] for s in shapes):
        raise ValueError(
            f"{name} must be (weights, factors) with a matrix of shape (size, rank) for each of "
            f"at least two modes, but its factors have the shapes {shapes!s:.200}."
        )
    rank = shapes[0][1]
    if vector is None:
        vector = np.ones(rank)
    if vector.shape != (rank,):
        raise ValueError(
            f"{name} has factors of rank {rank} but weights of shape {vector.shape}: "
            "give one weight per component."
        )
    if not all(np.isfinite(array).all() for array in (vector, *matrices)):
        raise ValueError(f"{name} holds NaN or infinity: weights and factors must be finite.")
    return vector, matrices


def tucker_arrays(model: Any, name: str) -> tuple[Floats, list[Floats]]:
    """Return the consistent core and factors of a pyttb ttensor, or of `(core, factors)`."""
    try:
        is_ttensor = hasattr(model, "factor_matrices")
        core, factors = (model.core.double(), model.factor_matrices) if is_ttensor else model
        core, matrices = _floats(core, False), [_floats(factor, False) for factor in factors]
    except (TypeError, ValueError, AttributeError) as error:
        raise ValueError(
            f"{name} must be a Tucker model, a pyttb ttensor or a pair (core, factors) of real "
            f"arrays; this {type(model).__name__} is not ({error})."
        ) from None
    shapes = [matrix.shape for matrix in matrices]
    if [shape[1:] for shape in shapes] != [(rank,) for rank in core.shape]:
        raise ValueError(
            f"{name} must be (core, factors) with a column for each slice of the core, but the "
            f"core has the shape {core.shape} and the factors {shapes!s:.200}."
        )
    return core, matrices


def _floats(values: Any, may_be_complex: bool) -> Floats:
    array = np.asarray(values)
    kinds = "biufc" if may_be_complex else "biuf"
    if array.dtype.kind not in kinds or np.ma.is_masked(values):
        raise TypeError("it holds something other than plain real numbers")
    return array.astype(complex if array.dtype.kind == "c" else float, copy=False)
