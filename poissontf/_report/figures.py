"""Matplotlib figures. They are made without pyplot, and so touch none of its state."""

from __future__ import annotations

import io
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from poissontf._optional import needed
from poissontf._report.cards import Card, Panel, spell
from poissontf._report.words import amount, percent, shortened

with needed("A plot", "Matplotlib", "plot"):
    from matplotlib import colors, dates, ticker
    from matplotlib.figure import Figure

_INK, _ALERT, _FAINT = "#2b6cb0", "#c05621", "#718096"
_LITERAL: dict[str, Any] = {"parse_math": False, "usetex": False}  # A label may hold "$".
_LONGEST_TICK = 28

Side = tuple[str, pd.Index | None]
"""A mode's name, and its labels if the core has a slice for each."""


class _Figure(Figure):
    def _repr_png_(self) -> bytes:
        """A notebook shows it, even if pyplot was never imported."""
        self.savefig(picture := io.BytesIO(), format="png")
        return picture.getvalue()


def component_figure(cards: Sequence[Card]) -> Figure:
    """A row for each component, and a column for each mode."""
    figure, grid = _grid_of(list(zip(*(card.panels for card in cards), strict=True)))
    for card, row in zip(cards, grid, strict=True):
        title = f"Component {card.number}\n{amount(card.weight)} ({percent(card.share)})"
        row[0].set_ylabel(title, fontsize=9, fontweight="bold")
    figure.align_ylabels()
    return figure


def groups_figure(modes: Sequence[Sequence[Panel]]) -> Figure:
    """A column for each mode of a Tucker model, and in it a row for each of its components."""
    return _grid_of(modes)[0]


def _grid_of(modes: Sequence[Sequence[Panel]]) -> tuple[Figure, Any]:
    """A figure with a column for each mode's panels, and its array of axes."""
    n_bars = max(len(p.texts) if p.kind == "bars" else 0 for panels in modes for p in panels)
    height = max(map(len, modes))
    size = 3.8 * len(modes), height * (0.75 + 0.17 * max(n_bars, 5))
    figure = _Figure(figsize=size, layout="constrained")
    grid = figure.subplots(height, len(modes), squeeze=False)
    for panels, column in zip(modes, grid.T, strict=True):
        for panel, axes in zip(panels, column, strict=False):
            _draw(panel, axes, n_bars)
        for axes in column[len(panels) :]:
            axes.remove()
    return figure, grid


