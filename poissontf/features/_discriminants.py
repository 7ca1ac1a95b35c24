"""Bases that separate classes, after chapter 7 of Phan's thesis. Samples lie along mode 0."""

from __future__ import annotations

import math
from collections.abc import Sequence

import numpy as np

from poissontf._kernels import (
    Array,
    Dense,
    Formed,
    Pool,
    column_lengths,
    core_shape,
    crossed,
    gram,
    times_all,
)
from poissontf._solvers.common import inner, of_gram
from poissontf._solvers.tucker import Layout, Tucker, core_by_entries, mixing, on_sphere

_RIDGE = 1e-10


def class_parts(samples: Array, classes: Array) -> tuple[Array, Array]:
    """Two stacks, whose squared norms are the scatter within the classes and between them.

    The classes are numbered from 0, without gaps.
    """
    flat, counts = samples.reshape(len(samples), -1), np.bincount(classes)
    means = np.add.reduceat(flat[np.argsort(classes)], np.cumsum(counts) - counts) / counts[:, None]
    between = np.sqrt(counts)[:, None] * (means - flat.mean(axis=0))
    return (flat - means[classes]).reshape(samples.shape), between.reshape(-1, *samples.shape[1:])


def fisher_scores(features: Array, classes: Array) -> Array:
    """Each column's scatter between the classes over that within them; 0 if it is constant."""
    within, between = (np.sum(part * part, axis=0) for part in class_parts(features, classes))
    rounding = 1e-24 * np.sum(features * features, axis=0) + 1e-300
    scores: Array = np.where(between > rounding, between, 0.0) / (within + rounding)
    return scores


def trace_ratio(top: Array, bottom: Array, rank: int) -> Array:
    """The orthonormal `U` with the largest `tr(Uᵀ top U) / tr(Uᵀ bottom U)`.

    Each step takes the algebraically largest eigenvalues of `top - ratio × bottom`; those of the
    largest size would be negative.
    """
    ratio = np.trace(top) / np.trace(bottom)
    for _ in range(100):
        basis = of_gram(top - ratio * bottom, rank).vectors
        ratio, before = inner(basis, top @ basis) / inner(basis, bottom @ basis), ratio
        if ratio <= before * (1 + 1e-12):
            break
    return basis


def ratio_trace(top: Array, bottom: Array, rank: int) -> Array:
    """The leading generalized eigenvectors, each of length 1."""
    from scipy.linalg import eigh

    basis: Array = eigh(top, bottom)[1][:, : -rank - 1 : -1]
    return basis / column_lengths(basis)


def hoda(
    samples: Array,
    classes: Array,
    start: Sequence[Array],
    is_orthogonal: bool,
    shrinkage: float,
    limits: tuple[int, float],
    pool: Pool,
) -> tuple[list[Array], int]:
    """Higher-order discriminant analysis: the factors, and the sweeps that they took.

    It raises the features' total scatter over that within the classes, which is shrunk towards
    what white noise would give. `limits` are the most sweeps and the least relative gain.
    """
    factors, layout = list(start), Layout(start)
    parts = class_parts(samples, classes)
    within, between = (Dense(part, pool) for part in parts)
    total = within.squared_norm + between.squared_norm or 1.0
    noise = (shrinkage * within.squared_norm + _RIDGE * total) / math.prod(samples.shape[1:])
    noise *= math.prod(core_shape(factors)[1:])
    ratio, sweeps = 0.0, 0
    while sweeps < limits[0]:
        both = (tensor.projections(factors, layout.modes) for tensor in (within, between))
        for pair in zip(*both, strict=True):
            near, far = (crossed(own.array, own.array, own.mode) for own in pair)
            size, rank = factors[mode := pair[0].mode].shape
            top, bottom = near + far, (1 - shrinkage) * near + noise / rank * np.eye(size)
            # A direction in which nothing varies adds least below the line, and tells nothing.
            squares, space = of_gram(top, size)
            space = space[:, : max(rank, np.count_nonzero(squares > _RIDGE * squares[0]))]
            both_ends = space.T @ top @ space, space.T @ bottom @ space
            basis = space @ (trace_ratio if is_orthogonal else ratio_trace)(*both_ends, rank)
            if is_orthogonal:  # The ratio fixes only the span.
                basis = basis @ of_gram(basis.T @ top @ basis, rank).vectors
            factors[mode] = basis
        ratio, before = inner(basis, top @ basis) / inner(basis, bottom @ basis), ratio
        sweeps += 1
        if abs(ratio - before) <= limits[1] * ratio:
            break
    return factors, sweeps


def discriminant_ntd(
    samples: Array,
    classes: Array,
    start: Tucker,
    prices: tuple[float, float],
    limits: tuple[int, float],
    pool: Pool,
) -> tuple[list[Array], list[float]]:
    """Nonnegative factors with columns of length 1, and the objective after each sweep.

    That is half of: the squared error, plus the mean feature's scatter within the classes, less
    that between them, each at its price. A feature is a sample's projection on the columns.
    """
    tensor, (core, factors) = Dense(samples, pool), (start[0], [a.copy() for a in start[1]])
    grams, count = list(map(gram, factors)), math.prod(core.shape[1:])
    values: list[float] = []
    while len(values) < limits[0]:
        for projection in tensor.projections(factors, Layout(factors).modes):
            mode, u = projection.mode, factors[projection.mode]
            scatter = _priced_scatter(projection, classes, prices) / count
            stiffness = max(float(np.linalg.eigvalsh(scatter)[-1]), 0.0)
            matrix, target = mixing(core, grams, mode), projection.against(core)
            np.fill_diagonal(matrix, 0.0)
            for r, column in enumerate(u.T):
                pull = target[:, r] - u @ matrix[r] - scatter @ column
                column[:] = on_sphere(pull + (stiffness + 1e-200) * column)
            grams[mode], target = gram(u), projection.core(u)
            core = core_by_entries(grams, times_all(core, grams) - target, core, pool)
        error = tensor.squared_norm + inner(core, times_all(core, grams) - 2 * target)
        values.append((error + inner(u, scatter @ u)) / 2)
        if len(values) > 1 and values[-2] - values[-1] <= limits[1] * error:
            break
    return factors, values


def _priced_scatter(projection: Formed, classes: Array, prices: tuple[float, float]) -> Array:
    array, mode = projection
    within, between = (crossed(part, part, mode) for part in class_parts(array, classes))
    scatter: Array = prices[0] * within - prices[1] * between
    return scatter
