"""Proposes new components where a model misfits.

A pattern of a few hundred events among a million is lost in any move that disturbs the large
components. But its events are among those that the model explains worst, and there it stands out.
"""

from __future__ import annotations

import math
from functools import reduce

import numpy as np

from poissontf._arrays import Floats, Ints
from poissontf._kernels import ModeView, Pool, model_values
from poissontf._solvers.poisson.problem import Model, Problem
from poissontf._solvers.poisson.row import Settings
from sparse_io import chunks

Cells = tuple[Ints, Floats, Floats]

_ONE_IN, _FEWEST, _MOST = 16, 512, 1 << 17  # How many nonzeros count as misfits.
_BATCH = 1 << 20  # Nonzeros ranked at a time, which bounds the memory.
_SPREAD = 8  # A stretch of the nonzeros gives at most this many times its share of them.
_SWEEPS = 15
_FIRST_SHARE = 0.05  # Of the misfits' total.
_SMOOTHING = 0.1  # Keeps a newborn from closing on the first few labels that suit it.
_TINY = 1e-200


def newborns(problem: Problem, model: Model, count: int, rng: np.random.Generator) -> Model:
    """`count` components to add. Each is fitted to what the model and the earlier ones miss."""
    cells, values, rates = misfits(problem, model)
    labels, rows = zip(*(np.unique(column, return_inverse=True) for column in cells.T), strict=True)
    born = Model(np.zeros(count), [np.zeros((size, count)) for size in problem.shape])
    for k in range(count):
        columns = [rng.exponential(1.0 / used.size, used.size) for used in labels]
        born.weights[k], added = grow(columns, rows, values, rates)
        rates = rates + added
        for factor, used, column in zip(born.factors, labels, columns, strict=True):
            factor[used, k] = column
    return born


def misfits(problem: Problem, model: Model) -> Cells:
    """The rows, values and rates of the nonzeros that exceed their rates by the most deviance."""
    wanted = min(max(problem.nnz // _ONE_IN, _FEWEST), _MOST)
    share = _SPREAD * wanted / problem.nnz
    found = problem.each_view(0, _own_misfits, model, problem.measuring, wanted, share)
    return _worst(found, wanted)


def _own_misfits(
    view: ModeView, _: Pool, model: Model, settings: Settings, wanted: int, share: float
) -> Cells:
    found, wanted = list[Cells](), min(wanted, math.ceil(share * view.nnz))
    for batch in chunks(view.nnz, _BATCH):
        rows = view.cells(np.arange(batch.start, batch.stop))
        counts = np.minimum(view.stored[batch] / np.float64(settings.unit), settings.cap)
        found = [_worst([*found, (rows, counts, model_values(*model, rows) + _TINY)], wanted)]
    return found[0]


def _worst(parts: list[Cells], wanted: int) -> Cells:
    cells, values, rates = map(np.concatenate, zip(*parts, strict=True))
    if values.size <= wanted:
        return cells, values, rates
    larger = np.maximum(values, rates)
    deviances = larger * np.log(larger / rates) - larger + rates
    worst = np.sort(np.argpartition(deviances, -wanted)[-wanted:])
    return cells[worst], values[worst], rates[worst]


def grow(
    columns: list[Floats], rows: tuple[Ints, ...], values: Floats, rates: Floats
) -> tuple[float, Floats]:
    """Fit a component's `columns` in place, on top of fixed rates; returns its weight and rates."""
    weight = _FIRST_SHARE * float(values.sum())
    shares = [column[row] for column, row in zip(columns, rows, strict=True)]
    for _ in range(_SWEEPS):
        for mode, row in enumerate(rows):
            own = weight * reduce(np.multiply, shares)
            taken = np.bincount(row, values * (own / (rates + own))) + _TINY
            weight = float(taken.sum())
            columns[mode] = (1.0 - _SMOOTHING) / weight * taken + _SMOOTHING / taken.size
            shares[mode] = columns[mode][row]
    return weight, weight * reduce(np.multiply, shares)
