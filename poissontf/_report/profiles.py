"""A table from `profile`, as the series that a plot draws."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any, NamedTuple

import pandas as pd

from poissontf._components import PROFILE_COLUMNS
from poissontf._report.charts import is_cycle, is_ordered
from poissontf._report.words import shortened
from poissontf._state import ModelState


class Profiles(NamedTuple):
    """The labels to draw and, by a component's number, its row for each of them."""

    title: str
    labels: pd.Index
    is_ordered: bool
    parts: dict[int, pd.DataFrame]

    @property
    def highest(self) -> float:
        """The highest end of an interval."""
        return max(float(part["high"].fillna(0).max()) for part in self.parts.values()) or 1.0


def profiles_of(model: ModelState, table: Any, numbers: Sequence[int], n_labels: int) -> Profiles:
    """Keep all the labels of an ordered column, or else the `n_labels` with most events."""
    is_profile = isinstance(table, pd.DataFrame) and set(PROFILE_COLUMNS) <= set(table.columns[1:])
    if not is_profile or table.empty or table.duplicated([table.columns[0], "component"]).any():
        raise ValueError("profile must be a table from this model's profile(events, by=...).")
    by = table.columns[0]
    # A table from before the components were named has their numbers.
    by_number = table["component"].dtype.kind in "iu"
    keys = range(model.weights.size) if by_number else model.components
    parts = {k: table[table["component"] == keys[k]].set_index(by) for k in numbers}
    parts = {k: part for k, part in parts.items() if not part.empty}
    if not parts:
        raise ValueError("The profile has none of the components to draw. Give components=...")

    events = table.groupby(by, sort=False, dropna=False, observed=True)["events"].sum()
    labels = events.index.dropna()
    if labels.dtype.kind in "Miuf":
        labels = labels.sort_values()
    in_order = is_cycle(labels) or is_ordered(labels, may_be_scale=True)
    title = f"Share of the events by {shortened(by)}"
    if not in_order:
        labels = events.nlargest(n_labels).index
        if len(labels) < len(events):
            title += f": the {len(labels):,} of {len(events):,} with most events"
    return Profiles(title, labels, in_order, {k: part.reindex(labels) for k, part in parts.items()})
