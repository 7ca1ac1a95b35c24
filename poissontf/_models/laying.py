"""New events' labels among a model's, to which the unseen ones are appended."""

from __future__ import annotations

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from poissontf._arrays import Ints
from sparse_io import (
    InvalidDataError,
    as_text,
    is_missing,
    is_text,
    is_unlabelled,
    make_index,
    object_index,
    positions,
    restore_type,
)

_LONGEST_GAP = 1 << 20  # A higher number is a name, and not a position.


def lay(
    known: pd.Index, given: pd.Index, is_used: NDArray[np.bool_], are_events: bool
) -> tuple[pd.Index, Ints]:
    """The labels with the new ones that are used, and each given label's position.

    The labels of events always count by their values. A mode of a tensor goes by position if it or
    the model's has none.
    """
    if not are_events and is_unlabelled(known) != is_unlabelled(given):
        if len(known) == len(given) and (is_unlabelled(given) or given.dtype.kind not in "iu"):
            return known, np.arange(len(known))
        if is_unlabelled(given):
            raise InvalidDataError(
                f"The tensor has no labels for mode {known.name!r}, so it goes by position, but it "
                f"has {len(given):,} there and the model {len(known):,}. Give it labels."
            )
    if is_unlabelled(known) and given.dtype.kind in "iu" and is_used.any():
        highest = int(given[is_used].to_numpy().max()) if not given.hasnans else -1
        if len(known) <= highest < len(known) + _LONGEST_GAP:
            known = pd.RangeIndex(highest + 1, name=known.name)
    places = known.get_indexer(given) if known.dtype == given.dtype else np.array([-1])
    if (places < 0).any():
        places = positions(given, known).copy()
    if (is_new := (places < 0) & is_used).any():
        places[is_new] = len(known) + np.arange(is_new.sum())
        name, known = known.name, _appended(known, given[is_new])
        if not known.is_unique:
            raise InvalidDataError(
                f"The new labels of {name!r} are of another type than the model's, yet equal to "
                "some. Give them its type."
            )
    return known, places


def _appended(known: pd.Index, new: pd.Index) -> pd.Index:
    """New labels take the type of the known ones, where they can."""
    if isinstance(known, pd.CategoricalIndex):
        known = make_index(known.tolist())
    if is_text(known.dropna()):
        return known.append(as_text(new).where(~is_missing(new)))
    if is_text(new):
        typed = (restore_type(new[k : k + 1]) for k in range(len(new)))
        kinds = {"i", known.dtype.kind} if known.dtype == object else {known.dtype.kind}
        pairs = zip(typed, new, strict=True)
        new = object_index([t.item() if t.dtype.kind in kinds else text for t, text in pairs])
        new = new.infer_objects()
    if new.dtype != known.dtype:
        known, new = known.astype(object), new.astype(object)  # Floats would round long numbers.
    return known.append(new)
