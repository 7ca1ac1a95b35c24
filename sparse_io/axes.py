"""From tallied cells to a tensor: each mode's final labels, and the cells' places among them."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from sparse_io import grouping, timebins, zones
from sparse_io.cells import Ints
from sparse_io.errors import InvalidDataError, plural, show, warn
from sparse_io.labels import look_alikes, restore_type, sort_order, unite, with_missing
from sparse_io.schema import ModeSpec
from sparse_io.tally import Cells
from sparse_io.tensor import SparseTensor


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


def assemble(cells: Cells, axes: Sequence[Axis], shared: list[list[int]]) -> SparseTensor:
    """Label the modes, one label set for each group in `shared`, and drop rare labels."""
    alone = [[mode] for mode in range(len(axes)) if not any(mode in group for group in shared)]
    coords = np.empty_like(cells.coords)
    labels: dict[int, pd.Index[Any]] = {}
    dropped = []
    for group in shared + alone:
        found, places = unite([cells.labels[mode] for mode in group])
        final, moves = _final_labels(found, [axes[mode] for mode in group])
        for mode, place in zip(group, places, strict=True):
            coords[:, mode] = np.append(len(final) - 1, moves[place])[cells.coords[:, mode]]
        if least := max(axes[mode].min_count for mode in group):
            is_kept = _label_totals(coords[:, group], cells, len(final)) >= least
            names = " and ".join(repr(axes[mode].spec.name) for mode in group)
            if not is_kept.any():
                raise InvalidDataError(
                    f"No label of {names} reaches min_count={least:g}. Lower it."
                )
            if not is_kept.all():
                dropped.append(f"{(~is_kept).sum():,} of {plural(len(final), 'label')} of {names}")
                coords[:, group] = np.where(is_kept, np.cumsum(is_kept) - 1, -1)[coords[:, group]]
                final = final[is_kept]
        labels.update(dict.fromkeys(group, final))

    totals = cells.totals
    if dropped:
        stays = (coords >= 0).all(axis=1)
        if not stays.any():
            raise InvalidDataError("Every event has a label that falls below min_count. Lower it.")
        warn(
            f"Dropped {', '.join(dropped)} for falling below min_count, and with them "
            f"{totals[~stays].sum():,.12g} of {totals.sum():,.12g} events."
        )
        coords, totals = coords[stays], totals[stays]
    ordered = [labels[mode] for mode in range(len(axes))]
    mode_names = [axis.spec.name for axis in axes]
    return SparseTensor(coords, totals, map(len, ordered), ordered, mode_names)


def _label_totals(coords: Ints, cells: Cells, size: int) -> Any:
    """The events in which each label appears, in one of the shared modes or in several."""
    totals = np.zeros(size)
    for mode, column in enumerate(coords.T):
        is_new = (coords[:, :mode] != column[:, None]).all(axis=1)
        totals += np.bincount(column, cells.totals * is_new, minlength=size)
    return totals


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
            f"Unicode form, spacing or a final '.' or '.0', such as {show(alike[0])} and "
            f"{show(alike[1])}. They were kept apart; to merge them, spell them alike."
        )
    if any(axis.has_missing for axis in axes):
        labels = with_missing(labels)
    return labels, np.argsort(order)
