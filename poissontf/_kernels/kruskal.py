"""Products of a CP model's factors that need no data."""

from __future__ import annotations

import functools
from collections.abc import Sequence
from typing import Any

import numpy as np
import numpy.typing as npt

Array = npt.NDArray[Any]
"""Doubles, real or complex."""


def khatri_rao(factors: Sequence[Array]) -> Array:
    """The Khatri-Rao product, transposed: a row per component, the last mode's index fastest."""
    return functools.reduce(_outer, (np.ascontiguousarray(factor.T) for factor in factors))


def khatri_rao_tangent(factors: Sequence[Array], direction: Sequence[Array]) -> Array:
    """The derivative of `khatri_rao` as the factors move along `direction`."""
    tangent = np.ascontiguousarray(direction[0].T)
    for k in range(1, len(factors)):
        tangent = _outer(tangent, np.ascontiguousarray(factors[k].T))
        tangent += _outer(khatri_rao(factors[:k]), np.ascontiguousarray(direction[k].T))
    return tangent


def _outer(slow: Array, fast: Array) -> Array:
    product: Array = slow[:, :, None] * fast[:, None, :]
    return product.reshape(len(slow), -1)


def finish_mttkrp(partial: Array, factors: Sequence[Array], mode: int) -> Array:
    """Contract `partial`, laid out as `khatri_rao(factors)`, with all factors but one."""
    rank = len(partial)
    before, after = factors[:mode], factors[mode + 1 :]
    if before:
        slow = khatri_rao(before)
        partial = slow[:, None, :] @ partial.reshape(rank, slow.shape[1], -1)
    if after:
        fast = khatri_rao(after)
        partial = partial.reshape(rank, -1, fast.shape[1]) @ fast[:, :, None]
    return partial.reshape(rank, -1).T


def gram(factor: Array) -> Array:
    """The inner products of the columns, of which the first in each pair is conjugated."""
    product: Array = factor.conj().T @ factor
    return product


def column_lengths(factor: Array) -> Array:
    """Each column's Euclidean length; several times as fast as NumPy's norm on a tall matrix."""
    lengths: Array = np.sqrt(np.einsum("ir,ir->r", factor.conj(), factor).real)
    return lengths


def product_without(parts: Sequence[Array], *left_out: int) -> Array:
    """The entry-wise product of the other parts. Dividing them out would fail on zeros."""
    kept = [part for k, part in enumerate(parts) if k not in left_out]
    return functools.reduce(np.multiply, kept) if kept else np.ones_like(parts[0])


def to_dense(weights: Array, factors: Sequence[Array]) -> Array:
    """All cells of the model."""
    shape = [len(factor) for factor in factors]
    split = balanced_split(shape)
    left = khatri_rao([factors[0] * weights, *factors[1:split]])
    cells: Array = left.T @ khatri_rao(factors[split:])
    return cells.reshape(shape)


def balanced_split(shape: Sequence[int]) -> int:
    """How many modes make the rows of the unfolding that is nearest to a square."""
    rows = np.cumprod(shape[:-1], dtype=float)
    sides = rows + rows[-1] * shape[-1] / rows
    return len(sides) - int(sides[::-1].argmin())


def normalised(factors: Sequence[Array]) -> tuple[Array, list[Array]]:
    """Weights and columns of length 1, heaviest first. A column of zeros becomes constant.

    In all modes but the last, a column's largest entry is positive.
    """
    lengths = list(map(column_lengths, factors))
    weights = np.prod(lengths, axis=0)
    order = np.argsort(-weights, kind="stable")
    units = [
        np.where(length > 0, factor / np.where(length > 0, length, 1.0), len(factor) ** -0.5)
        for factor, length in zip(factors, lengths, strict=True)
    ]
    for unit in units[:-1]:
        largest = unit[np.abs(unit).argmax(axis=0), np.arange(len(weights))]
        unit /= largest / np.abs(largest)
        units[-1] *= largest / np.abs(largest)
    return weights[order], [unit[:, order] for unit in units]


def balanced(weights: Array | float, factors: Sequence[Array]) -> list[Array]:
    """The same model without weights, in which a component's columns have one length."""
    lengths = list(map(column_lengths, factors))
    order = len(factors)
    size = np.prod([length ** (1 / order) for length in lengths], axis=0)
    size = size * np.abs(weights) ** (1 / order)
    # A component with a column of zeros keeps its other columns, from which it may come back.
    scales = [np.divide(size, each, out=np.ones_like(size), where=size > 0) for each in lengths]
    scales[0] = scales[0] * np.sign(weights)
    return [factor * scale for factor, scale in zip(factors, scales, strict=True)]
