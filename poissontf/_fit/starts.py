"""Where a fit starts: the `init` argument as arrays that line up with the data."""

from __future__ import annotations

import os
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import numpy as np

from poissontf._arrays import Floats
from poissontf._data import Start, align_labels, align_modes
from poissontf._exchange import cp_arrays, tucker_arrays
from poissontf._kernels import broadcast_along, identity_factor, mode_product
from poissontf._models import ComponentModel, Model, TuckerModel, state_of
from poissontf._state import ModelState
from sparse_io import SparseTensor, is_unlabelled


def cp_start(
    init: object, X: SparseTensor, rank: int, nonnegative: bool = True, is_complex: bool = False
) -> Start | None:
    """Return finite weights and factors of the right shapes, for a solver to copy."""
    if init is None:
        return None
    if isinstance(init, str | os.PathLike):
        raise ValueError(
            f"init must be a model or (weights, factors), not {init!r}. Leave it out for a random "
            "start; for a model file, pass load(path)."
        )
    weights, factors = cp_arrays(init, "init", is_complex)
    if weights.size != rank:
        raise ValueError(
            f"init has rank {weights.size}, but rank is {rank}. Pass rank={weights.size}, "
            "or another init."
        )
    if nonnegative:
        _check_nonnegative(weights, *factors)
    if isinstance(init, Model):
        return weights, _factors_by_label(state_of(init), X)
    _check_shape(factors, X)
    return weights, factors


def fixed_factors(fixed: Any, init: object) -> Mapping[Any, Any] | None:
    """The argument `fixed` by mode. Names alone mean those factors of `init`."""
    if fixed is None or isinstance(fixed, Mapping):
        return fixed
    modes = list(fixed) if isinstance(fixed, Iterable) and not isinstance(fixed, str) else [fixed]
    if not isinstance(init, ComponentModel) or np.ndim(modes) != 1:
        raise ValueError(
            'fixed must give each mode\'s factor, as in fixed={"word": model.factor("word")}; or '
            "name modes of a model that is given as init."
        )
    factors = [init.factor(mode) for mode in modes]
    return {factor.index.name: factor for factor in factors}


def check_rank_of_fixed(fixed: Mapping[int, Floats], rank: int | None) -> None:
    """Refuse a rank that is not the fixed factors' own. None stands for "auto"."""
    for factor in fixed.values():
        if factor.shape[1] != rank:
            raise ValueError(
                f"fixed has {factor.shape[1]} components, but rank is {rank or 'auto'}. Pass "
                f"rank={factor.shape[1]}."
            )


def tucker_start(
    init: object, X: SparseTensor, ranks: Sequence[int], nonnegative: bool
) -> Start | None:
    """Return a finite core and factors of the right shapes. A rank of 0 means a whole mode."""
    if init is None:
        return None
    if isinstance(init, ComponentModel):
        raise ValueError("init must be a Tucker model, not a CP model. Leave it out.")
    if isinstance(init, TuckerModel):
        modes = align_modes(init.mode_names, X.mode_names)
        core = init.core.transpose(modes)
        factors = _factors_by_label(state_of(init), X)
        for mode, old_mode in enumerate(modes):
            if not factors[mode].size:  # A whole mode has its labels in the core.
                rows = align_labels(init.labels[old_mode], X.labels[mode])
                core = core.take(rows, mode) * broadcast_along(rows >= 0, mode, core.ndim)
    else:
        core, factors = tucker_arrays(init, "init")
    _check_shape(factors, X)
    for mode, rank in enumerate(ranks):
        if not rank:
            core = mode_product(core, factors[mode].T, mode)
            factors[mode] = identity_factor(X.shape[mode])
    init_ranks = [factor.shape[1] for factor in factors]
    if init_ranks != list(ranks):
        listed = [rank or None for rank in init_ranks]
        raise ValueError(f"init has the ranks {listed}. Pass those as ranks, or another init.")
    if not all(np.isfinite(array).all() for array in (core, *factors)):
        raise ValueError("init holds NaN or infinity: its core and factors must be finite.")
    if nonnegative:
        _check_nonnegative(core, *factors)
    return core, factors


def one_component_per_cell(X: SparseTensor) -> Start:
    """The model that fits a tensor exactly, with a component for each nonzero."""
    factors = [np.zeros((size, X.nnz)) for size in X.shape]
    for factor, rows in zip(factors, X.coords.T, strict=True):
        factor[rows, np.arange(X.nnz)] = 1.0
    return X.values.copy(), factors


def padded_to_rank(weights: Floats, factors: Sequence[Floats], rank: int) -> Start:
    """Add components of weight 0 to a model. They have the columns of its first."""
    n_added = rank - weights.size
    columns = np.pad(np.arange(weights.size), (0, n_added))
    return np.pad(weights, (0, n_added)), [factor[:, columns] for factor in factors]


def _check_shape(factors: Sequence[Floats], X: SparseTensor) -> None:
    shape = tuple(map(len, factors))
    if shape != X.shape:
        raise ValueError(
            f"init has the shape {shape}, but the data has {X.shape}. "
            "Give each factor a row per label of its mode."
        )


def _check_nonnegative(*arrays: Floats) -> None:
    if any(array.min(initial=0) < 0 for array in arrays):
        raise ValueError("init has negative entries, and this model needs entries of at least 0.")


def _factors_by_label(model: ModelState, X: SparseTensor) -> list[Floats]:
    """Move the model's rows to the data's labels. Labels that it lacks get rows of zeros."""
    factors = []
    has_common_label = False
    for mode, wanted in zip(align_modes(model.mode_names, X.mode_names), X.labels, strict=True):
        labels = model.labels[mode]
        if is_unlabelled(labels) and not is_unlabelled(wanted) and len(labels) != len(wanted):
            raise ValueError(
                f"init has no labels for mode {wanted.name!r}, so it goes by position, but it has "
                f"{len(labels):,} rows there and the data {len(wanted):,}. Use a model of the same "
                "data."
            )
        rows = align_labels(labels, wanted)
        has_common_label |= bool((rows >= 0).any())
        factor = np.where(rows[:, None] >= 0, model.factors[mode][rows], 0.0)
        # A component none of whose labels remain, as on new days, is spread evenly.
        factor[:, ~factor.any(axis=0)] = 1.0 / len(factor)
        factors.append(factor)
    if not has_common_label:
        raise ValueError(
            "init has no label in common with the data. To match them by position, "
            "pass init=tuple(model)."
        )
    return factors
