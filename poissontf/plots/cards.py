"""What a picture of one component shows of each mode, whatever it is drawn with."""

from __future__ import annotations

import re
from collections.abc import Sequence
from typing import Literal, NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from poissontf.plots.words import percent, shortened
from sparse_io.schema import CYCLES
from sparse_io.table import is_unlabelled

Floats = NDArray[np.float64]

_MOST_POINTS, _NEGLIGIBLE = 400, 5e-4
_ORDERED = re.compile(r"(year|month|week|day|hour|age|latitude|longitude)s?", re.I)


class Panel(NamedTuple):
    """Leading labels as "bars", or all labels in order as a "line" or a "cycle".

    A long line has a point for each run of labels, at its first and with its largest share, so
    that no peak is lost.
    """

    mode: str
    kind: Literal["bars", "line", "cycle"]
    labels: pd.Index
    texts: list[str]
    shares: Floats
    note: str


class Card(NamedTuple):
    """A component, with its weight and its share of all weights."""

    number: int
    weight: float
    share: float
    panels: list[Panel]


def card(
    number: int, weights: Floats, factors: Sequence[Floats], labels: Sequence[pd.Index], top: int
) -> Card:
    """Each index of labels is named after its mode."""
    panels = [_panel(index, f[:, number], top) for index, f in zip(labels, factors, strict=True)]
    return Card(number, float(weights[number]), float(weights[number] / weights.sum()), panels)


def spell(labels: pd.Index, among: pd.Index | None = None) -> list[str]:
    """Labels as short, printable text. Times lose their clock if all `among` are midnights."""
    if isinstance(labels, pd.DatetimeIndex):
        are_days = getattr(labels if among is None else among, "is_normalized", False)
        are_minutes = not labels.second.to_numpy(na_value=0).any()
        pattern = "%Y-%m-%d" if are_days else "%Y-%m-%d %H:%M" + ":%S" * (not are_minutes)
        return list(labels.strftime(pattern).fillna("(missing)"))
    pairs = zip(labels, labels.isna(), strict=True)
    return ["(missing)" if is_missing else shortened(label) for label, is_missing in pairs]


def _panel(index: pd.Index, shares: Floats, top: int) -> Panel:
    name, peak = str(index.name), int(shares.argmax())
    is_cycle = name.rpartition(":")[2] in CYCLES and len(index) <= 24
    is_ordered = index.dtype.kind == "M" or (index.dtype.kind in "iuf" and _ORDERED.fullmatch(name))
    if is_cycle or (is_ordered and len(index) > 3 and index.is_monotonic_increasing):
        starts = np.arange(0, len(index), -(-len(index) // _MOST_POINTS))
        note = f"peak at {spell(index[[peak]], index)[0]} ({percent(shares[peak])})"
        labels, heights = index[starts], np.maximum.reduceat(shares, starts)
        texts = spell(index if is_cycle else index[[0, -1]], index)
        return Panel(shortened(name), "cycle" if is_cycle else "line", labels, texts, heights, note)
    used = np.flatnonzero(shares >= _NEGLIGIBLE * shares[peak])
    rows = used[np.argsort(-shares[used], kind="stable")[:top]]
    note, rest = "", max(0.0, 1 - float(shares[rows].sum()))
    if (n_more := np.count_nonzero(shares) - rows.size) and rest >= _NEGLIGIBLE:
        note = f"{n_more:,} more{' positions' * is_unlabelled(index)} hold {percent(rest)}"
    return Panel(
        shortened(name), "bars", index[rows], spell(index[rows], index), shares[rows], note
    )
