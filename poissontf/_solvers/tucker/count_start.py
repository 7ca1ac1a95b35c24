"""Starts for a Poisson Tucker model: from a CP model, or from one of other ranks."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from poissontf._kernels import Array, core_shape, to_dense, unfolded, whole
from poissontf._solvers.poisson import Problem, smooth
from poissontf._solvers.tucker.counts import with_shares
from poissontf._solvers.tucker.layout import Tucker


def from_cp(
    weights: Array, factors: Sequence[Array], ranks: Sequence[int], rng: np.random.Generator
) -> Tucker:
    """The Tucker model that is the CP model, but for the columns that a lower rank merges.

    A rank of 0 leaves a mode whole. The spare columns of a higher rank have empty slices.
    """
    columns, memberships = [], []
    for factor, rank in zip(factors, ranks, strict=True):
        if not rank:
            own, membership = whole(len(factor)), factor
        elif (spare := rank - len(weights)) < 0:
            slices, rows = _merged(np.diag(weights), factor.T, rank)
            own, membership = rows.T, np.sign(slices)
        else:
            parents = factor[:, np.arange(spare) % len(weights)]
            own = np.hstack([factor, parents * rng.exponential(size=parents.shape) ** 2])
            own[:, len(weights) :] /= np.maximum(own[:, len(weights) :].sum(axis=0), 1e-300)
            membership = np.eye(rank, len(weights))
        columns.append(own)
        memberships.append(membership)
    return with_shares(to_dense(weights, memberships), columns)


def resized(model: Tucker, mode: int, rank: int, rng: np.random.Generator) -> Tucker:
    """Split a mode's heaviest components at random, or merge those that are most alike."""
    core, factors = with_shares(*model)
    slices, rows = unfolded(core, mode), factors[mode].T
    if rank < len(slices):
        slices, rows = _merged(slices, rows, rank)
    for _ in range(rank - len(slices)):
        parent = int(slices.sum(axis=1).argmax())
        slices, rows = _split(slices, parent, rng), _split(rows, parent, rng)
        rows[[parent, -1]] /= rows[[parent, -1]].sum(axis=1, keepdims=True)
    factors[mode] = rows.T
    others = np.delete(core_shape(factors), mode)
    return with_shares(np.moveaxis(slices.reshape(rank, *others), 0, mode), factors)


def smoothed(problem: Problem, model: Tucker, amount: float) -> Tucker:
    """Shrink the columns towards the shares of the nonzeros, and the core towards a flat one."""
    core, factors = with_shares(*model)
    return (1 - amount) * core + amount * (core.mean() or 1.0), smooth(problem, factors, amount)


def _split(rows: Array, parent: int, rng: np.random.Generator) -> Array:
    rows = np.vstack([rows, rows[parent] * rng.uniform(0.1, 0.9, rows.shape[1])])
    rows[parent] -= rows[-1]
    return rows


def _merged(slices: Array, rows: Array, count: int) -> tuple[Array, Array]:
    """Join the pair of components that loses least, until `count` are left.

    A pair can merge if its columns are alike, or its slices. The loss is estimated as the product
    of what each tells of which of the two an event is from, over all that there is to tell.
    """
    from scipy.special import xlogy

    def logs(events: Array) -> Array:
        totals = events.sum(axis=-1)
        summed: Array = xlogy(events, events).sum(axis=-1) - xlogy(totals, totals)
        return summed

    def losses(k: int) -> Array:
        told = [own[k] + own - logs(side[k] + side) for own, side in zip(owns, sides, strict=True)]
        totals = sides[0].sum(axis=1)
        most = -logs(np.column_stack([np.full_like(totals, totals[k]), totals]))
        lost = told[0] * (told[1] / np.maximum(most, 1e-300))
        return np.where(is_left & (np.arange(len(lost)) != k), lost, np.inf)

    sides = [slices.copy(), rows * slices.sum(axis=1, keepdims=True)]
    owns, is_left = list(map(logs, sides)), np.ones(len(slices), bool)
    table = np.array([losses(k) for k in range(len(slices))])
    for _ in range(len(slices) - count):
        kept, gone = map(int, np.unravel_index(table.argmin(), table.shape))
        for own, side in zip(owns, sides, strict=True):
            side[kept] += side[gone]
            own[kept] = logs(side[kept])
        is_left[gone], table[gone], table[:, gone] = False, np.inf, np.inf
        table[kept] = table[:, kept] = losses(kept)
    slices, events = (side[is_left] for side in sides)
    return slices, events / np.maximum(slices.sum(axis=1, keepdims=True), 1e-300)
