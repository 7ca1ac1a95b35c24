"""The `unobserved` and `exposure` arguments, in terms of a tensor's positions."""

from __future__ import annotations

import functools
import re
from collections.abc import Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass
from datetime import date, datetime, time
from typing import Any

import numpy as np
import pandas as pd

from poissontf import _kernels
from poissontf._arrays import Floats, Ints
from poissontf._data.cell_sets import CellSet
from poissontf._data.modes import align_labels, as_pandas, cell_coords, find_mode
from poissontf._kernels import Exposure
from sparse_io import (
    EventSchema,
    InvalidDataError,
    ModeSpec,
    SparseTensor,
    find_positions,
    is_frame,
    plural,
    show,
    warn,
)

_ISO_DATE = re.compile(r"[0-9]{4}-[0-9]{2}(-[0-9]{2})?")
_OTHER_DATE = re.compile(r"\w+([-/., ]+\w+){2}")
_LARGEST_EXPOSURE = 1e50


@dataclass(frozen=True)
class Diagonal:
    """What `diagonal` returns."""

    modes: tuple[str | int, ...]


def diagonal(*modes: str | int) -> Diagonal:
    """The cells that have one label in all these modes, such as mail to oneself; for `unobserved`.

    Modes are names or positions.
    """
    if len(set(modes)) < max(2, len(modes)):
        raise ValueError(f"diagonal takes two or more different modes, not {modes!r}.")
    return Diagonal(modes)


@dataclass(frozen=True, eq=False)
class Unobserved:
    """Unobserved blocks, each as its modes and coordinates in them; and the modes of diagonals.

    A diagonal stays a rule, as labels that come later fall under it too.
    """

    blocks: tuple[tuple[tuple[int, ...], Ints], ...] = ()
    diagonals: tuple[tuple[int, ...], ...] = ()

    def cells(self, labels: Sequence[pd.Index], exposure: Exposure = ()) -> CellSet:
        """The unobserved cells among these labels. A label without exposure is unobserved too."""
        return CellSet(list(map(len, labels)), self.all_blocks(labels, exposure))

    def all_blocks(self, labels: Sequence[pd.Index], exposure: Exposure) -> list[_kernels.Block]:
        """The blocks of which `cells` is the union."""
        blocks = list(self.blocks)
        for first, *others in self.diagonals:
            matches = [align_labels(labels[other], labels[first]) for other in others]
            coords = np.column_stack([np.arange(len(labels[first])), *matches])
            blocks.append(((first, *others), coords[(coords >= 0).all(axis=1)]))
        for mode, amounts in enumerate(exposure):
            if amounts is not None:
                blocks.append(((mode,), np.flatnonzero(amounts == 0)[:, None]))
        return [_kernels.Block(*block) for block in blocks]


def read_unobserved(given: Any, X: SparseTensor) -> Unobserved:
    """Read the `unobserved` argument."""
    blocks: list[tuple[tuple[int, ...], Ints]] = []
    diagonals = []
    for part in _parts(given):
        if isinstance(part, Diagonal):
            diagonals.append(tuple(find_mode(X.mode_names, m, "diagonal") for m in part.modes))
        elif is_frame(part):
            blocks += _blocks_of_table(as_pandas(part), X)
        else:
            try:
                coords = cell_coords(part, X.labels, None).copy()
            except ValueError as error:
                raise InvalidDataError(f"Cannot read unobserved: {error}") from None
            blocks.append((tuple(range(len(X.shape))), coords))
    return Unobserved(tuple(blocks), tuple(diagonals))


def read_exposure(given: Any, X: SparseTensor) -> Exposure:
    """Read the `exposure` argument."""
    if given is None:
        return ()
    if not isinstance(given, Mapping):
        raise ValueError(
            f'exposure must map modes to Series or arrays, as {{"time": days}}; not {show(given)}.'
        )
    by_mode: list[Floats | None] = [None] * len(X.shape)
    for name, amounts in given.items():
        mode = find_mode(X.mode_names, name, "exposure")
        if by_mode[mode] is not None:
            raise ValueError(f"exposure names the mode {X.mode_names[mode]!r} twice.")
        spec = X._schema.modes[mode] if X._schema else None
        by_mode[mode] = read_amounts(amounts, X.labels[mode], spec, X._schema)
    return tuple(by_mode) if given else ()


def usual_exposure(amounts: Floats) -> float:
    """The exposure that is assumed for a label or bin that comes later."""
    return float(np.median(amounts[amounts > 0]))


def _parts(given: Any) -> list[Any]:
    """Tell a list of descriptions from one description that is a list of coordinates."""

    def is_description(item: Any) -> bool:
        is_nested = isinstance(item, list | tuple) and any(np.ndim(each) for each in item[:1])
        return is_nested or isinstance(item, Diagonal) or is_frame(item) or np.ndim(item) > 1

    if isinstance(given, list | tuple) and any(map(is_description, [*given[:1], *given[-1:]])):
        return list(given)
    return [] if given is None else [given]


def _positions(values: Any, X: SparseTensor, mode: int) -> Ints:
    schema = X._schema
    return find_positions(values, X.labels[mode], schema.modes[mode] if schema else None, schema)


