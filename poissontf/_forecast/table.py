"""`forecast`: the expected counts of coming time bins, as a table."""

from __future__ import annotations

import math
from typing import Any

import numpy as np
import pandas as pd

from poissontf._arrays import Ints
from poissontf._checks import check_integer, check_number
from poissontf._data import label_modes, read_by
from poissontf._events import ChosenCells, bins_between, find_axis, read_cells
from poissontf._forecast.bin_forecasts import BinForecasts
from poissontf._forecast.bin_sizes import read_bin_sizes
from poissontf._forecast.predictor import Predictor
from poissontf._state import ModelState
from sparse_io import chunks

FIGURES = ("expected", "low", "high")
"""The columns that follow those of the labels."""

_DEFAULT_TOP = 100
_MOST_ROWS = 50_000_000
_LISTED_CELLS = 1 << 20  # So many at a time are listed to find the likeliest. More are searched.
_NOTHING = 1e-200


def forecast(
    state: ModelState,
    start: Any,
    end: Any,
    by: Any,
    cells: Any,
    level: float | None,
    top: int | None,
    exposure: Any,
    closed: Any,
) -> pd.DataFrame:
    """See `PoissonModel.forecast`."""
    if level is not None and not 0 < check_number("level", level) < 1:
        raise ValueError(f"level must lie between 0 and 1, as 0.9 does, or be None; not {level!r}.")
    if top is not None:
        top = check_integer("top", top, 1)
    elif by is None and cells is None:
        top = _DEFAULT_TOP
    predictor = Predictor.of(state)
    starts, coverage = bins_between(state, predictor.axis, start, end)
    scales, working_shares = read_bin_sizes(state, predictor.timeline, starts, exposure, closed)
    chosen = read_cells(state, cells)
    free_modes = _free_modes(predictor, chosen, by, top)
    free_shape = [state.shape[mode] for mode in free_modes]
    _check_size(starts.size * len(chosen.coords) * min(math.prod(free_shape), top or math.inf))

    # A row has a bin, then the position of one of the chosen cells, then the labels that were free.
    forecasts = BinForecasts(predictor, chosen.labels, starts, scales * working_shares * coverage)
    modes = [predictor.axis.modes[0], *chosen.columns, *free_modes]
    axes = [forecasts.modes.index(mode) for mode in modes]
    if top is not None and free_modes:
        rows = _likeliest(forecasts, axes, chosen.coords, free_shape, top)
    else:
        rows = _all_rows([starts.size, len(chosen.coords), *free_shape])
    coords = np.hstack([rows[:, :1], chosen.coords[rows[:, 1]], rows[:, 2:]])
    means = forecasts.at(coords, axes)
    means[means < _NOTHING] = 0.0

    labels: list[pd.Index] = [predictor.axis.labels(starts).take(rows[:, 0])]
    labels += [column.take(rows[:, 1]) for column in chosen.columns.values()]
    labels += [state.labels[mode].take(rows[:, 2 + k]) for k, mode in enumerate(free_modes)]
    columns: dict[str, Any] = {}
    for index in (labels[k] for k in np.argsort(axes)):
        columns[f"{index.name}_" if index.name in FIGURES else str(index.name)] = index.array
    columns["expected"] = means
    if level is not None:
        columns["low"], columns["high"] = forecasts.band(level, means, coords, axes)
    return pd.DataFrame(columns, copy=False)


def _free_modes(predictor: Predictor, chosen: ChosenCells, by: Any, top: int | None) -> list[int]:
    """The label modes that the result has, and `cells` does not."""
    state = predictor.state
    if by is not None:
        names = list(state.mode_names)
        names[predictor.axis.modes[0]] = predictor.axis.column
        is_total = isinstance(by, list | tuple) and not by
        named = (
            []
            if is_total
            else read_by(by, lambda name: find_axis(names, predictor.axis, name, "by"))
        )
        return [mode for mode in named if mode in state.label_axes and mode not in chosen.columns]
    free = [mode for mode in state.label_axes if mode not in chosen.columns]
    if top is not None:
        if chosen.columns and not free:
            raise ValueError(
                "top finds the likeliest labels of the modes that cells leaves out, and it has "
                "all. Drop a column, or leave out top."
            )
        return free
    lacking = set(free) & set(label_modes(state.labels, state.training.schema))
    if lacking:
        name = state.mode_names[min(lacking)]
        raise ValueError(
            f"cells has no column {name!r}. Add it; or give top=... for its likeliest labels, or "
            f"by={predictor.axis.column!r} for the totals over it."
        )
    return []


def _check_size(n_rows: float) -> None:
    if n_rows > _MOST_ROWS:
        raise ValueError(
            f"The forecast would have {int(n_rows):,} rows, and the limit is {_MOST_ROWS:,}. Ask "
            "for fewer bins or cells, or give top=... for only the likeliest."
        )


def _all_rows(shape: list[int]) -> Ints:
    return np.indices(shape).reshape(len(shape), -1).T


def _likeliest(
    forecasts: BinForecasts, axes: list[int], given: Ints, shape: list[int], top: int
) -> Ints:
    """For each bin and each given row, the endings that expect most, in that order."""
    label_axes = forecasts.label_axes(axes)
    n_endings = math.prod(shape)
    by_group = {}
    for group in np.unique(forecasts.groups).tolist():
        shares = forecasts.shares(group)
        found = [np.zeros((0, 1 + len(shape)), np.int64)]
        if n_endings > _LISTED_CELLS:
            for row, labels in enumerate(forecasts.as_known(given, label_axes)):
                endings = shares.likeliest(label_axes, top, labels)[:, labels.size :]
                found.append(np.insert(endings, 0, row, axis=1))
        else:
            endings = _all_rows(shape)
            for batch in chunks(len(given), _LISTED_CELLS // n_endings):
                known = forecasts.as_known(given[batch], label_axes)
                cells = np.hstack([known.repeat(n_endings, 0), np.tile(endings, (len(known), 1))])
                means = shares.at(cells, label_axes).reshape(len(known), n_endings)
                best = np.argsort(-means, axis=1, kind="stable")[:, :top]
                rows, places = np.nonzero(np.take_along_axis(means, best, 1))
                found.append(np.c_[batch.start + rows, endings[best[rows, places]]])
        by_group[group] = np.vstack(found)
    by_bin = enumerate(forecasts.groups.tolist())
    return np.vstack([np.insert(by_group[group], 0, each, axis=1) for each, group in by_bin])
