"""Turning the `init` argument into arrays that line up with the data."""

from __future__ import annotations

import os
from collections.abc import Sequence

import numpy as np

from poissontf._arrays import Floats
from poissontf._kernels import along, times, whole
from poissontf._models.alignment import align_labels, align_modes
from poissontf._models.arrays import cp_arrays, tucker_arrays
from poissontf._models.factored import Factored
from poissontf._models.labelled import Labelled
from poissontf._models.tucker import TuckerModel
from sparse_io import SparseTensor, is_unlabelled

Start = tuple[Floats, list[Floats]]


def starting_point(
    init: object, X: SparseTensor, rank: int, nonnegative: bool = True, is_complex: bool = False
) -> Start:
    """Return finite weights and factors of the right shapes, for a solver to copy."""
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
    if isinstance(init, Factored):
        return weights, _by_label(init, X)
    _check_shape(factors, X)
    return weights, factors


def tucker_start(init: object, X: SparseTensor, ranks: Sequence[int], nonnegative: bool) -> Start:
    """The same with a core. A rank of 0 stands for a whole mode."""
    if isinstance(init, Factored):
        raise ValueError("init must be a Tucker model, not a CP model. Leave it out.")
    if isinstance(init, TuckerModel):
        modes = align_modes(init.mode_names, X.mode_names)
        core, factors = init.core.transpose(modes), _by_label(init, X)
        for mode, own in enumerate(modes):
            if not factors[mode].size:
                rows = align_labels(init.labels[own], X.labels[mode])
                core = core.take(rows, mode) * along(rows >= 0, mode, core.ndim)
    else:
        core, factors = tucker_arrays(init, "init")
    _check_shape(factors, X)
    for mode, rank in enumerate(ranks):
        if not rank:
            core, factors[mode] = times(core, factors[mode].T, mode), whole(X.shape[mode])
    if (own_ranks := [factor.shape[1] for factor in factors]) != list(ranks):
        listed = [rank or None for rank in own_ranks]
        raise ValueError(f"init has the ranks {listed}. Pass those as ranks, or another init.")
    if not all(np.isfinite(array).all() for array in (core, *factors)):
        raise ValueError("init holds NaN or infinity: its core and factors must be finite.")
    if nonnegative:
        _check_nonnegative(core, *factors)
    return core, factors


def _check_shape(factors: Sequence[Floats], X: SparseTensor) -> None:
    if (shape := tuple(map(len, factors))) != X.shape:
        raise ValueError(
            f"init has the shape {shape}, but the data has {X.shape}. "
            "Give each factor a row per label of its mode."
        )


def _check_nonnegative(*arrays: Floats) -> None:
    if any(array.min(initial=0) < 0 for array in arrays):
        raise ValueError("init has negative entries, and this model needs entries of at least 0.")


def _by_label(model: Labelled, X: SparseTensor) -> list[Floats]:
    """Move the model's rows to the data's labels. Labels that it lacks get rows of zeros."""
    modes = align_modes(model.mode_names, X.mode_names)
    for mode, wanted in zip(modes, X.labels, strict=True):
        size = model.shape[mode]
        if is_unlabelled(model.labels[mode]) and not is_unlabelled(wanted) and size != len(wanted):
            raise ValueError(
                f"init has no labels for mode {wanted.name!r}, so it goes by position, but it has "
                f"{size:,} rows there and the data {len(wanted):,}. Use a model of the same data."
            )
    found = [
        align_labels(model.labels[mode], wanted)
        for mode, wanted in zip(modes, X.labels, strict=True)
    ]
    if all((rows < 0).all() for rows in found):
        raise ValueError(
            "init has no label in common with the data. To match them by position, "
            "pass init=tuple(model)."
        )
    factors = []
    for mode, rows in zip(modes, found, strict=True):
        factor = np.where(rows[:, None] >= 0, model._factors[mode][rows], 0.0)
        # A component none of whose labels remain, as on new days, is spread evenly.
        factor[:, ~factor.any(axis=0)] = 1.0 / len(factor)
        factors.append(factor)
    return factors
