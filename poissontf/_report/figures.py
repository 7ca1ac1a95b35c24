"""Matplotlib figures. They are made without pyplot, and so touch none of its state."""

from __future__ import annotations

import io
import math
import textwrap
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from poissontf._arrays import Floats
from poissontf._components import find_component
from poissontf._data import find_mode
from poissontf._optional import needed
from poissontf._report.charts import MOST_DRAWN, Chart, chart_of, is_cycle
from poissontf._report.forecasts import forecast_series
from poissontf._report.labels import label_texts, start_years
from poissontf._report.profiles import profiles_of
from poissontf._report.summary import Summary
from poissontf._report.words import amount, percent, shortened
from poissontf._state import ModelState

with needed("A plot", "Matplotlib", "plot"):
    from matplotlib import colors, dates, ticker
    from matplotlib.figure import Figure

_BLUE = "#2b6cb0"
_ORANGE = "#c05621"
_GREY = "#718096"
_LITERAL: dict[str, Any] = {"parse_math": False, "usetex": False}  # A label may hold "$".
_LONGEST_TICK = 28
_LONGEST_TITLE = 57
_MAPS_PER_ROW = 4


class _Figure(Figure):
    def _repr_png_(self) -> bytes:
        """Let a notebook show the figure, even if pyplot was never imported."""
        picture = io.BytesIO()
        self.savefig(picture, format="png")
        return picture.getvalue()


