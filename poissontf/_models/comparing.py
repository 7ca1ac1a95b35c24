"""How alike two models are."""

from __future__ import annotations

from typing import Any, Literal, overload

import numpy as np
import pandas as pd

from poissontf import _selection
from poissontf._arrays import Floats
from poissontf._checks import check_flag
from poissontf._data import align_labels, align_modes
from poissontf._exchange import cp_arrays
from poissontf._models.base import ComponentModel, state_of
from sparse_io import grain_width


@overload
def match_score(a: Any, b: Any, *, pairing: Literal[False] = False) -> float: ...
@overload
def match_score(a: Any, b: Any, *, pairing: Literal[True]) -> pd.DataFrame: ...
def match_score(a: Any, b: Any, *, pairing: bool = False) -> float | pd.DataFrame:
    """Score two CP models from 0 (nothing in common) to 1 (the same components).

    The score is the mean, over optimally paired components, of the absolute product of their
    columns' cosines. Weights, scale, signs and the order of components do not matter. If the
    ranks differ, the mean is over the lower rank's components.

    Parameters
    ----------
    a, b
        Models, pyttb ktensors or `(weights, factors)` pairs. Two models are matched by mode name
        and label, and a label that one lacks counts as 0 there. Anything else goes by position.
    pairing
        Return the pairs instead, as a table: the component of `a`, that of `b`, and their `score`.
    """
    if isinstance(a, ComponentModel) and isinstance(b, ComponentModel):
        first, second = _on_shared_labels(a, b)
    else:
        first, second = cp_arrays(a, "a", True)[1], cp_arrays(b, "b", True)[1]
        shapes = [tuple(map(len, factors)) for factors in (first, second)]
        if shapes[0] != shapes[1]:
            raise ValueError(
                f"The models have the shapes {shapes[0]} and {shapes[1]}. Without labels on both "
                "they are compared by position, so the shapes must be equal."
            )
    pairs = _selection.pair_components(first, second)
    if not check_flag("pairing", pairing):
        return float(pairs.scores.mean())
    return pd.DataFrame(
        {"a": _as_shown(a, pairs.first), "b": _as_shown(b, pairs.second), "score": pairs.scores}
    )


def _as_shown(model: Any, numbers: Any) -> Any:
    return state_of(model).components[numbers] if isinstance(model, ComponentModel) else numbers


def _on_shared_labels(a: ComponentModel, b: ComponentModel) -> tuple[list[Floats], list[Floats]]:
    """Return both models' factors with a row for each label of either."""
    first, second = [], []
    for mode, other in enumerate(align_modes(b.mode_names, a.mode_names)):
        _check_same_bins(a, mode, b, other)
        ours, theirs = a.factors[mode], b.factors[other]
        rows = align_labels(a.labels[mode], b.labels[other])
        new = rows < 0
        if new.all():
            raise ValueError(
                f"The models have no label of mode {a.mode_names[mode]!r} in common. To compare "
                "them by position, pass tuple(a) and tuple(b)."
            )
        n_new = int(new.sum())
        rows[new] = len(ours) + np.arange(n_new)
        moved = np.zeros((len(ours) + n_new, b.rank), theirs.dtype)
        np.add.at(moved, rows, theirs)  # "7" and "07" may both be the other model's 7.
        first.append(np.pad(ours, ((0, n_new), (0, 0))))
        second.append(moved)
    return first, second


def _check_same_bins(a: ComponentModel, mode: int, b: ComponentModel, other: int) -> None:
    """Refuse other grains: a week and its Monday have one label, but are not one bin."""
    ours, theirs = state_of(a).training.schema, state_of(b).training.schema
    if ours is None or theirs is None:
        return
    first, second = (spec.grain or spec.bins for spec in (ours.modes[mode], theirs.modes[other]))
    if first and second and (grain_width(first) or first) != (grain_width(second) or second):
        raise ValueError(
            f"The models bin mode {a.mode_names[mode]!r} differently, by {first} and by {second}. "
            "Fit both with one grain."
        )
