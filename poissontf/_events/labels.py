"""Placing the labels of new events among a model's, to which unseen ones are appended."""

from __future__ import annotations

import numpy as np
import pandas as pd

from poissontf._arrays import Flags, Ints
from sparse_io import (
    InvalidDataError,
    as_text,
    find_positions,
    is_missing,
    is_text,
    is_unlabelled,
    make_index,
    object_index,
    restore_type,
)

_LONGEST_GAP = 1 << 20  # A number further beyond the last position is a name, not a position.


def place_labels(
    known: pd.Index, given: pd.Index, is_used: Flags, are_events: bool
) -> tuple[pd.Index, Ints]:
    """Return the known labels with the new ones that are used, and each given label's position.

    The labels of events are matched by value. A tensor's mode is matched by position if it, or the
    model's, has no labels.
    """
    if not are_events and is_unlabelled(known) != is_unlabelled(given):
        if len(known) == len(given) and (is_unlabelled(given) or given.dtype.kind not in "iu"):
            return known, np.arange(len(known))
        if is_unlabelled(given):
            raise InvalidDataError(
                f"The tensor has no labels for mode {known.name!r}, so it goes by position, but it "
                f"has {len(given):,} there and the model {len(known):,}. Give it labels."
            )
    if is_unlabelled(known) and given.dtype.kind in "iu" and is_used.any() and not given.hasnans:
        highest = int(given[is_used].to_numpy().max())
        if len(known) <= highest < len(known) + _LONGEST_GAP:
            known = pd.RangeIndex(highest + 1, name=known.name)
    rows = known.get_indexer(given) if known.dtype == given.dtype else None
    if rows is None or (rows < 0).any():  # The slower search also finds 7 for "7".
        rows = find_positions(given, known).copy()
    is_new = (rows < 0) & is_used
    if not is_new.any():
        return known, rows
    rows[is_new] = len(known) + np.arange(is_new.sum())
    extended = _appended(known, given[is_new])
    if not extended.is_unique:
        raise InvalidDataError(
            f"The new labels of {known.name!r} are of another type than the model's, yet equal to "
            "some. Give them its type."
        )
    return extended, rows


def _appended(known: pd.Index, new: pd.Index) -> pd.Index:
    """Append labels, which take the type of the known ones where they can."""
    if isinstance(known, pd.CategoricalIndex):
        known = make_index(known.tolist())
    if is_text(known.dropna()):
        return known.append(as_text(new).where(~is_missing(new)))
    if is_text(new):
        kinds = {"i", known.dtype.kind} if known.dtype == object else {known.dtype.kind}
        typed = (restore_type(new[k : k + 1]) for k in range(len(new)))
        labels = [
            one.item() if one.dtype.kind in kinds else text
            for one, text in zip(typed, new, strict=True)
        ]
        new = object_index(labels).infer_objects()
    if new.dtype != known.dtype:
        known, new = known.astype(object), new.astype(object)  # Floats would round long numbers.
    return known.append(new)
