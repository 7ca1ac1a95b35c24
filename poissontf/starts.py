"""Turning the `init` argument into arrays that line up with the data."""

from __future__ import annotations

import os

import numpy as np

from poissontf.models.alignment import align_labels, align_modes
from poissontf.models.arrays import Floats, cp_arrays
from poissontf.models.factored import Factored
from sparse_io import SparseTensor
from sparse_io.table import is_unlabelled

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
    if nonnegative and any(array.min() < 0 for array in (weights, *factors)):
        raise ValueError("init has negative entries, and this model needs entries of at least 0.")
    if isinstance(init, Factored):
        return weights, _by_label(init, X)
    if (shape := tuple(map(len, factors))) != X.shape:
        raise ValueError(
            f"init has the shape {shape}, but the data has {X.shape}. "
            "Give each factor a row per label of its mode."
        )
    return weights, factors


def _by_label(model: Factored, X: SparseTensor) -> list[Floats]:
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
        factor = np.where(rows[:, None] >= 0, model.factors[mode][rows], 0.0)
        # A component none of whose labels remain, as on new days, is spread evenly.
        factor[:, ~factor.any(axis=0)] = 1.0 / len(factor)
        factors.append(factor)
    return factors
