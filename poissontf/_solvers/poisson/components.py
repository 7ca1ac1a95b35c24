"""Changes a model's rank: adds components where it fits worst, and merges the cheapest pairs."""

from __future__ import annotations

import math
from functools import reduce

import numpy as np
import numpy.typing as npt

from poissontf._arrays import Floats, Ints
from poissontf._kernels import (
    STRIDE,
    TILE,
    ModeView,
    Nonzeros,
    Pool,
    Queue,
    Singles,
    aligned_empty,
    fill_tile,
    fill_values,
    flush_subnormals,
    fma,
    kernel,
    lanes,
    load,
    log,
    model_values,
    next_task,
    offsets,
    restore_subnormals,
    should_stop,
    single_precision_gram,
    span,
    span_from,
    stack,
    tile_source,
    total,
    weighted_sum,
    where_below,
    wide,
    zero,
)
from poissontf._solvers.poisson.problem import Model, Problem
from poissontf._solvers.poisson.row import Settings
from sparse_io import chunks

Cells = tuple[Ints, Floats, Floats]

_ONE_CELL_IN, _FEWEST_CELLS, _MOST_CELLS = (
    16,
    512,
    1 << 17,
)  # How many nonzeros count as poorly fitted.
_BATCH = 1 << 20  # Nonzeros ranked at a time, which bounds the memory.
_SPREAD = 8  # A shard of the nonzeros gives at most this many times its share of them.
_NEW_COMPONENT_SWEEPS = 15
_FIRST_SHARE = 0.05  # Of their total.
_SMOOTHING = 0.1  # Keeps a new component from closing on the first few labels that suit it.
_LEAST_RATE = 1e-200

_CANDIDATES_PER_MERGE, _SPARE_CANDIDATES = 2, 6
_TASKS = 64
_NO_PAIRS = np.zeros((0, 2), np.int64)
_ROUNDING = 1e-6
_TINY = 1e-30  # Cells with smaller rates, which single precision loses, count for nothing.


def new_components(problem: Problem, model: Model, count: int, rng: np.random.Generator) -> Model:
    """Propose `count` components, each fitted to what the model and the earlier ones miss.

    A pattern of a few hundred events among a million is lost in any move that disturbs the large
    components. But its events are among those that the model explains worst, and stand out there.
    """
    cells, values, rates = worst_fitted_cells(problem, model)
    by_mode = [np.unique(column, return_inverse=True) for column in cells.T]
    labels, rows = zip(*by_mode, strict=True)
    new = Model(np.zeros(count), [np.zeros((size, count)) for size in problem.shape])
    for k in range(count):
        columns = [rng.exponential(1.0 / used.size, used.size) for used in labels]
        new.weights[k], added = fit_new_component(columns, rows, values, rates)
        rates = rates + added
        for factor, used, column in zip(new.factors, labels, columns, strict=True):
            factor[used, k] = column
    return new