def _blocks_of_table(
    table: pd.DataFrame, X: SparseTensor
) -> Iterator[tuple[tuple[int, ...], Ints]]:
    """Read a table of labels. An empty cell means all of its mode, unless that is a label too."""
    modes = [find_mode(X.mode_names, str(name), "unobserved") for name in table.columns]
    if not modes or len(set(modes)) < len(modes):
        raise InvalidDataError("unobserved needs a column for some of the modes, one for each.")
    for name, mode in zip(list(table.columns), modes, strict=True):
        table = _with_row_per_bin(table, name, X, mode)
    coords = np.column_stack([_positions(table.iloc[:, k], X, m) for k, m in enumerate(modes)])
    is_filled = (coords >= 0) | table.map(_is_filled).to_numpy(bool)
    if not is_filled.any(axis=1).all():
        row = table.index[int(is_filled.any(axis=1).argmin())]
        raise InvalidDataError(f"unobserved is empty at index {show(row)}. Remove that row.")
    is_unknown = is_filled & (coords < 0)
    is_ignored = is_unknown.any(axis=1)
    if is_ignored.any():
        row, column = divmod(int(is_unknown.argmax()), len(modes))
        warn(
            f"Ignored {plural(int(is_ignored.sum()), 'row')} of unobserved with a label that the "
            f"data lacks (first: {show(table.iloc[row, column])} in "
            f"{X.mode_names[modes[column]]!r})."
        )
    coords, is_filled = coords[~is_ignored], is_filled[~is_ignored]
    for pattern in np.unique(is_filled, axis=0):
        rows = coords[(is_filled == pattern).all(axis=1)][:, pattern]
        yield tuple(np.array(modes)[pattern].tolist()), rows


def _is_filled(cell: Any) -> bool:
    return bool(cell.strip()) if isinstance(cell, str) else pd.isna(cell) is not True


def _with_row_per_bin(table: pd.DataFrame, name: Any, X: SparseTensor, mode: int) -> pd.DataFrame:
    """Replace each date or period in a column by all the time bins that lie in it."""
    labels = X.labels[mode]
    if not isinstance(labels, pd.DatetimeIndex) or len(labels) < 2:
        return table
    local_times = labels.tz_localize(None)
    width = pd.Timedelta(np.median(np.diff(local_times)))
    shorter_than_a_bin = []

    def period_of(value: object) -> pd.Period | None:
        if isinstance(value, pd.Period):
            return value
        text = str(value).strip()
        if type(value) is date or (isinstance(value, str) and _ISO_DATE.fullmatch(text)):
            with suppress(ValueError):
                return pd.Period(text)
        elif isinstance(value, str) and _OTHER_DATE.fullmatch(text):
            position = int(_positions([text], X, mode)[0])
            return local_times[position].to_period("D") if position >= 0 else None
        return None

    @functools.cache
    def bins_of(value: object) -> list[Any]:
        period = period_of(value)
        if period is None:
            return [value]
        if 1.1 * (period.end_time - period.start_time) < width:  # Months differ by a tenth.
            shorter_than_a_bin.append(value)
            return [value]
        inside = labels[(local_times >= period.start_time) & (local_times <= period.end_time)]
        return inside.tolist() or [str(period.start_time)]

    values = table[name].tolist()
    table = table.copy()
    table[name] = pd.Series(list(map(bins_of, values)), table.index, dtype=object)
    if shorter_than_a_bin:
        warn(
            f"unobserved has {show(shorter_than_a_bin[0])}, and so the whole bin of {name!r} that "
            "holds it."
        )
    are_midnights = all(
        isinstance(value, datetime) and pd.notna(value) and value.time() == time()
        for value in values
    )
    if values and are_midnights and width < pd.Timedelta(hours=23):
        warn(
            f"The times of {name!r} in unobserved are midnights, and each means only its own bin. "
            "For whole days, give dates as text, such as 2024-01-31."
        )
    return table.explode(name)


def read_amounts(
    given: Any, labels: pd.Index, spec: ModeSpec | None, schema: EventSchema | None
) -> Floats:
    """Read one mode's exposure: a Series or mapping by label, or an array by position."""
    subject = f"The exposure of {labels.name!r}"
    given = pd.Series(given) if isinstance(given, Mapping) else given
    try:
        if np.asarray(given).dtype.kind in "mM":  # Their ticks would pass for numbers.
            raise TypeError
        amounts = np.ma.filled(np.ma.array(given, dtype=np.float64, copy=True), np.nan)
    except (TypeError, ValueError):
        raise InvalidDataError(f"{subject} must be a Series or an array of numbers.") from None
    if isinstance(given, pd.Series):
        rows = find_positions(given.index, labels, spec, schema)
        n_values = np.bincount(rows[rows >= 0], minlength=len(labels))
        if (n_values != 1).any():
            first = int((n_values != 1).argmax())
            raise InvalidDataError(
                f"{subject} has {plural(int(n_values[first]), 'value')} for the label "
                f"{show(labels[first])}. Give it one for each label; to go by position, an array."
            )
        amounts = amounts[rows >= 0][np.argsort(rows[rows >= 0])]
    if amounts.shape != (len(labels),):
        raise InvalidDataError(
            f"{subject} has the shape {amounts.shape}, and the mode {plural(len(labels), 'label')}"
            ". Give it one value for each."
        )
    is_valid = (amounts == 0) | ((amounts > 1 / _LARGEST_EXPOSURE) & (amounts < _LARGEST_EXPOSURE))
    if not is_valid.all():
        first = int(is_valid.argmin())
        raise InvalidDataError(
            f"{subject} is {amounts[first]} for the label {show(labels[first])}. It must be 0, or "
            f"from {1 / _LARGEST_EXPOSURE:g} to {_LARGEST_EXPOSURE:g}."
        )
    return amounts
