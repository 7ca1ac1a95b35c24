"""What the models' methods show: tables, one line, a notebook's view and figures."""

from __future__ import annotations

from collections.abc import Sequence
from html import escape
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from poissontf._arrays import Floats
from poissontf._checks import check_integer
from poissontf._data import find_mode
from poissontf._exchange import entry_columns
from poissontf._report.cards import Card, card, panel
from poissontf._report.markup import notebook_summary
from poissontf._report.words import printable, shortened
from poissontf._solvers.common import IMPORTED
from poissontf._state import ModelState

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_MOST_DRAWN = 12


def top_labels(state: ModelState, n: int) -> pd.DataFrame:
    """See `Model.top`."""
    columns = [
        (component, mode)
        for mode, factor in enumerate(state.factors)
        for component in range(factor.shape[1])
    ]
    components: list[int] = []
    modes: list[str] = []
    labels: list[object] = []
    loadings: list[float] = []
    for component, mode in columns if state.kind == "tucker" else sorted(columns):
        column = state.factors[mode][:, component]
        rows = _leading(np.abs(column), n)
        components += [component] * len(rows)
        modes += [state.mode_names[mode]] * len(rows)
        labels += state.labels[mode].take(rows).tolist()
        loadings += column[rows].tolist()
    as_given = pd.Series(np.fromiter(labels, dtype=object), dtype=object)
    entries = entry_columns(np.array(loadings), state)
    return pd.DataFrame({"component": components, "mode": modes, "label": as_given, **entries})


def interactions(state: ModelState, n: int) -> pd.DataFrame:
    """See `TuckerModel.interactions`."""
    core = state.weights.ravel()
    cells = _leading(np.abs(core), n)
    sizes = core if state.has_shares else core * core
    places = np.unravel_index(cells, state.weights.shape)
    levels = [
        rows if factor.size else index.take(rows)
        for index, factor, rows in zip(state.labels, state.factors, places, strict=True)
    ]
    return pd.DataFrame(
        {"weight": core[cells], "share": sizes[cells] / (sizes.sum() or 1.0)},
        pd.MultiIndex.from_arrays(levels, names=state.mode_names),
    )


def one_line(state: ModelState) -> str:
    """The modes, the size and the fit's end, for a `repr`."""
    info = state.info
    modes = " x ".join(f"{index.name}: {len(index):,}" for index in state.labels)
    size = (
        f"ranks={state.weights.shape}" if state.kind == "tucker" else f"rank={state.weights.size}"
    )
    detail = (
        f"total={state.training.total:,.10g}" if state.kind == "poisson" else f"loss={state.loss}"
    )
    cause = info.stop_reason or (IMPORTED if info.method == IMPORTED else "unfinished")
    ending = "converged" if info.converged else f"not converged ({cause})"
    return f"({modes}), {size}, {detail}, {ending}, kkt={info.kkt:.1e}"


def notebook_view(state: ModelState, name: str) -> str:
    """The HTML that a notebook shows."""
    heading = f"{name} {one_line(state)}"
    if state.kind == "tucker":
        return f"<p><b>{escape(printable(heading))}</b></p>{interactions(state, 10).to_html()}"
    rank = state.weights.size
    return notebook_summary(heading, cards_of(state, range(min(rank, _MOST_DRAWN)), 5), rank)


def cards_of(state: ModelState, components: Sequence[int], top: int) -> list[Card]:
    """A card for each of these components."""
    arrays = state.weights, state.factors
    return [card(k, *arrays, state.labels, top, state.has_shares) for k in components]


def plot_components(state: ModelState, components: Any, top: int) -> Figure:
    """See `ComponentModel.plot`."""
    from poissontf._report.figures import component_figure

    rank = state.weights.size
    chosen = range(min(rank, _MOST_DRAWN)) if components is None else np.atleast_1d(components)
    numbers = [check_integer("Each of components", number, 0) for number in chosen]
    if not numbers or max(numbers) >= rank:
        raise ValueError(f"components must be numbers from 0 to {rank - 1}.")
    return component_figure(cards_of(state, numbers, top))


def plot_modes(state: ModelState, top: int) -> Figure:
    """See `TuckerModel.plot`."""
    from poissontf._report.figures import groups_figure

    modes = []
    for index, factor in zip(state.labels, state.factors, strict=True):
        panels = [panel(index, column, top, state.has_shares) for column in factor.T[:_MOST_DRAWN]]
        modes.append([each._replace(mode=f"{each.mode} {k}") for k, each in enumerate(panels)])
    return groups_figure([panels for panels in modes if panels])


def plot_core(state: ModelState, rows: str | int, columns: str | int) -> Figure:
    """See `TuckerModel.plot_core`."""
    from poissontf._report.figures import core_figure

    names, factors, labels = state.mode_names, state.factors, state.labels
    axes = find_mode(names, rows, "rows"), find_mode(names, columns, "columns")
    if axes[0] == axes[1]:
        raise ValueError(f"rows and columns are both {names[axes[0]]!r}. Name two modes.")
    others = [mode for mode in range(len(names)) if mode not in axes]
    core = state.weights.transpose(*others, *axes)
    maps = core.reshape(-1, *core.shape[-2:])
    sizes = np.linalg.norm(maps, axis=(1, 2))
    slices = []
    for number in sorted(np.argsort(-sizes, kind="stable")[:_MOST_DRAWN]):
        place = zip(others, np.unravel_index(number, (*core.shape[:-2], 1)), strict=False)
        words = (f"{names[m]} {k if factors[m].size else labels[m][k]}" for m, k in place)
        slices.append((", ".join(shortened(each, 40) for each in words), maps[number]))
    quantity = "events" if state.has_shares else "weight"
    down, across = ((names[k], None if factors[k].size else labels[k]) for k in axes)
    return core_figure(slices, down, across, quantity, state.has_shares)


def _leading(column: Floats, n: int) -> NDArray[np.intp]:
    """Return the rows of the `n` largest positive entries; ties go to the earlier row."""
    rows = np.flatnonzero(column)
    if rows.size > n:
        shares = column[rows]
        rows = rows[shares >= np.partition(shares, -n)[-n]]
    return rows[np.argsort(-column[rows], kind="stable")[:n]]
