"""Refusing a mode that asks more of a column of times than its values show.

The format or type shows the precision, and so do the values: times all at midnight are dates, and
over ten days that are all a first of the month are months. A model's new events are refused only
for a coarse format in over 100 rows, or for such values on over ten days.
"""

from __future__ import annotations

import numpy as np

from sparse_io._errors import InvalidDataError, quoted
from sparse_io._schema import DAY, WEEK, ModeSpec, grain_width
from sparse_io._times.dates import DateReader
from sparse_io._times.timebins import days_in
from sparse_io._times.timeline import Timeline

_GRAIN_OF_CYCLE = {"hour_of_day": "hour", "day_of_week": "day", "month_of_year": "month"}
_FEW_DAYS, _FEW_ROWS = 10, 100  # So many can fall at midnight, or on a first, by chance.


def precision_of(reader: DateReader, timeline: Timeline) -> str:
    """The finest grain that a column shows. Times that all fall at midnight are dates."""
    by_clock = "day" if timeline.step == DAY else "second"
    return max(reader.precision, by_clock, _evident_precision(timeline), key=days_in)


def check_mode(spec: ModeSpec, reader: DateReader, timeline: Timeline) -> None:
    """Refuse a mode that is finer than its column, or needs a part that the dates lack."""
    _check_omitted_parts(spec, reader, timeline)
    has_one_bin = spec.grain is not None and timeline.days.size == 1 and timeline.step == DAY
    if not has_one_bin:
        precision = precision_of(reader, timeline)
        _check_precision(spec, precision, _cure_for_coarse(spec, reader, precision))


def check_new_events(spec: ModeSpec, reader: DateReader, timeline: Timeline) -> None:
    """As `check_mode`, for a model's mode. A few events at midnight are accepted.

    That holds for plain dates too, which is how pandas writes such a batch.
    """
    had_dates = reader.earlier is None or not reader.earlier.first.startswith("1900-01-01")
    if reader.omits == "date" and had_dates:
        _check_omitted_parts(spec, reader, timeline)
    written = reader.precision if timeline.n_rows > _FEW_ROWS else "second"
    precision = max(written, _evident_precision(timeline), key=days_in)
    _check_precision(spec, precision, "Give the events their full times, as the model's had.")


def _evident_precision(timeline: Timeline) -> str:
    """What many events show by all falling on the start of a day, a month or a year."""
    days = timeline.days
    if timeline.step != DAY or days.size <= _FEW_DAYS:
        return "second"
    if np.array_equal(days, days.astype("datetime64[Y]")):
        return "year"
    return "month" if np.array_equal(days, days.astype("datetime64[M]")) else "day"


def _cure_for_coarse(spec: ModeSpec, reader: DateReader, precision: str) -> str:
    cure = f"Use {quoted(f'{spec.column}:{precision}')}, or a column with finer times."
    if reader.date_format == "%Y%m":
        return f"{cure} If these are weeks, give {reader.option('%G%V')}."
    if precision == "day" and not reader.joins_columns:
        joined = quoted(f"{spec.column}+time:{spec.unit}")
        return f"{cure} If another column has the time of day, join it, as in {joined}."
    return cure


def _check_precision(spec: ModeSpec, precision: str, cure: str) -> None:
    grain = spec.grain or _GRAIN_OF_CYCLE[spec.cycle or ""]
    if days_in(grain) < days_in(precision):
        raise InvalidDataError(
            f"The mode {str(spec)!r} is finer than column {spec.column!r}, which tells only the "
            f"{precision}: every event would fall at the start of its {precision}. {cure}"
        )


def _check_omitted_parts(spec: ModeSpec, reader: DateReader, timeline: Timeline) -> None:
    """A pattern without a year gives times in 1900, and one without a date its first day."""
    if reader.omits is None or spec.cycle == "hour_of_day":
        return
    if reader.omits == "year" and not _needs_year(spec, timeline):
        return
    cure = "Add it to them, and to their pattern."
    if reader.omits == "date":
        joined = quoted(f"date+{spec}")
        cure = f"Add it to them; or if another column has it, join the two, as in {joined}."
    raise InvalidDataError(
        f"The mode {str(spec)!r} depends on the {reader.omits}, which the times in column "
        f"{spec.column!r} lack. {cure}"
    )


def _needs_year(spec: ModeSpec, timeline: Timeline) -> bool:
    if spec.grain is None:
        return spec.cycle == "day_of_week"
    months = timeline.days.astype("datetime64[M]").astype(np.int64) % 12
    may_cross_new_year = months.min() == 0 and months.max() == 11
    follows_weeks = (grain_width(spec.grain) or 1) % WEEK == 0
    return bool(may_cross_new_year or follows_weeks or spec.grain == "year")