def core_figure(
    slices: Sequence[tuple[str, Any]], rows: Side, columns: Side, quantity: str, are_counts: bool
) -> Figure:
    """A heat map of each titled matrix, all on one scale. Counts are coloured by their roots."""
    across = min(len(slices), 4)
    down, peak = -(-len(slices) // across), max(np.abs(m).max() for _, m in slices) or 1.0
    is_signed = any(matrix.min() < 0 for _, matrix in slices)
    norm = colors.PowerNorm(0.5 if are_counts else 1.0, -peak * is_signed, peak)
    figure = _Figure(figsize=(1.2 + 2.8 * across, 2.9 * down), layout="constrained")
    grid = figure.subplots(down, across, squeeze=False).ravel()
    for (title, matrix), axes in zip(slices, grid, strict=False):
        image = axes.imshow(matrix, "RdBu" if is_signed else "Blues", norm, aspect="auto")
        axes.set_title(title, fontsize=9, **_LITERAL)
        axes.tick_params(labelsize=8)
        sides = zip((axes.yaxis, axes.xaxis), (rows, columns), matrix.shape, strict=True)
        for axis, (name, labels), size in sides:
            axis.set_label_text(shortened(name), fontsize=8, **_LITERAL)
            places = np.arange(0, size, -(-size // (10 if labels is None else 16)))
            texts = map(str, places) if labels is None else spell(labels[places], labels)
            turn = 90 * (labels is not None and axis is axes.xaxis)
            axis.set_ticks(places, [shortened(t, 16) for t in texts], rotation=turn, **_LITERAL)
    for axes in grid[len(slices) :]:
        axes.remove()
    bar = figure.colorbar(image, ax=list(grid[: len(slices)]), label=quantity, shrink=0.8)
    if are_counts:
        bar.set_ticks([float(f"{each:.1g}") for each in peak * np.linspace(0, 0.8, 5) ** 2])
    return figure


def _draw(panel: Panel, axes: Any, n_bars: int) -> None:
    places, values_axis = np.arange(len(panel.values)), axes.yaxis
    if panel.kind == "bars":
        texts = [shortened(text, _LONGEST_TICK) for text in panel.texts]
        axes.barh(places, panel.values, color=_INK)
        axes.set_yticks(places, texts, **_LITERAL)
        axes.set_ylim(n_bars - 0.4, -0.6)
        values_axis = axes.xaxis
    elif panel.kind == "cycle":
        step = 3 if places.size > 12 else 1
        axes.bar(places, panel.values, color=_INK)
        axes.set_xticks(places[::step], panel.texts[::step], **_LITERAL)
    else:
        times = panel.labels
        if isinstance(times, pd.DatetimeIndex):
            times, locator = times.tz_localize(None), dates.AutoDateLocator(minticks=3, maxticks=6)  # type: ignore[no-untyped-call]
            axes.xaxis.set_major_locator(locator)
            axes.xaxis.set_major_formatter(dates.ConciseDateFormatter(locator, show_offset=False))  # type: ignore[no-untyped-call]
        axes.plot(times.to_numpy(), panel.values, color=_INK, linewidth=1)
        axes.fill_between(times.to_numpy(), panel.values, color=_INK, alpha=0.2, linewidth=0)
        axes.set_ylim(bottom=0 if panel.values.min() >= 0 else None)
    values_axis.set_major_locator(ticker.MaxNLocator(3))
    if panel.are_shares:
        values_axis.set_major_formatter(lambda share, _: f"{100 * share:.3g}%")
    axes.set_title(
        panel.mode + f": {panel.note}" * bool(panel.note), fontsize=8, loc="left", **_LITERAL
    )
    _tidy(axes)


def rank_figure(rank: int, table: pd.DataFrame, components: pd.DataFrame, stable: float) -> Figure:
    """The held-out deviance above each component's stability."""
    figure = _Figure(figsize=(6.4, 5), layout="constrained")
    above, below = figure.subplots(2, sharex=True)
    excess = table["deviance"] - table["deviance"].min()
    above.errorbar(table["rank"], excess, table["error"], color=_INK, marker="o", markersize=3)
    above.set_yscale("symlog", linthresh=max(1.0, float(table["error"].median())))
    above.set(ylabel="held-out deviance\nabove the lowest", title=f"Rank {rank} was chosen")
    colours = np.where(components["stable"], _INK, _ALERT)
    below.scatter(components["rank"], components["stability"], 12, colours, alpha=0.6)
    below.axhline(stable, color=_FAINT, linewidth=0.8, linestyle=":")
    below.set(xlabel="rank", ylabel="stability of each\ncomponent", ylim=(-0.05, 1.05))
    below.xaxis.set_major_locator(ticker.MaxNLocator(integer=True))
    for axes in above, below:
        axes.axvline(rank, color=_FAINT, linewidth=0.8)
        _tidy(axes)
    return figure


def convergence_figure(history: pd.DataFrame) -> Figure:
    """The objective above the violation."""
    if history.empty:
        raise ValueError("This model has no history of sweeps: it was imported or updated.")
    figure = _Figure(figsize=(6.4, 5), layout="constrained")
    above, below = figure.subplots(2, sharex=True)
    excess = history["objective"] - history["objective"].min()
    above.plot(history["iteration"], excess, color=_INK)
    above.set_yscale("symlog", linthresh=min(0.01, 1e-4 * excess.max()) or 0.01)
    above.set(ylabel="objective above the lowest")
    below.semilogy(history["iteration"], history["kkt"].clip(lower=1e-16), color=_INK)
    below.set(xlabel="sweep", ylabel="KKT violation")
    below.xaxis.set_major_locator(ticker.MaxNLocator(integer=True))
    for axes in above, below:
        _tidy(axes)
    return figure


def _tidy(axes: Any) -> None:
    axes.spines[["top", "right"]].set_visible(False)
    axes.tick_params(labelsize=8)
