"""Where a descent starts: a random model, or a repaired copy of the caller's."""

from __future__ import annotations

import math
from collections.abc import Sequence

import numpy as np

from poissontf._arrays import Floats
from poissontf._kernels import ModeView, Pool
from poissontf._solvers.poisson.iterate import Iterate
from poissontf._solvers.poisson.problem import Problem

_REPAIR = 0.01


def random_start(problem: Problem, rank: int, rng: np.random.Generator) -> Iterate:
    """Uniform random factors, as in the literature."""
    factors = [1.0 - rng.random((size, rank)) for size in problem.shape]
    sums = np.array([factor.sum(axis=0) for factor in factors])
    weights = (sums / sums.max(axis=1, keepdims=True)).prod(axis=0)
    return Iterate(problem, weights, [f / s for f, s in zip(factors, sums, strict=True)])


def given_start(problem: Problem, weights: Floats, factors: Sequence[Floats]) -> Iterate:
    """The caller's model, smoothed only if it gives some event no rate."""
    columns, log_weights = [], np.zeros(len(weights))
    with np.errstate(divide="ignore"):  # In logarithms, as the scales may be anything.
        log_weights += np.log(weights)
        for factor, kept in zip(factors, problem.slices, strict=True):
            peaks = factor.max(axis=0)
            scaled = factor / np.where(peaks > 0.0, peaks, 1.0)
            sums = scaled.sum(axis=0)
            log_weights += np.log(peaks) + np.log(sums)
            column = scaled[kept] / np.maximum(sums, 1.0)
            unused = ~column.any(axis=0)
            column[:, unused], log_weights[unused] = 1.0 / kept.size, -np.inf
            columns.append(column)
    shares = np.ones(len(weights))
    if np.isfinite(log_weights.max()):
        shares = np.exp(log_weights - log_weights.max())

    least_rate = shares.max() * math.prod(float(column.min()) for column in columns)
    if least_rate < 1e-200 and not math.isfinite(sum(Iterate(problem, shares, columns).settle())):
        return Iterate(problem, shares + _REPAIR * shares.mean(), smooth(problem, columns, _REPAIR))
    return Iterate(problem, shares, columns)


def is_blind(start: Iterate) -> bool:
    """Whether a start knows less of the data than the best model of rank one, as random ones do."""
    problem = start.problem
    logs = problem.total * math.log(problem.total * problem.unit)
    for mode, size in enumerate(problem.shape):
        totals = np.zeros(size)
        for first, own in problem.each_view(mode, _row_totals):
            totals[first : first + own.size] += own
        totals /= problem.unit
        logs += (totals * np.log(totals / problem.total)).sum()
    return start.objective() > problem.unit * ((1.0 + 1e-3) * problem.total - logs)


def _row_totals(view: ModeView, _: Pool) -> tuple[int, Floats]:
    return view.first_row, np.add.reduceat(view.stored, view.nonzeros.row_ptr[:-1])


def smooth(problem: Problem, factors: Sequence[Floats], amount: float) -> list[Floats]:
    """Shrink each column towards its mode's share of the nonzeros, which leaves no zero in it."""
    marginals = [np.diff(row_ptr) / problem.nnz for row_ptr in problem.row_ptrs]
    return [
        (1.0 - amount) * factor + amount * marginal[:, None]
        for factor, marginal in zip(factors, marginals, strict=True)
    ]
