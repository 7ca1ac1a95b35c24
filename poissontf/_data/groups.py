"""Events that come together, such as the authors and words of one paper."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any, NamedTuple, Self

import numpy as np
import pandas as pd

from poissontf._arrays import Floats, Ints
from poissontf._data.cell_sets import find_rows
from poissontf._data.modes import find_mode
from sparse_io import InvalidDataError, ModeSpec, SparseTensor, matching_columns, show


class Groups(NamedTuple):
    """Each group's count in each of its cells, as entries. Groups are numbered from 0.

    `cells` are positions among the nonzeros of the tensor that sums the groups.
    """

    cells: Ints
    members: Ints
    values: Floats

    @classmethod
    def within(cls, nonzeros: Ints, coords: Ints, members: Ints, values: Floats) -> Self:
        """Take the entries whose `coords` are among some nonzeros."""
        cells = find_rows(coords, nonzeros)
        is_kept = cells >= 0
        numbers = np.unique(members[is_kept], return_inverse=True)[1]
        return cls(cells[is_kept], numbers, values[is_kept])

    @property
    def size(self) -> int:
        """The number of groups."""
        return int(self.members.max()) + 1

    def weighted(self, weights: Floats) -> Floats:
        """The nonzeros' counts if each group is taken so many times."""
        return np.bincount(self.cells, self.values * weights[self.members]).astype(np.float64)


def check_group(group: object) -> str:
    """Refuse what is not the name of a column."""
    if not isinstance(group, str) or not group:
        raise ValueError(f'group must name one column, such as "paper"; got {show(group)}.')
    return group


def group_members(rows: Ints, labels: pd.Index) -> Ints:
    """Each entry's group, given its row among the groups' labels. One without a label is alone."""
    return np.where(labels.isna()[rows], len(labels) + np.arange(rows.size), rows)


def options_with_group(event_options: Mapping[str, Any], group: object) -> dict[str, Any]:
    """The options of `from_events` that count a table with the groups as a last mode."""
    group = check_group(group)
    options = dict(event_options)
    modes = options["modes"]
    modes = [modes] if isinstance(modes, str) else list(modes)
    specs = [_spec(str(mode)) for mode in modes]
    if matching_columns([spec.column for spec in specs], group):
        raise ValueError(
            f"group names {group!r}, which is a mode. A group is held out whole, so it needs a "
            "column of its own. For a mode of papers or messages, leave group out."
        )
    if options.get("distinct") not in (None, False, group):
        raise ValueError(
            "Distinct values cannot be divided among groups. Leave out group or distinct, or give "
            f"distinct={group!r}."
        )
    least = options.get("min_count")
    if least is not None and not isinstance(least, Mapping):
        options["min_count"] = {spec.name: least for spec in specs if not spec.is_time}
    return options | {"modes": [*modes, group]}


def without_groups(X: SparseTensor, group: object) -> tuple[SparseTensor, int]:
    """Sum a tensor over its mode of groups. Also return that mode's position."""
    if X._schema and group in [str(spec) for spec in X._schema.modes if spec.unit]:
        raise ValueError(f"group takes no unit, as {group!r} has. Make a column of those bins.")
    mode = find_mode(X.mode_names, group, "group")
    others = [other for other in range(len(X.shape)) if other != mode]
    if len(others) < 2:
        raise InvalidDataError(
            f"Beside the groups in {X.mode_names[mode]!r} a fit needs two modes. For a mode of "
            "papers or messages, leave group out."
        )
    shape, labels, names = (_at(each, others) for each in (X.shape, X.labels, X.mode_names))
    summed = SparseTensor(X.coords[:, others], X.values, shape, labels, names)
    if schema := X._schema:
        specs = _at(schema.modes, others)
        columns = [spec.column for spec in specs]
        summed._events = replace(
            schema,
            modes=specs,
            split=tuple(pair for pair in schema.split if pair[0] in columns),
            min_count=tuple(pair for pair in schema.min_count if pair[0] in names),
        )
    return summed, mode


def _spec(mode: str) -> ModeSpec:
    """A mode's column and unit. What is no unit may be part of the column's name."""
    try:
        return ModeSpec.parse(mode)
    except InvalidDataError:
        return ModeSpec(mode)


def _at(items: Sequence[Any], positions: Sequence[int]) -> tuple[Any, ...]:
    return tuple(items[position] for position in positions)
