"""The options for counting events, checked before any row is read."""

from __future__ import annotations

import numbers
import re
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from datetime import date, tzinfo
from typing import Any

import numpy as np
import pandas as pd

from sparse_io._errors import InvalidDataError, check_limit, did_you_mean, is_ordered, show
from sparse_io._events.where.syntax import columns_of, parse_condition
from sparse_io._schema import MAX_BINS, EventSchema, ModeSpec
from sparse_io._tables import matching_columns
from sparse_io._times import DateReader

LIST_SEPARATOR = ";"


@dataclass(frozen=True)
class EventOptions:
    """The keyword options of `from_events`; and how a model's `earlier` events were read."""

    where: str | None = None
    distinct: str | bool = False
    missing: str = "error"
    bad_dates: str = "error"
    date_format: str | Mapping[str, str] | None = None
    tz: str | tzinfo | None = None
    shared: Sequence[Sequence[str]] | None = None
    min_count: float | Mapping[str, float] | None = None
    split: str | Sequence[str] | Mapping[str, str] | None = None
    decimal: str | None = None
    start: str | int | date | None = None
    end: str | int | date | None = None
    max_bins: int = MAX_BINS
    earlier: EventSchema | None = field(default=None, repr=False)

    def __post_init__(self) -> None:
        _check_choice("missing", self.missing, ("error", "drop", "keep"))
        _check_choice("bad_dates", self.bad_dates, ("error", "drop"))
        if self.decimal is not None:
            _check_choice("decimal", self.decimal, (".", ","))
        check_limit("max_bins", self.max_bins)
        if self.where is not None:
            parse_condition(self.where)
        if self.distinct == "" or not isinstance(self.distinct, str | bool | None):
            raise InvalidDataError(
                f"distinct must be a column's name, True or False; got {show(self.distinct)}."
            )

    @property
    def distinct_column(self) -> str | None:
        """The column whose distinct values are counted."""
        return self.distinct if isinstance(self.distinct, str) else None

    def following(self, schema: EventSchema) -> EventOptions:
        """These options for later events: what the earlier ones showed fills in what is open."""
        marks = (mark for _, mark in schema.decimals)
        return replace(
            self,
            decimal=self.decimal or next(marks, None),
            where=schema.where,
            distinct=schema.distinct,
            split=dict(schema.split),
            earlier=schema,
        )

    def date_format_of(self, column: str) -> str | None:
        """The format that is given for a column of times."""
        if not isinstance(self.date_format, Mapping):
            return self.date_format
        found = matching_columns(list(map(str, self.date_format)), column)
        return list(self.date_format.values())[found[0]] if found else None

    def date_reader(
        self, column: str, columns: Sequence[str], expects_years: bool = False
    ) -> DateReader:
        """The reader for one of the `columns` of times."""
        day, _, clock = column.rpartition("+")
        is_by_column = isinstance(self.date_format, Mapping)
        return DateReader(
            column,
            self.date_format_of(column) or self.date_format_of(day),
            self.tz,
            expects_years,
            clock_format=self.date_format_of(clock) if day and is_by_column else None,
            earlier=self.earlier.time_column(column) if self.earlier else None,
            is_one_of_several=is_by_column or len(columns) > 1,
        )

    def check_date_formats(self, columns: Sequence[str]) -> None:
        """Refuse a format for any but these columns of times, and the two that one joins."""
        parts = [part for column in columns if "+" in column for part in column.rsplit("+", 1)]
        known = [*columns, *parts]
        for name in map(str, self.date_format if isinstance(self.date_format, Mapping) else ()):
            if not matching_columns(known, name):
                raise InvalidDataError(
                    f"date_format names {show(name)}, which is not read as times."
                    f"{did_you_mean(name, known)} The columns of times are {known}."
                )

    def other_columns(self) -> list[str]:
        """The columns that `where` and `distinct` read."""
        compared = [] if self.where is None else columns_of(parse_condition(self.where))
        return [*compared, *filter(None, [self.distinct_column])]

    def window(self, specs: Sequence[ModeSpec]) -> dict[str, pd.Timestamp]:
        """`start` and `end`, where given. They bound the first mode of time bins, or cycle."""
        given = {"start": self.start, "end": self.end}
        bounds = {name: check_time(name, time) for name, time in given.items() if time is not None}
        if bounds and not any(spec.is_time for spec in specs):
            raise InvalidDataError(
                f"{next(iter(bounds))} applies to a mode of times, such as 'time:day', and there "
                "is none."
            )
        return bounds

    def separators(self, specs: Sequence[ModeSpec]) -> dict[str, str | None]:
        """The columns whose cells list several labels, and what stands between those, if given."""
        given: Any = {} if self.split is None else self.split
        if not isinstance(given, Mapping):
            given = dict.fromkeys(map(str, given if is_ordered(given) else [given]))
        separators = {}
        for name, separator in given.items():
            is_counted = name == self.distinct_column
            column = name if is_counted else specs[_find_mode(specs, name, "split")].column
            if any(spec.is_time and spec.column == column for spec in specs):
                raise InvalidDataError(f"split cannot divide the times in {column!r}.")
            if separator is not None and not (isinstance(separator, str) and separator):
                raise InvalidDataError(
                    f'split needs text between the labels of {name!r}, such as ";"; got '
                    f"{show(separator)}."
                )
            separators[column] = separator
        return separators

    def shared_groups(self, specs: Sequence[ModeSpec]) -> list[list[int]]:
        """The positions of the modes in each group that has one label set."""
        shared: Any = self.shared or ()
        given = list(shared) if isinstance(shared, Iterable) else [shared]
        if given and all(isinstance(name, str) for name in given):
            given = [list(map(str, given))]
        groups: list[list[int]] = []
        for names in given:
            is_group = isinstance(names, Iterable) and not isinstance(names, str)
            group = {_find_mode(specs, name, "shared") for name in names} if is_group else set()
            if len(group) < 2:
                raise InvalidDataError(
                    "shared takes groups of two or more modes, such as a sender and a receiver; "
                    f"got {show(names)}."
                )
            if len({specs[mode].unit for mode in group}) > 1:
                raise InvalidDataError(f"The shared modes {show(names)} must be binned alike.")
            joined = group.union(*(other for other in groups if group.intersection(other)))
            groups = [other for other in groups if joined.isdisjoint(other)] + [sorted(joined)]
        return groups

    def thresholds(self, specs: Sequence[ModeSpec]) -> list[float]:
        """The least total that a label of each mode must have."""
        least = [0.0] * len(specs)
        if isinstance(self.min_count, Mapping):
            for name, value in self.min_count.items():
                mode = _find_mode(specs, name, "min_count")
                if specs[mode].is_time:
                    raise InvalidDataError(f"min_count cannot drop the time bins of {name!r}.")
                least[mode] = _check_threshold(value)
        elif self.min_count is not None:
            value = _check_threshold(self.min_count)
            least = [0.0 if spec.is_time else value for spec in specs]
        return least