def worst_fitted_cells(problem: Problem, model: Model) -> Cells:
    """The rows, values and rates of the nonzeros that exceed their rates by the most deviance."""
    wanted = min(max(problem.nnz // _ONE_CELL_IN, _FEWEST_CELLS), _MOST_CELLS)
    share = _SPREAD * wanted / problem.nnz
    found = problem.each_view(0, _worst_in_view, model, problem.settings, wanted, share)
    return _worst(found, wanted)


def _worst_in_view(
    view: ModeView, pool: Pool, model: Model, settings: Settings, wanted: int, share: float
) -> Cells:
    wanted = min(wanted, math.ceil(share * view.nnz))
    found: list[Cells] = []
    stacked = _stacked_singles(model, view.mode)
    for batch in chunks(view.nnz, _BATCH):
        counts = np.minimum(view.stored[batch] / np.float64(settings.unit), settings.cap)
        rough_rates = _rates_and_gains(
            view, pool, stacked, len(model.weights), _NO_PAIRS, settings, batch
        )[0]
        worst = _most_deviant(counts, rough_rates + np.float64(_TINY), wanted)
        rows = view.cells(batch.start + worst)
        rates = model_values(*model, rows) + _LEAST_RATE
        found = [_worst([*found, (rows, counts[worst], rates)], wanted)]
    return found[0]


def _worst(parts: list[Cells], wanted: int) -> Cells:
    cells, values, rates = map(np.concatenate, zip(*parts, strict=True))
    worst = _most_deviant(values, rates, wanted)
    return cells[worst], values[worst], rates[worst]


def _most_deviant(values: Floats, rates: Floats, wanted: int) -> Ints:
    if values.size <= wanted:
        return np.arange(values.size)
    larger = np.maximum(values, rates)
    deviances = larger * np.log(larger / rates) - larger + rates
    return np.sort(np.argpartition(deviances, -wanted)[-wanted:])


def fit_new_component(
    columns: list[Floats], rows: tuple[Ints, ...], values: Floats, rates: Floats
) -> tuple[float, Floats]:
    """Fit a component's `columns` in place, on top of fixed rates; returns its weight and rates."""
    weight = _FIRST_SHARE * float(values.sum())
    shares = [column[row] for column, row in zip(columns, rows, strict=True)]
    for _ in range(_NEW_COMPONENT_SWEEPS):
        for mode, row in enumerate(rows):
            own = weight * reduce(np.multiply, shares)
            taken = np.bincount(row, values * (own / (rates + own))) + _LEAST_RATE
            weight = float(taken.sum())
            columns[mode] = (1.0 - _SMOOTHING) / weight * taken + _SMOOTHING / taken.size
            shares[mode] = columns[mode].take(row)
    return weight, weight * reduce(np.multiply, shares)


def merge_down(problem: Problem, model: Model, rank: int) -> Model:
    """Merge pairs until `rank` components are left.

    Pairs are shortlisted by an estimate and chosen by the true objective: the estimate alone
    often leads to worse minima than plain starts find.
    """
    model = Model(model.weights, [np.asfortranarray(f, np.float32) for f in model.factors])
    while len(model.weights) > rank:
        excess = len(model.weights) - rank
        pairs = _shortlist(model, _CANDIDATES_PER_MERGE * excess + _SPARE_CANDIDATES, problem.pool)
        merged = _merged(model, pairs)
        cheapest = np.argsort(merge_costs(problem, model, pairs, merged), kind="stable")
        # A pair that overlaps a cheaper one waits for the next pass, and dearer ones wait with it.
        untouched, chosen = np.ones(len(model.weights), bool), []
        for candidate in cheapest[:excess]:
            if untouched[pairs[candidate]].all():
                untouched[pairs[candidate]] = False
                chosen.append(candidate)
        model = model.pick(np.flatnonzero(untouched)).join(merged.pick(np.array(chosen)))
    return Model(model.weights, [np.ascontiguousarray(f, np.float64) for f in model.factors])


def _shortlist(model: Model, count: int, pool: Pool) -> Ints:
    """The pairs whose sum is nearest to rank one, by an estimate of their total correlation."""
    first, second = np.triu_indices(len(model.weights), 1)
    roots = (np.sqrt(factor + _TINY, dtype=np.float32) for factor in model.factors)
    overlaps = np.array([single_precision_gram(root, pool)[first, second] for root in roots])
    a, b = model.weights[first] + _TINY, model.weights[second] + _TINY
    entropy = a * np.log1p(b / a) + b * np.log1p(a / b)
    costs = entropy * ((1.0 - overlaps).sum(axis=0) - (1.0 - overlaps.prod(axis=0)))
    # Equal components differ in cost by rounding alone, which would put one of them in every pair
    # and allow a single merger in each pass. So they tie, and neighbours come first.
    costs[overlaps.min(axis=0) > 1.0 - _ROUNDING] = 0.0
    return np.column_stack([first, second])[np.lexsort((second - first, costs))[:count]]


def _merged(model: Model, pairs: Ints) -> Model:
    """The best rank-one model of each pair's sum: the product of its marginals."""
    first, second = pairs.T
    weights = model.weights[first] + model.weights[second]
    share = ((model.weights[first] + _TINY) / (weights + 2 * _TINY)).astype(np.float32)
    return Model(weights, [f[:, first] * share + f[:, second] * (1 - share) for f in model.factors])


def merge_costs(problem: Problem, model: Model, pairs: Ints, merged: Model) -> Floats:
    """The rise of the objective, in the problem's unit, if one pair is replaced by its merger."""
    mode = int(np.argmin(problem.shape))
    terms = _stacked_singles(model.join(merged), mode), len(model.weights), pairs, problem.settings
    costs: Floats = -np.sum(problem.each_view(mode, _gains, *terms), axis=0)
    return costs


def _stacked_singles(model: Model, mode: int) -> Singles:
    """The stacked factors, with the weights in one mode's."""
    factors = list(model.factors)
    factors[mode] = factors[mode] * model.weights
    return stack(factors, np.float32)


def _gains(
    view: ModeView, pool: Pool, stacked: Singles, rank: int, pairs: Ints, settings: Settings
) -> Floats:
    return _rates_and_gains(view, pool, stacked, rank, pairs, settings, slice(0, view.nnz))[1]


def _rates_and_gains(
    view: ModeView,
    pool: Pool,
    stacked: Singles,
    rank: int,
    pairs: Ints,
    settings: Settings,
    batch: slice,
) -> tuple[Singles, Floats]:
    """Each pair's gain from merging on some nonzeros; or, with no pairs, those nonzeros' rates."""
    nnz = batch.stop - batch.start
    cuts = batch.start + np.unique(np.arange(_TASKS + 1) * nnz // _TASKS)
    rows = np.searchsorted(view.nonzeros.row_ptr, cuts, "right") - 1
    indices = aligned_empty((pool.threads, len(view.shape) * TILE), np.int32)
    tiles = aligned_empty((pool.threads, (stacked.shape[1] + 2) * STRIDE), np.float32)
    rates, gains = (
        np.empty(0 if len(pairs) else nnz, np.float32),
        np.zeros((cuts.size - 1, len(pairs))),
    )
    offset = int(offsets(view.shape)[view.mode]) + view.first_row
    data = view.nonzeros, cuts, rows, offset, 1.0 / settings.unit, settings.cap
    terms = np.require(stacked, None, ["C", "W"]), np.ones(rank), np.arange(rank), np.array(pairs)
    work = 10.0 * nnz * stacked.shape[1]
    pool.run(_add_gains, len(gains), work, *data, *terms, indices, tiles, rates, gains)
    return rates, gains.sum(axis=0)


@kernel
def _add_gains(
    queue: Queue,
    thread: int,
    nonzeros: Nonzeros,
    cuts: Ints,
    rows: Ints,
    offset: int,
    scale: float,
    cap: float,
    stacked: npt.NDArray[np.float32],
    ones: Floats,
    components: Ints,
    pairs: Ints,
    indices: npt.NDArray[np.int32],
    tiles: npt.NDArray[np.float32],
    kept_rates: Singles,
    gains: Floats,
) -> None:
    """Σ x log(rate with a pair merged / rate), for each pair and range of nonzeros.

    The rates themselves go to `kept_rates`, unless that is empty.
    """
    rank, width = components.size, stacked.shape[1]
    state = flush_subnormals()
    tile, my_indices = wide(span_from(tiles, thread)), span_from(indices, thread)
    values, rates = tile + width * STRIDE, tile + (width + 1) * STRIDE
    while True:
        task = next_task(queue)
        if task < 0:
            break
        first, row = cuts[task], rows[task]
        while first < cuts[task + 1] and not should_stop(queue):
            while first == nonzeros.row_ptr[row + 1]:  # A penalised mode may have empty rows.
                row += 1
            count = min(TILE, min(cuts[task + 1], nonzeros.row_ptr[row + 1]) - first)
            source = tile_source(
                nonzeros, cuts[-1], stacked, span_from(stacked, offset + row), my_indices
            )
            fill_tile(source, first, count, tile)
            fill_values(source, first, count, scale, cap, values)
            weighted_sum(tile, count, span(ones), span(components), rank, rates)
            for j in range(count if kept_rates.size else 0):
                kept_rates[first - cuts[0] + j] = rates[j]
            for k in range(len(pairs)):
                a = pairs[k, 0] * STRIDE
                b = pairs[k, 1] * STRIDE
                summed = zero(tile)
                for j in range(0, count, lanes(tile)):
                    rest = load(rates, j) - load(tile, a + j) - load(tile, b + j)
                    rate = where_below(rest, 0.0, 0.0, rest) + load(tile, (rank + k) * STRIDE + j)
                    ratio = (rate + _TINY) / (load(rates, j) + _TINY)
                    summed = fma(load(values, j), log(ratio, ratio - 1.0), summed)
                gains[task, k] += total(summed)
            first += count
    restore_subnormals(state)
