"""Each mode's final labels, and the place among them of each label that the rows held."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from sparse_io._arrays import Floats, Ints
from sparse_io._errors import InvalidDataError, plural, show, warn
from sparse_io._labels import (
    merge_invisible_differences,
    restore_type,
    similar_labels,
    sort_order,
    union_labels,
    with_missing,
)
from sparse_io._modes import grouping
from sparse_io._schema import ModeSpec
from sparse_io._times import timebins, zones


@dataclass(frozen=True)
class Axis:
    """What the options and the rows said about one mode."""

    spec: ModeSpec
    zone: str | None
    is_text: bool
    keeps_order: bool
    has_missing: bool
    min_count: float
    max_bins: int


class Labelling(NamedTuple):
    """`moves[mode]` has each counted coordinate's place among the labels; -1 if it is dropped."""

    labels: list[pd.Index[Any]]
    moves: list[Ints]
    dropped: list[str]

    def report(self, kept: float, lost: float, is_empty: bool) -> None:
        """Warn of what `min_count` dropped, given the events that were kept and lost."""
        if is_empty:
            raise InvalidDataError("Every event has a label that falls below min_count. Lower it.")
        warn(
            f"Dropped {', '.join(self.dropped)} for falling below min_count, and with them "
            f"{lost:,.12g} of {kept + lost:,.12g} events."
        )


def label_modes(
    seen: Sequence[pd.Index[Any]],
    axes: Sequence[Axis],
    shared: list[list[int]],
    totals_of: Callable[[dict[int, Ints], int], Floats],
) -> Labelling:
    """Sort the labels that were `seen` in each mode, fill in time bins, and drop rare labels.

    Each group of modes in `shared` gets one set. `totals_of` is `label_totals` for the cells.
    """
    alone = [[mode] for mode in range(len(axes)) if not any(mode in group for group in shared)]
    labels = list(seen)
    moves: dict[int, Ints] = {}
    dropped = []
    for group in shared + alone:
        found, places = union_labels([seen[mode] for mode in group])
        found, merged = merge_invisible_differences(found)
        final, order = _final_labels(found, [axes[mode] for mode in group])
        # Coordinate 0 stands for the missing label, which comes last.
        group_moves = {
            mode: np.append(len(final) - 1, order[merged[place]])
            for mode, place in zip(group, places, strict=True)
        }
        min_count = max(axes[mode].min_count for mode in group)
        if min_count:
            is_kept = totals_of(group_moves, len(final)) >= min_count
            names = " and ".join(repr(axes[mode].spec.name) for mode in group)
            if not is_kept.any():
                raise InvalidDataError(
                    f"No label of {names} reaches min_count={min_count:g}. Lower it."
                )
            if not is_kept.all():
                dropped.append(f"{(~is_kept).sum():,} of {plural(len(final), 'label')} of {names}")
                new_places = np.where(is_kept, np.cumsum(is_kept) - 1, -1)
                group_moves = {mode: new_places[move] for mode, move in group_moves.items()}
                final = final[is_kept]
        moves |= group_moves
        for mode in group:
            labels[mode] = final
    return Labelling(labels, [moves[mode] for mode in range(len(axes))], dropped)


def move_cells(coords: Ints, totals: Floats, moves: Sequence[Ints]) -> tuple[Ints, Floats, float]:
    """The cells at their final coordinates, and the total of those that are dropped."""
    final = np.empty_like(coords)
    for mode, move in enumerate(moves):
        final[:, mode] = move[coords[:, mode]]
    if final.min(initial=0) >= 0:
        return final, totals, 0.0
    stays = (final >= 0).all(axis=1)
    return final[stays], totals[stays], float(totals[~stays].sum())


def label_totals(coords: Ints, totals: Floats, moves: Mapping[int, Ints], size: int) -> Floats:
    """The events in which each label appears, in one of the shared modes or in several."""
    columns = np.column_stack([move[coords[:, mode]] for mode, move in moves.items()])
    found = np.zeros(size)
    for k, column in enumerate(columns.T):
        is_new = (columns[:, :k] != column[:, None]).all(axis=1)
        found += np.bincount(column, totals * is_new, minlength=size)
    return found


def _final_labels(found: pd.Index[Any], axes: Sequence[Axis]) -> tuple[pd.Index[Any], Ints]:
    """The labels of a group of modes, and the position of each found label among them."""
    spec, zone = axes[0].spec, axes[0].zone
    if spec.cycle:
        return timebins.cycle_labels(spec.cycle), found.to_numpy()
    if spec.grain:
        if any(axis.zone != zone for axis in axes):
            raise InvalidDataError('Shared time modes need one time zone. Name it, as in tz="UTC".')
        keys = found.to_numpy()
        starts = timebins.all_bins(keys.min(), keys.max(), spec, zone, axes[0].max_bins)
        return zones.to_index(starts, zone), np.searchsorted(starts, keys, side="right") - 1

    if spec.bins:
        labels, order = grouping.in_order(found, spec)
    else:
        labels = restore_type(found) if axes[0].is_text else found
        keeps_order = all(axis.keeps_order for axis in axes)
        order = np.arange(len(labels)) if keeps_order else sort_order(labels)
    labels = labels[order]
    alike = similar_labels(labels)
    if alike.size:
        warn(
            f"Mode {spec.name!r} has {len(alike):,} labels that differ from another only in case, "
            f"the form of a character or a final '.' or '.0', such as {show(alike[0])} and "
            f"{show(alike[1])}. They were kept apart; to merge them, spell them alike."
        )
    if any(axis.has_missing for axis in axes):
        labels = with_missing(labels)
    return labels, np.argsort(order)
