"""The names that users give to components."""

from __future__ import annotations

from collections.abc import Iterable, Mapping, Set
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from poissontf._state import ModelState
from sparse_io import did_you_mean, show


def with_names(state: ModelState, names: Any) -> ModelState:
    """See `ComponentModel.with_names`."""
    rank = state.weights.size
    if isinstance(names, Mapping | pd.Series):
        chosen = list(state.names or [None] * rank)
        for component, name in names.items():
            chosen[find_component(state, component)] = name
    elif isinstance(names, Iterable) and not isinstance(names, str | bytes | Set):
        chosen = list(names)
    else:
        raise ValueError(f'Give the names as a list, or as in {{0: "mail"}}; got {show(names)}.')
    if len(chosen) != rank:
        raise ValueError(
            f"The model has the rank {rank}, so it needs as many names, not {len(chosen)}. To name "
            'only some components, give a dict such as {0: "mail"}.'
        )
    for name in chosen:
        if name is not None and not (isinstance(name, str) and name.strip()):
            raise ValueError(f"A name must be text that is not blank, or None; got {show(name)}.")

    texts = tuple(None if name is None else str(name) for name in chosen)
    named = replace(state, names=texts if any(texts) else ())
    if not named.components.is_unique:
        twice = named.components[named.components.duplicated()][0]
        raise ValueError(f"Two components would be called {show(twice)}. Give each its own name.")
    return named


def find_component(state: ModelState, component: object) -> int:
    """Return the number of a component that is given by number or by name."""
    rank, names = state.weights.size, list(state.components) if state.names else []
    if isinstance(component, str) and component in names:
        return names.index(component)
    if (
        isinstance(component, int | np.integer)
        and type(component) is not bool
        and 0 <= component < rank
    ):
        return int(component)
    raise ValueError(
        f"There is no component {show(component)}.{did_you_mean(str(component), names)} The "
        f"components are numbers from 0 to {rank - 1}{', or their names' if names else ''}."
    )
