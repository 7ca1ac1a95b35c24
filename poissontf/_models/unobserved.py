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

from poissontf._analysis.gaps import Gaps
from poissontf._arrays import Floats, Ints
from poissontf._kernels import Block, Exposure
from poissontf._models.alignment import align_labels, find_mode
from poissontf._models.cells import as_pandas, cell_coords
from poissontf._models.training import Unobserved
from sparse_io import InvalidDataError, SparseTensor, is_frame, plural, positions, show, warn

_ISO_DATE = re.compile(r"[0-9]{4}-[0-9]{2}(-[0-9]{2})?")
_OTHER_DATE = re.compile(r"\w+([-/., ]+\w+){2}")
_EXTREME = 1e50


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


def describe(given: Any, X: SparseTensor) -> Unobserved:
    """Read `unobserved`."""
    blocks, diagonals = list[tuple[tuple[int, ...], Ints]](), []
    for part in _parts(given):
        if isinstance(part, Diagonal):
            diagonals.append(
                tuple(find_mode(X.mode_names, mode, "diagonal") for mode in part.modes)
            )
        elif is_frame(part):
            blocks += _by_label(as_pandas(part), X)
        else:
            try:
                blocks.append(
                    (tuple(range(len(X.shape))), cell_coords(part, X.labels, None).copy())
                )
            except ValueError as error:
                raise InvalidDataError(f"Cannot read unobserved: {error}") from None
    return Unobserved(tuple(blocks), tuple(diagonals))


def resolve(
    unobserved: Unobserved, labels: Sequence[pd.Index], exposure: Exposure = ()
) -> list[Block]:
    """The blocks among these labels. A label without exposure is unobserved too."""
    blocks = [Block(*block) for block in unobserved.blocks]
    for first, *others in unobserved.diagonals:
        places = [align_labels(labels[other], labels[first]) for other in others]
        coords = np.column_stack([np.arange(len(labels[first])), *places])
        blocks.append(Block((first, *others), coords[(coords >= 0).all(axis=1)]))
    for mode, amounts in enumerate(exposure):
        if amounts is not None:
            blocks.append(Block((mode,), np.flatnonzero(amounts == 0)[:, None]))
    return blocks


def gaps_of(unobserved: Unobserved, labels: Sequence[pd.Index], exposure: Exposure = ()) -> Gaps:
    """Their union."""
    return Gaps(list(map(len, labels)), resolve(unobserved, labels, exposure))


def exposures(given: Any, X: SparseTensor) -> Exposure:
    """Read `exposure`."""
    if given is None:
        return ()
    if not isinstance(given, Mapping):
        raise ValueError(
            f'exposure must map modes to Series or arrays, as {{"time": days}}; not {show(given)}.'
        )
    found: list[Floats | None] = [None] * len(X.shape)
    for name, amounts in given.items():
        if found[mode := find_mode(X.mode_names, name, "exposure")] is not None:
            raise ValueError(f"exposure names the mode {X.mode_names[mode]!r} twice.")
        found[mode] = _amounts(amounts, X, mode)
    return tuple(found) if given else ()


def _parts(given: Any) -> Iterator[Any]:
    def is_part(item: object) -> bool:
        is_nested = isinstance(item, list | tuple) and any(np.ndim(each) for each in item[:1])
        return is_nested or isinstance(item, Diagonal) or is_frame(item) or np.ndim(item) > 1  # type: ignore[arg-type]

    if isinstance(given, list | tuple) and any(map(is_part, [*given[:1], *given[-1:]])):
        yield from given
    elif given is not None:
        yield given


def _positions(values: Any, X: SparseTensor, mode: int) -> Ints:
    schema = X._schema
    return positions(values, X.labels[mode], schema.modes[mode] if schema else None, schema)