def _find_mode(specs: Sequence[ModeSpec], name: object, option: str) -> int:
    names = [spec.name for spec in specs]
    for mode, spec in enumerate(specs):
        if str(name) in (spec.name, str(spec)):
            return mode
    raise InvalidDataError(
        f"{option} names {show(name)}, which is not a mode.{did_you_mean(str(name), names)} "
        f"The modes are {names}."
    )


def _check_choice(option: str, value: object, choices: Sequence[str]) -> None:
    if value not in choices:
        allowed = " or ".join(f'{option}="{choice}"' for choice in choices)
        raise InvalidDataError(f"{option} cannot be {show(value)}. Use {allowed}.")


def _check_threshold(value: object) -> float:
    if not isinstance(value, numbers.Real) or not float(value) >= 0:
        raise InvalidDataError(f"min_count must be a number >= 0; got {show(value)}.")
    return float(value)


def check_time(option: str, value: object) -> pd.Timestamp:
    """An option's time. Text must start with the year, so that its order is never guessed."""
    if isinstance(value, numbers.Integral) and 1000 <= int(value) <= 9999:
        return pd.Timestamp(year=int(value), month=1, day=1)
    is_year_first = re.match(r"[0-9]{4}(-|$)", str(value))
    if is_year_first and isinstance(value, str | date | np.datetime64):
        try:
            return pd.Timestamp(value)
        except ValueError:
            pass
    raise InvalidDataError(
        f"{option} must be a time written year first, such as 2024, 2024-01-31 or "
        f"2024-01-31T09:30; got {show(value)}."
    )
