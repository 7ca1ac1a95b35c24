"""What a picture of one component shows of each mode, whatever it is drawn with."""

from __future__ import annotations

import re
from collections.abc import Sequence
from typing import Literal, NamedTuple

import numpy as np
import pandas as pd

from poissontf._arrays import Floats
from poissontf._report.words import NEGLIGIBLE, loading, percent, shortened
from sparse_io import CYCLES, is_unlabelled

_MOST_POINTS = 400
_ORDERED = re.compile(r"(year|month|week|day|hour|age|latitude|longitude)s?", re.I)


class Panel(NamedTuple):
    """Leading labels as "bars", or all labels in order as a "line" or a "cycle".

    A long line has a point for each run of labels, at its first and with its largest value, so
    that no peak is lost. The values are shares, or else loadings of either sign.
    """

    mode: str
    kind: Literal["bars", "line", "cycle"]
    labels: pd.Index
    texts: list[str]
    values: Floats
    note: str
    are_shares: bool

    def spelled(self, value: float) -> str:
        return percent(value) if self.are_shares else loading(value)


class Card(NamedTuple):
    """A component, with its weight and its share of all weights."""

    number: int
    weight: float
    share: float
    panels: list[Panel]


def card(
    number: int,
    weights: Floats,
    factors: Sequence[Floats],
    labels: Sequence[pd.Index],
    top: int,
    are_shares: bool = True,
) -> Card:
    """Each index of labels is named after its mode."""
    panels = [
        panel(index, f[:, number], top, are_shares)
        for index, f in zip(labels, factors, strict=True)
    ]
    return Card(
        number,
        float(weights[number]),
        float(abs(weights[number]) / (np.abs(weights).sum() or 1.0)),
        panels,
    )


def spell(labels: pd.Index, among: pd.Index | None = None) -> list[str]:
    """Labels as short, printable text. Times lose their clock if all `among` are midnights."""
    if isinstance(labels, pd.DatetimeIndex):
        are_days = getattr(labels if among is None else among, "is_normalized", False)
        are_minutes = not labels.second.to_numpy(na_value=0).any()
        pattern = "%Y-%m-%d" if are_days else "%Y-%m-%d %H:%M" + ":%S" * (not are_minutes)
        return list(labels.strftime(pattern).fillna("(missing)"))
    pairs = zip(labels, labels.isna(), strict=True)
    return ["(missing)" if is_missing else shortened(label) for label, is_missing in pairs]


def _is_scale(index: pd.Index) -> bool:
    """Integers in uneven steps are rather names."""
    return index.dtype.kind == "f" or (index.dtype.kind in "iu" and not np.diff(index, 2).any())


def panel(index: pd.Index, values: Floats, top: int, are_shares: bool) -> Panel:
    """One column of a factor."""
    values = np.abs(values) if np.iscomplexobj(values) else values
    name, sizes = str(index.name), np.abs(values)
    peak, shares = int(sizes.argmax()), sizes if are_shares else sizes**2
    is_cycle = name.rpartition(":")[2] in CYCLES and len(index) <= 24
    # The positions of measurements, such as wavelengths, are usually in a meaningful order.
    is_axis = not are_shares and len(index) > top and _is_scale(index)
    is_ordered = index.dtype.kind == "M" or (index.dtype.kind in "iuf" and _ORDERED.fullmatch(name))
    if is_cycle or ((is_ordered or is_axis) and len(index) > 3 and index.is_monotonic_increasing):
        starts = np.arange(0, len(index), -(-len(index) // _MOST_POINTS))
        height = (percent if are_shares else loading)(values[peak])
        note = f"peak at {spell(index[[peak]], index)[0]} ({height})"
        highs, lows = np.maximum.reduceat(values, starts), np.minimum.reduceat(values, starts)
        drawn = index[starts], spell(index if is_cycle else index[[0, -1]], index)
        heights = np.where(highs >= -lows, highs, lows)
        return Panel(
            shortened(name), "cycle" if is_cycle else "line", *drawn, heights, note, are_shares
        )
    used = np.flatnonzero(sizes >= NEGLIGIBLE * sizes[peak])
    rows = used[np.argsort(-sizes[used], kind="stable")[:top]]
    note, rest = "", max(0.0, 1 - float(shares[rows].sum()))
    if (n_more := np.count_nonzero(shares) - rows.size) and rest >= NEGLIGIBLE:
        note = f"{n_more:,} more{' positions' * is_unlabelled(index)} hold {percent(rest)}"
    drawn = index[rows], spell(index[rows], index)
    return Panel(shortened(name), "bars", *drawn, values[rows], note, are_shares)
