"""One mode's convex subproblem (equation 2.4), as the baselines see it.

    minimise  Σ B − Σ_j x_j log(m_j)  over B ≥ 0,   where m_j = B[row of j] · π_j

Unlike the library, this keeps all of Π: a method that moves all rows at once returns to every
nonzero at every step. Each row's share is a (rank, nonzeros) matrix, so loops run along vectors.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from typing import Any, TypeVar, cast

import numba
import numpy as np
import numpy.typing as npt

from benchmarks.truth import Floats
from sparse_io import SparseTensor

Ints = npt.NDArray[np.int64]
Flags = npt.NDArray[np.bool_]
F = TypeVar("F", bound=Callable[..., Any])


class Subproblem:
    """Sums over the nonzeros of chosen rows, for the mode last given to `select`.

    Attributes
    ----------
    passes
        The nonzeros visited for gradients, Hessians and trial points, over those of the tensor.
    smallest
        The smallest count.
    """

    def __init__(self, X: SparseTensor, rank: int) -> None:
        self.passes, self.smallest = 0.0, float(X.values.min())
        self._pi, self._rates = np.empty(X.nnz * rank), np.empty(X.nnz)
        self._unfoldings = [_unfold(X, mode) for mode in range(len(X.shape))]
        self._row_ptr, self._counts, _ = self._unfoldings[0]

    def select(self, mode: int, factors: Sequence[Floats]) -> None:
        """Fix the other modes' factors, whose columns sum to 1."""
        self._row_ptr, self._counts, others = self._unfoldings[mode]
        _fill(self._row_ptr, others, np.ascontiguousarray(np.vstack(factors).T), self._pi)

    def gradient(self, B: Floats, rows: Flags) -> Floats:
        """Equation 3.1, and 0 in the other rows. `hessians` and `changes` then refer to `B`."""
        out = np.zeros(B.shape)
        _gradient(*self._visit(rows), B, out)
        return out

    def hessians(self, free: Flags, rows: Flags) -> Floats:
        """(rows, rank, rank): each row's Hessian, with zeros outside its free variables."""
        out = np.zeros((*free.shape, free.shape[1]))
        _hessians(*self._visit(rows), free, out)
        return out

    def changes(self, B: Floats, trial: Floats, rows: Flags) -> Floats:
        """How each row's objective changes from `B` to `trial`; infinite if a rate is lost."""
        out = np.zeros(len(B))
        _changes(*self._visit(rows), trial, trial - B, out)
        return out

    def objective(self, B: Floats) -> float:
        """At the point of the last gradient."""
        return float(B.sum() - self._counts @ np.log(self._rates))

    def _visit(self, rows: Flags) -> tuple[Ints, Ints, Floats, Floats, Floats]:
        self.passes += float(np.diff(self._row_ptr)[rows].sum()) / self._counts.size
        return np.flatnonzero(rows), self._row_ptr, self._counts, self._pi, self._rates


def violations(B: Floats, gradient: Floats) -> Floats:
    """Each row's KKT violation (equation 3.11)."""
    worst: Floats = np.abs(np.minimum(B, gradient)).max(axis=1)
    return worst


def _unfold(X: SparseTensor, mode: int) -> tuple[Ints, Floats, npt.NDArray[np.uint32]]:
    """Row pointers, counts, and each nonzero's rows in the other modes' stacked factors."""
    order = np.argsort(X.coords[:, mode], kind="stable")
    row_ptr = np.searchsorted(X.coords[order, mode], np.arange(X.shape[mode] + 1))
    others = np.delete(X.coords[order] + np.cumsum([0, *X.shape[:-1]]), mode, axis=1)
    return row_ptr, X.values[order].astype(float), np.ascontiguousarray(others.T, np.uint32)


def _compiled(function: F) -> F:
    """Sums may be reordered, without which they are not vectorised."""
    jit = numba.njit(cache=True, error_model="numpy", fastmath={"reassoc", "contract"})
    return cast("F", jit(function))


@_compiled
def _share(pi: Floats, first: int, last: int, rank: int) -> Floats:
    return pi[first * rank : last * rank].reshape(rank, last - first)


@_compiled
def _combine(share: Floats, row: Floats, out: Floats) -> None:
    out[:] = 0.0
    for r in range(row.size):
        weight = row[r]
        if weight != 0.0:
            for j in range(out.size):
                out[j] += weight * share[r, j]


@_compiled
def _fill(row_ptr: Ints, others: npt.NDArray[np.uint32], columns: Floats, pi: Floats) -> None:
    for i in range(row_ptr.size - 1):
        first, last = row_ptr[i], row_ptr[i + 1]
        share = _share(pi, first, last, len(columns))
        for r in range(len(columns)):
            line, column = share[r], columns[r]
            line[:] = 1.0
            for other in range(len(others)):
                places = others[other, first:last]
                for j in range(line.size):
                    line[j] *= column[places[j]]


@_compiled
def _gradient(
    rows: Ints, row_ptr: Ints, counts: Floats, pi: Floats, rates: Floats, B: Floats, out: Floats
) -> None:
    for i in rows:
        first, last = row_ptr[i], row_ptr[i + 1]
        share, x, m = _share(pi, first, last, B.shape[1]), counts[first:last], rates[first:last]
        _combine(share, B[i], m)
        ratios = np.empty(m.size)
        for j in range(m.size):
            ratios[j] = x[j] / m[j]
        for r in range(len(share)):
            phi = 0.0
            for j in range(m.size):
                phi += share[r, j] * ratios[j]
            out[i, r] = 1.0 - phi


@_compiled
def _hessians(
    rows: Ints, row_ptr: Ints, counts: Floats, pi: Floats, rates: Floats, free: Flags, out: Floats
) -> None:
    for i in rows:
        first, last = row_ptr[i], row_ptr[i + 1]
        share, x, m = _share(pi, first, last, free.shape[1]), counts[first:last], rates[first:last]
        chosen = np.flatnonzero(free[i])
        if not (chosen.size and m.size):
            continue
        roots, scaled = np.empty(m.size), np.empty((chosen.size, m.size))
        for j in range(m.size):
            roots[j] = math.sqrt(x[j]) / m[j]
        for k in range(chosen.size):
            line = share[chosen[k]]
            for j in range(m.size):
                scaled[k, j] = line[j] * roots[j]
        gram = np.dot(scaled, scaled.T)
        for k in range(chosen.size):
            for n in range(chosen.size):
                out[i, chosen[k], chosen[n]] = gram[k, n]


@_compiled
def _changes(
    rows: Ints,
    row_ptr: Ints,
    counts: Floats,
    pi: Floats,
    rates: Floats,
    trial: Floats,
    step: Floats,
    out: Floats,
) -> None:
    for i in rows:
        first, last = row_ptr[i], row_ptr[i + 1]
        share, x, m = _share(pi, first, last, step.shape[1]), counts[first:last], rates[first:last]
        new, shifts = np.empty(m.size), np.empty(m.size)
        _combine(share, trial[i], new)
        _combine(share, step[i], shifts)
        change = step[i].sum()
        for j in range(m.size):
            # A small gain shows only in the shift, and a lost rate only in the new rate.
            t = shifts[j] / m[j]
            if abs(t) < 1e-4:
                change -= x[j] * t * (1.0 - t * (0.5 - t * (1.0 / 3.0 - 0.25 * t)))
            else:
                change -= x[j] * math.log(new[j] / m[j])
        out[i] = change
