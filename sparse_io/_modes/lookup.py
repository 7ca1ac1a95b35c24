"""Finding the labels that a user gives among those of a mode."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd

from sparse_io._arrays import Ints, Mask
from sparse_io._errors import InvalidDataError, show
from sparse_io._labels import as_numbers, as_text, is_missing, is_text, visible_text
from sparse_io._modes import grouping
from sparse_io._schema import EventSchema, ModeSpec
from sparse_io._tables import REWRITE_NUMBERS, Column, NumberReader, encode
from sparse_io._times import MONTH_NAMES, DateReader, timebins, zones


def find_positions(
    column_values: Any,
    labels: pd.Index[Any],
    spec: ModeSpec | None = None,
    schema: EventSchema | None = None,
) -> Ints:
    """The position in `labels` of each value, or -1.

    The text "7" finds the label 7, and the number 7 finds "7" or else the only one like "007". Text
    also finds a label that looks the same. Under a grain or a cycle a time finds its bin, read with
    the date format and zone in `schema`; likewise a number its bin and an address its network.
    """
    if not isinstance(column_values, pd.Series | pd.Index | np.ndarray):
        column_values = pd.Series(list(column_values), dtype=object)
    try:
        column = encode(pd.Series(column_values))
    except TypeError:
        raise InvalidDataError("Labels must be single values, not lists.") from None
    values = column.distinct
    if values.empty:
        found = np.empty(0, dtype=np.int64)
    elif spec is not None and spec.cycle:
        found = _find_in_cycle(values, labels, spec, schema)
    elif spec is not None and spec.bins:
        found = _find_in_bins(values, labels, spec, schema)
    elif isinstance(labels, pd.DatetimeIndex):
        found = _find_times(values, labels, spec, schema)
    else:
        found = _find_labels(values, labels)
    has_missing = not isinstance(labels, pd.RangeIndex) and labels.hasnans
    position_of_missing = int(is_missing(labels).argmax()) if has_missing else -1
    return column.per_row(found.astype(np.int64), position_of_missing)


def _find_labels(values: pd.Index[Any], labels: pd.Index[Any]) -> Ints:
    found: Ints = labels.get_indexer(values)
    if found.min() >= 0:
        return found
    unknown = np.flatnonzero(found < 0)
    values, text = values[unknown], as_text(values[unknown])
    if labels.dtype.kind in "iu":
        # Through Python integers, since floats would confuse long identifiers.
        whole = np.flatnonzero(text.str.fullmatch(r"0|-?[1-9][0-9]{0,19}"))
        integers = pd.Index([int(digits) for digits in text[whole]], dtype=object)
        found[unknown[whole]] = labels.get_indexer(integers.infer_objects())
        return found

    present = np.flatnonzero(~is_missing(labels))
    labels = labels[present]
    again = _find_unique(text, labels.astype(str))
    again = np.where(again < 0, _find_unique(text, as_text(labels)), again)
    if is_text(labels) and (again < 0).any():
        again = np.where(again < 0, _find_first(visible_text(text), visible_text(labels)), again)
    if values.dtype.kind in "iuf":  # 7 finds "007", unless there is a "07" too.
        numbers = as_numbers(values)
        by_value = _find_unique(pd.Index(numbers), pd.Index(as_numbers(labels)))
        again = np.where((again < 0) & (np.abs(numbers) < 2**53), by_value, again)
    found[unknown] = np.append(present, -1)[again]
    return found


def _find_unique(values: pd.Index[Any], keys: pd.Index[Any]) -> Ints:
    """The position of each value among the keys that occur once."""
    once = np.flatnonzero(~keys.duplicated(keep=False))
    return np.append(once, -1)[keys[once].get_indexer(values)]


def _find_first(values: pd.Index[Any], keys: pd.Index[Any]) -> Ints:
    firsts = np.flatnonzero(~keys.duplicated())
    return np.append(firsts, -1)[keys[firsts].get_indexer(values)]


def _find_in_bins(
    values: pd.Index[Any], labels: pd.Index[Any], spec: ModeSpec, schema: EventSchema | None
) -> Ints:
    column = Column(np.arange(len(values)), values)
    numbers = NumberReader(dict(schema.decimals).get(spec.column) if schema else None)
    if not spec.is_network:
        numbers.infer_format(column)
        numbers.check(f"column {spec.column!r}", REWRITE_NUMBERS)
    groups = grouping.group(column, spec, numbers)
    return groups.per_row(labels.get_indexer(groups.distinct), -1)


def _find_times(
    values: pd.Index[Any],
    labels: pd.DatetimeIndex,
    spec: ModeSpec | None,
    schema: EventSchema | None,
) -> Ints:
    zone = None if labels.tz is None else zones.zone_name(labels.tz)
    micros, is_date = _read_times(values, spec, schema, zone)
    if spec is not None and spec.grain:
        micros = timebins.bin_starts(micros, spec.grain, zone)
    starts = pd.Index(labels.to_numpy(dtype="datetime64[us]").view(np.int64))
    found = np.where(is_date, _find_unique(pd.Index(micros), starts), -1)
    if isinstance(values, pd.DatetimeIndex) and values.tz == labels.tz:
        return np.where(found < 0, labels.get_indexer(values), found)  # Nanosecond labels.
    return found


def _find_in_cycle(
    values: pd.Index[Any], labels: pd.Index[Any], spec: ModeSpec, schema: EventSchema | None
) -> Ints:
    cycle = spec.cycle or ""
    own = timebins.cycle_labels(cycle)
    phase_of = {str(label).lower(): phase for phase, label in enumerate(own)}
    names = {"day_of_week": timebins.WEEKDAYS, "month_of_year": MONTH_NAMES}.get(cycle, ())
    for phase, name in enumerate(names):
        phase_of[name.lower()] = phase_of[name[:3].lower()] = phase
    if cycle == "day_of_week":
        phase_of.update({str(phase): phase for phase in range(7)})  # As pandas numbers them.

    phases = np.full(len(values), -1)
    is_time = np.ones(len(values), dtype=np.bool_)
    if not isinstance(values, pd.DatetimeIndex):
        words = [word.strip().lower().lstrip("0") or "0" for word in as_text(values)]
        phases = np.array([phase_of.get(word, -1) for word in words])
        is_time = (phases < 0) & ~(np.abs(as_numbers(values)) < 100)
    if is_time.any():
        record = schema.time_column(spec.column) if schema else None
        zone = record.tz if record else None
        micros, is_date = _read_times(values[is_time], spec, schema, zone)
        phases[is_time] = np.where(is_date, timebins.cycle_positions(micros, cycle, zone), -1)
    return np.asarray(np.append(labels.get_indexer(own), -1)[phases])


def _read_times(
    values: pd.Index[Any], spec: ModeSpec | None, schema: EventSchema | None, zone: str | None
) -> tuple[Ints, Mask]:
    """Read times as the events' were, or else in any format that is not ambiguous."""
    name = spec.column if spec else "time"
    record = schema.time_column(name) if schema else None
    micros, is_date = np.zeros(len(values), dtype=np.int64), np.zeros(len(values), dtype=np.bool_)
    for date_format in dict.fromkeys([record.date_format if record else None, None]):
        rest = np.flatnonzero(~is_date)
        reader = DateReader(name, date_format, zone)
        if date_format is None:  # Numbers are dates only under a format.
            if values.dtype.kind != "M":
                rest = rest[np.isnan(as_numbers(values[rest]))]
            reader.infer_format(values[rest])
        if reader.ambiguous is not None:
            raise InvalidDataError(
                f"The date {show(reader.ambiguous)} is ambiguous: the day or the month may come "
                "first. Write it as year-month-day."
            )
        micros[rest], is_date[rest] = reader.read(values[rest])
        if reader.zone != zone and not (record and record.is_unmarked_utc):
            raise InvalidDataError(
                f"The times in {name!r} have a zone or offset, but the mode's times have "
                "none. Give local times without one."
            )
    return micros, is_date
