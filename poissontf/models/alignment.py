"""Finding one model's modes and labels among another's, or a tensor's."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from sparse_io.lookup import positions
from sparse_io.table import is_unlabelled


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
