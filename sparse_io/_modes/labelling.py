"""From tallied cells to a tensor: each mode's final labels, and the cells' places among them."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from sparse_io._arrays import Floats, Ints
from sparse_io._errors import InvalidDataError, plural, show, warn
from sparse_io._labels import (
    look_alikes,
    merge_invisible_differences,
    restore_type,
    sort_order,
    unite,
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
    """`moves[mode]` has each tallied coordinate's place among the labels; -1 if it is dropped."""

    labels: list[pd.Index[Any]]
    moves: list[Ints]
    dropped: list[str]

    def report(self, kept: float, lost: float, is_empty: bool) -> None:
        """Say what `min_count` has cost, given the events that stay and go."""
        if is_empty:
            raise InvalidDataError("Every event has a label that falls below min_count. Lower it.")
        warn(
            f"Dropped {', '.join(self.dropped)} for falling below min_count, and with them "
            f"{lost:,.12g} of {kept + lost:,.12g} events."
        )


def label_modes(
    tallied: Sequence[pd.Index[Any]],
    axes: Sequence[Axis],
    shared: list[list[int]],
    totals_of: Callable[[dict[int, Ints], int], Floats],
) -> Labelling:
    """`totals_of` is `label_totals` for the tally's cells."""
    alone = [[mode] for mode in range(len(axes)) if not any(mode in group for group in shared)]
    labels, moves, dropped = list(tallied), dict[int, Ints](), []
    for group in shared + alone:
        found, places = unite([tallied[mode] for mode in group])
        found, merged = merge_invisible_differences(found)
        final, order = _final_labels(found, [axes[mode] for mode in group])
        pairs = zip(group, places, strict=True)
        own = {mode: np.append(len(final) - 1, order[merged[place]]) for mode, place in pairs}
        if least := max(axes[mode].min_count for mode in group):
            is_kept = totals_of(own, len(final)) >= least
            names = " and ".join(repr(axes[mode].spec.name) for mode in group)
            if not is_kept.any():
                raise InvalidDataError(
                    f"No label of {names} reaches min_count={least:g}. Lower it."
                )
            if not is_kept.all():
                dropped.append(f"{(~is_kept).sum():,} of {plural(len(final), 'label')} of {names}")
                kept = np.where(is_kept, np.cumsum(is_kept) - 1, -1)
                own, final = {mode: kept[move] for mode, move in own.items()}, final[is_kept]
        moves |= own
        for mode in group:
            labels[mode] = final
    return Labelling(labels, [moves[mode] for mode in range(len(axes))], dropped)


def moved(coords: Ints, totals: Floats, moves: Sequence[Ints]) -> tuple[Ints, Floats, float]:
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
    if (alike := look_alikes(labels)).size:
        warn(
            f"Mode {spec.name!r} has {len(alike):,} labels that differ from another only in case, "
            f"the form of a character or a final '.' or '.0', such as {show(alike[0])} and "
            f"{show(alike[1])}. They were kept apart; to merge them, spell them alike."
        )
    if any(axis.has_missing for axis in axes):
        labels = with_missing(labels)
    return labels, np.argsort(order)