def _by_label(frame: pd.DataFrame, X: SparseTensor) -> Iterator[tuple[tuple[int, ...], Ints]]:
    """An empty cell means all of its mode, unless that has a label for the missing."""
    modes = [find_mode(X.mode_names, str(name), "unobserved") for name in frame.columns]
    if not modes or len(set(modes)) < len(modes):
        raise InvalidDataError("unobserved needs a column for some of the modes, one for each.")
    for name, mode in zip(list(frame.columns), modes, strict=True):
        frame = _by_bin(frame, name, X, mode)
    coords = np.column_stack([_positions(frame.iloc[:, k], X, m) for k, m in enumerate(modes)])
    is_given = (coords >= 0) | frame.map(_is_given).to_numpy(bool)
    if not is_given.any(axis=1).all():
        row = frame.index[int(is_given.any(axis=1).argmin())]
        raise InvalidDataError(f"unobserved is empty at index {show(row)}. Remove that row.")
    if (is_unknown := is_given & (coords < 0)).any():
        row, column = divmod(int(is_unknown.argmax()), len(modes))
        warn(
            f"Ignored {plural(int(is_unknown.any(axis=1).sum()), 'row')} of unobserved with a "
            f"label that the data lacks (first: {show(frame.iloc[row, column])} in "
            f"{X.mode_names[modes[column]]!r})."
        )
    coords, is_given = (each[~is_unknown.any(axis=1)] for each in (coords, is_given))
    for pattern in np.unique(is_given, axis=0):
        rows = coords[(is_given == pattern).all(axis=1)][:, pattern]
        yield tuple(np.array(modes)[pattern].tolist()), rows


def _is_given(cell: Any) -> bool:
    return bool(cell.strip()) if isinstance(cell, str) else pd.isna(cell) is not True


def _by_bin(frame: pd.DataFrame, name: Any, X: SparseTensor, mode: int) -> pd.DataFrame:
    """A date or a period stands for all the time bins in it."""
    labels, values = X.labels[mode], frame[name].tolist()
    if not isinstance(labels, pd.DatetimeIndex) or len(labels) < 2:
        return frame
    wall, too_short = labels.tz_localize(None), []
    width = pd.Timedelta(np.median(np.diff(wall)))

    def period_of(value: object) -> pd.Period | None:
        if isinstance(value, pd.Period):
            return value
        text = str(value).strip()
        if type(value) is date or (isinstance(value, str) and _ISO_DATE.fullmatch(text)):
            with suppress(ValueError):
                return pd.Period(text)
        elif isinstance(value, str) and _OTHER_DATE.fullmatch(text):
            place = int(_positions([text], X, mode)[0])
            return wall[place].to_period("D") if place >= 0 else None
        return None

    @functools.cache
    def bins(value: object) -> list[Any]:
        if (period := period_of(value)) is None:
            return [value]
        if 1.1 * (period.end_time - period.start_time) < width:
            too_short.append(value)
            return [value]
        inside = labels[(wall >= period.start_time) & (wall <= period.end_time)]
        return inside.tolist() or [str(period.start_time)]

    frame = frame.copy()
    frame[name] = pd.Series(list(map(bins, values)), frame.index, dtype=object)
    if too_short:
        warn(
            f"unobserved has {show(too_short[0])}, and so the whole bin of {name!r} that holds it."
        )
    are_midnights = all(
        isinstance(v, datetime) and pd.notna(v) and v.time() == time() for v in values
    )
    if values and are_midnights and width < pd.Timedelta(hours=23):
        warn(
            f"The times of {name!r} in unobserved are midnights, and each means only its own bin. "
            "For whole days, give dates as text, such as 2024-01-31."
        )
    return frame.explode(name)


def _amounts(given: Any, X: SparseTensor, mode: int) -> Floats:
    labels, name = X.labels[mode], f"The exposure of {X.mode_names[mode]!r}"
    given = pd.Series(given) if isinstance(given, Mapping) else given
    try:
        if np.asarray(given).dtype.kind in "mM":  # Their ticks would pass for numbers.
            raise TypeError
        amounts = np.ma.filled(np.ma.array(given, dtype=np.float64, copy=True), np.nan)
    except (TypeError, ValueError):
        raise InvalidDataError(f"{name} must be a Series or an array of numbers.") from None
    if isinstance(given, pd.Series):
        places = _positions(given.index, X, mode)
        times = np.bincount(places[places >= 0], minlength=len(labels))
        if (times != 1).any():
            first = int((times != 1).argmax())
            raise InvalidDataError(
                f"{name} has {plural(int(times[first]), 'value')} for the label "
                f"{show(labels[first])}. Give it one for each label; to go by position, an array."
            )
        amounts = amounts[places >= 0][np.argsort(places[places >= 0])]
    if amounts.shape != (len(labels),):
        raise InvalidDataError(
            f"{name} has the shape {amounts.shape}, and the mode {plural(len(labels), 'label')}. "
            "Give it one value for each."
        )
    if not (is_good := (amounts == 0) | ((amounts > 1 / _EXTREME) & (amounts < _EXTREME))).all():
        first = int(is_good.argmin())
        raise InvalidDataError(
            f"{name} is {amounts[first]} for the label {show(labels[first])}. It must be 0, or "
            f"from {1 / _EXTREME:g} to {_EXTREME:g}."
        )
    return amounts
