"""Finding one model's modes and labels among another's, or a tensor's."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from sparse_io import did_you_mean, is_unlabelled, matching_columns, positions


def find_mode(names: Sequence[str], mode: object, option: str | None = None) -> int:
    """Return the position of a mode that is given by name or number, perhaps in an option."""
    if isinstance(mode, str) and len(found := matching_columns(names, mode)) == 1:
        return found[0]
    if isinstance(mode, int | np.integer) and type(mode) is not bool and 0 <= mode < len(names):
        return int(mode)
    problem = (
        f"{option} names {mode!r}, which is no mode" if option else f"There is no mode {mode!r}"
    )
    raise ValueError(
        f"{problem}.{did_you_mean(str(mode), names)} Give one of {list(names)}, or a number from 0 "
        f"to {len(names) - 1}."
    )


def align_modes(names: Sequence[str], wanted: Sequence[str]) -> list[int]:
    """Return where each wanted mode is in `names`: by name, or by position if names differ."""
    if set(names) == set(wanted):
        return [names.index(name) for name in wanted]
    if len(names) != len(wanted) or any(
        name in names and name != names[mode] for mode, name in enumerate(wanted)
    ):
        raise ValueError(
            f"The modes {list(names)} cannot be matched with the modes {list(wanted)}. "
            "Use the same modes for both."
        )
    return list(range(len(names)))


def align_labels(labels: pd.Index, wanted: pd.Index) -> NDArray[np.int64]:
    """Return each wanted label's position in `labels`, or -1.

    A mode without labels goes by position with any mode of its size.
    """
    unlabelled = is_unlabelled(labels) or is_unlabelled(wanted)
    if len(labels) == len(wanted) and (unlabelled or labels.equals(wanted)):
        return np.arange(len(labels))
    return positions(wanted, labels)