def components_figure(summary: Summary, components: Any = None) -> Figure:
    """Draw a row for each of these components of a CP model, and a column for each mode."""
    numbers = _chosen(summary.model, components)
    charts = [[chart_of(columns[k]) for k in numbers] for columns in summary.columns.values()]
    figure, grid = _chart_grid(charts, are_numbered=False)
    for number, row in zip(numbers, grid, strict=True):
        component = summary.components[number]
        name = _title(summary.model, number, _LONGEST_TITLE // 3)
        title = f"{name}\n{amount(component.weight)} ({percent(component.share)})"
        row[0].set_ylabel(title, fontsize=9, fontweight="bold", **_LITERAL)
    figure.align_ylabels()
    return figure


def modes_figure(summary: Summary) -> Figure:
    """Draw a column for each mode of a Tucker model, and in it a row for each component."""
    charts = [list(map(chart_of, columns[:MOST_DRAWN])) for columns in summary.columns.values()]
    figure, _ = _chart_grid(charts, are_numbered=True)
    return figure


def core_figure(model: ModelState, rows: str | int, columns: str | int) -> Figure:
    """Draw a Tucker core as heat maps on one scale. Counts are coloured by their square roots."""
    down = find_mode(model.mode_names, rows, "rows")
    across = find_mode(model.mode_names, columns, "columns")
    if down == across:
        raise ValueError(f"rows and columns are both {model.mode_names[down]!r}. Name two modes.")
    slices = _largest_slices(model, down, across)
    peak = max(np.abs(matrix).max() for _, matrix in slices) or 1.0
    is_signed = any(matrix.min() < 0 for _, matrix in slices)
    norm = colors.PowerNorm(0.5 if model.has_shares else 1.0, -peak if is_signed else 0, peak)

    width = min(len(slices), _MAPS_PER_ROW)
    height = math.ceil(len(slices) / width)
    figure = _Figure(figsize=(1.2 + 2.8 * width, 2.9 * height), layout="constrained")
    grid = list(figure.subplots(height, width, squeeze=False).ravel())
    for (title, matrix), axes in zip(slices, grid, strict=False):
        image = axes.imshow(matrix, "RdBu" if is_signed else "Blues", norm, aspect="auto")
        axes.set_title(title, fontsize=9, **_LITERAL)
        axes.tick_params(labelsize=8)
        _label_core_axis(axes.yaxis, model, down, label_rotation=0)
        _label_core_axis(axes.xaxis, model, across, label_rotation=90)
    for axes in grid[len(slices) :]:
        axes.remove()

    quantity = "events" if model.has_shares else "weight"
    bar = figure.colorbar(image, ax=grid[: len(slices)], label=quantity, shrink=0.8)
    if model.has_shares:
        bar.set_ticks([float(f"{tick:.1g}") for tick in peak * np.linspace(0, 0.8, 5) ** 2])
    return figure


def forecast_figure(model: ModelState, table: Any, count: int) -> Figure:
    """Draw a row for each of a forecast's largest series: its history, forecast and band."""
    all_series = forecast_series(model, table, count)
    figure = _Figure(figsize=(8, 1 + 1.8 * len(all_series)), layout="constrained")
    grid = figure.subplots(len(all_series), sharex=True, squeeze=False)[:, 0]
    for (title, past, forecast), axes in zip(all_series, grid, strict=True):
        before, times = (_date_axis(axes, each.index) for each in (past, forecast))
        axes.plot(before, past.to_numpy(), color=_BLUE, linewidth=1, label="observed")
        expected = forecast["expected"].to_numpy()
        axes.plot(times, expected, color=_ORANGE, linewidth=1, marker=".", label="expected")
        if "low" in forecast:
            low, high = forecast["low"].to_numpy(), forecast["high"].to_numpy()
            draw = axes.fill_between if len(times) > 1 else axes.vlines
            draw(times, low, high, color=_ORANGE, alpha=0.25, label="band")
        axes.set_title(title, fontsize=9, loc="left", **_LITERAL)
        axes.set_ylim(bottom=0)
        _simplify(axes)
    figure.legend(
        *grid[0].get_legend_handles_labels(),
        loc="outside upper right",
        ncols=3,
        fontsize=8,
        frameon=False,
    )
    return figure


def profile_figure(model: ModelState, table: Any, components: Any, n_labels: int) -> Figure:
    """Draw a panel for each component, with its shares of a column's labels and their intervals."""
    profiles = profiles_of(model, table, _chosen(model, components), n_labels)
    labels = profiles.labels
    width = min(len(profiles.parts), _MAPS_PER_ROW)
    height = math.ceil(len(profiles.parts) / width)
    inches = 1.9 if profiles.is_ordered else 0.8 + 0.2 * len(labels)
    figure = _Figure(figsize=(1.2 + 2.8 * width, 0.4 + inches * height), layout="constrained")
    grid = figure.subplots(height, width, sharey=True, squeeze=False).ravel()
    for (number, part), axes in zip(profiles.parts.items(), grid, strict=False):
        share, low, high = (part[name].to_numpy() for name in ("share", "low", "high"))
        if profiles.is_ordered:
            places = _places_along(axes, labels)
            axes.plot(places, share, color=_BLUE, linewidth=1, marker=".", markersize=3)
            axes.fill_between(places, low, high, color=_BLUE, alpha=0.2, linewidth=0)
        else:
            places = np.arange(len(labels))
            axes.hlines(places, low, high, color=_BLUE)
            axes.plot(share, places, "o", color=_BLUE, markersize=4, clip_on=False)
            texts = [shortened(text, _LONGEST_TICK) for text in label_texts(labels, labels)]
            axes.set_yticks(places, texts, **_LITERAL)
            axes.set(ylim=(len(labels) - 0.5, -0.5), xlim=(0, 1.05 * profiles.highest))
        (axes.yaxis if profiles.is_ordered else axes.xaxis).set_major_formatter(_as_percent)
        axes.set_title(
            _title(model, number, _LONGEST_TITLE // 2), fontsize=9, loc="left", **_LITERAL
        )
        _simplify(axes)
    if profiles.is_ordered:
        grid[0].set_ylim(0, 1.05 * profiles.highest)
    for axes in grid[len(profiles.parts) :]:
        axes.remove()
    figure.suptitle(profiles.title, fontsize=10, **_LITERAL)
    return figure


def rank_figure(rank: int, table: pd.DataFrame, components: pd.DataFrame, stable: float) -> Figure:
    """Draw the held-out deviance by rank, and below it each component's stability."""
    figure, above, below = _two_rows()
    excess = table["deviance"] - table["deviance"].min()
    above.errorbar(table["rank"], excess, table["error"], color=_BLUE, marker="o", markersize=3)
    above.set_yscale("symlog", linthresh=max(1.0, float(table["error"].median())))
    above.set(ylabel="held-out deviance\nabove the lowest", title=f"Rank {rank} was chosen")
    colours = np.where(components["stable"], _BLUE, _ORANGE)
    below.scatter(components["rank"], components["stability"], 12, colours, alpha=0.6)
    below.axhline(stable, color=_GREY, linewidth=0.8, linestyle=":")
    below.set(xlabel="rank", ylabel="stability of each\ncomponent", ylim=(-0.05, 1.05))
    for axes in above, below:
        axes.axvline(rank, color=_GREY, linewidth=0.8)
    return figure


def convergence_figure(history: pd.DataFrame) -> Figure:
    """Draw the objective by sweep, and below it the KKT violation."""
    if history.empty:
        raise ValueError("This model has no history of sweeps: it was imported or updated.")
    figure, above, below = _two_rows()
    excess = history["objective"] - history["objective"].min()
    above.plot(history["iteration"], excess, color=_BLUE)
    above.set_yscale("symlog", linthresh=min(0.01, 1e-4 * excess.max()) or 0.01)
    above.set(ylabel="objective above the lowest")
    below.semilogy(history["iteration"], history["kkt"].clip(lower=1e-16), color=_BLUE)
    below.set(xlabel="sweep", ylabel="KKT violation")
    return figure


def _chosen(model: ModelState, components: Any) -> list[int]:
    """The numbers of the components to draw, which were given by number or name."""
    if components is None:
        return list(range(min(model.weights.size, MOST_DRAWN)))
    given = components if pd.api.types.is_list_like(components) else [components]
    numbers = [find_component(model, component) for component in given]
    if not numbers:
        raise ValueError("components must name at least one, or be None for the first 12.")
    return numbers


def _title(model: ModelState, number: int, width: int) -> str:
    """A component's name, in lines of this width."""
    name = model.names[number] if model.names else None
    return textwrap.fill(shortened(name or f"Component {number}", _LONGEST_TITLE), width)


def _as_percent(share: float, _position: int) -> str:
    return f"{100 * share:.3g}%"


def _two_rows() -> tuple[Figure, Any, Any]:
    """A figure and its two axes, one above the other, which share an axis of integers."""
    figure = _Figure(figsize=(6.4, 5), layout="constrained")
    above, below = figure.subplots(2, sharex=True)
    below.xaxis.set_major_locator(ticker.MaxNLocator(integer=True))
    _simplify(above)
    _simplify(below)
    return figure, above, below


def _chart_grid(by_mode: Sequence[Sequence[Chart]], are_numbered: bool) -> tuple[Figure, Any]:
    """A figure with a column for each mode's charts, and its array of axes."""
    bar_charts = [chart for charts in by_mode for chart in charts if chart.kind == "bars"]
    n_bars = max((len(chart.texts) for chart in bar_charts), default=0)
    height = max(map(len, by_mode))
    inches = 3.8 * len(by_mode), height * (0.75 + 0.17 * max(n_bars, 5))
    figure = _Figure(figsize=inches, layout="constrained")
    grid = figure.subplots(height, len(by_mode), squeeze=False)
    for charts, column in zip(by_mode, grid.T, strict=True):
        for chart, axes in zip(charts, column, strict=False):
            _draw_chart(chart, axes, n_bars)
            title = f"{chart.title} {chart.column.component}" if are_numbered else chart.title
            if chart.note:
                title += f": {chart.note}"
            axes.set_title(title, fontsize=8, loc="left", **_LITERAL)
        for axes in column[len(charts) :]:
            axes.remove()
    return figure, grid


def _draw_chart(chart: Chart, axes: Any, n_bars: int) -> None:
    places = np.arange(len(chart.values))
    if chart.kind == "bars":
        texts = [shortened(text, _LONGEST_TICK) for text in chart.texts]
        axes.barh(places, chart.values, color=_BLUE)
        axes.set_yticks(places, texts, **_LITERAL)
        axes.set_ylim(n_bars - 0.4, -0.6)
    elif chart.kind == "cycle":
        axes.bar(_places_along(axes, chart.labels), chart.values, color=_BLUE)
    else:
        _draw_line(chart, axes)
    value_axis = axes.xaxis if chart.kind == "bars" else axes.yaxis
    value_axis.set_major_locator(ticker.MaxNLocator(3))
    if chart.column.are_shares:
        value_axis.set_major_formatter(_as_percent)
    _simplify(axes)


def _draw_line(chart: Chart, axes: Any) -> None:
    places = _places_along(axes, chart.labels)
    axes.plot(places, chart.values, color=_BLUE, linewidth=1)
    axes.fill_between(places, chart.values, color=_BLUE, alpha=0.2, linewidth=0)
    axes.set_ylim(bottom=0 if chart.values.min() >= 0 else None)


def _places_along(axes: Any, labels: pd.Index) -> Any:
    """Give the axes ticks for ordered labels, and return where those are to be drawn."""
    if isinstance(labels, pd.DatetimeIndex):
        return _date_axis(axes, labels)
    if is_cycle(labels):
        places, step = np.arange(len(labels)), 1 if len(labels) <= 12 else 3
        axes.set_xticks(places[::step], label_texts(labels)[::step], **_LITERAL)
        return places
    if labels.dtype.kind in "iu":  # A year is neither 2019.5 nor 19 beside an offset.
        axes.xaxis.set_major_locator(ticker.MaxNLocator(5, steps=[1, 2, 5, 10], integer=True))
        axes.xaxis.set_major_formatter("{x:.0f}")
    return labels.to_numpy()


def _date_axis(axes: Any, times: pd.Index) -> Any:
    """Give the axes ticks for dates, and return these times as they are to be drawn: local."""
    locator = dates.AutoDateLocator(minticks=3, maxticks=6)  # type: ignore[no-untyped-call]
    formatter = dates.ConciseDateFormatter(locator, show_offset=False)  # type: ignore[no-untyped-call]
    if start_years(times):
        locator.minticks = 1  # Or a few years would get ticks for months.
    axes.xaxis.set_major_locator(locator)
    axes.xaxis.set_major_formatter(formatter)
    return pd.DatetimeIndex(times).tz_localize(None).to_numpy()


def _largest_slices(model: ModelState, down: int, across: int) -> list[tuple[str, Floats]]:
    """The core's largest matrices along two modes, each with a title that says where it lies."""
    others = [mode for mode in range(len(model.shape)) if mode not in (down, across)]
    core = model.weights.transpose(*others, down, across)
    places = list(np.ndindex(core.shape[:-2]))
    norms = np.linalg.norm(core, axis=(-2, -1)).ravel()
    slices = []
    for number in sorted(np.argsort(-norms, kind="stable")[:MOST_DRAWN]):
        names = []
        for mode, position in zip(others, places[number], strict=True):
            label = position if model.factors[mode].size else model.labels[mode][position]
            names.append(shortened(f"{model.mode_names[mode]} {label}", 40))
        slices.append((", ".join(names), core[places[number]]))
    return slices


def _label_core_axis(axis: Any, model: ModelState, mode: int, label_rotation: int) -> None:
    """Number a mode's components along the axis or, if the mode is whole, name its labels."""
    size, labels = model.weights.shape[mode], model.labels[mode]
    axis.set_label_text(shortened(model.mode_names[mode]), fontsize=8, **_LITERAL)
    if model.factors[mode].size:
        places = np.arange(0, size, math.ceil(size / 10))
        axis.set_ticks(places, list(map(str, places)))
    else:
        places = np.arange(0, size, math.ceil(size / 16))
        texts = [shortened(text, 16) for text in label_texts(labels[places], labels)]
        axis.set_ticks(places, texts, rotation=label_rotation, **_LITERAL)


def _simplify(axes: Any) -> None:
    axes.spines[["top", "right"]].set_visible(False)
    axes.tick_params(labelsize=8)
