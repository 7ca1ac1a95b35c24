"""From a survey of columns: what is odd in them, and options under which they make a tensor."""

from __future__ import annotations

import re
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from sparse_io._errors import plural, quoted, show
from sparse_io._labels import as_text, similar_labels
from sparse_io._schema import DAY, HOUR, MINUTE, WEEK
from sparse_io._survey.columns import ColumnSurvey, TimeSurvey
from sparse_io._tables import normalize_name
from sparse_io._times import days_in, precision_of

_GRAINS = {"minute": MINUTE, "hour": HOUR, "day": DAY, "week": WEEK, "month": 30 * DAY}
_MOST_BINS, _LONG_TEXT, _LIST_SHARE = 400, 60, 0.02
_PARTY = re.compile(
    r"(^|[-_.])(from|to|src|dst|source|dest|destination|target|sender|receiver|recipients?|users?"
    r"|authors?|host|client|server|customer|item|product|path|stem|username|eventname)"
    r"($|[-_.](?!port|bytes|agent|position))"
)
_NO_LABELS = ("time", "time of day", "nested", "empty")
_CLOCK = re.compile("time|clock|hour", re.I)
_YEAR = re.compile(r"(publication_)?year")
_COUNT = re.compile(r"(n|cnt|counts?|freq|frequency|weight|events|hits|cases|(n|num)_.+|.+_count)")


def column_oddities(column: ColumnSurvey, n_rows: int) -> Iterator[str]:
    """What a reader of this column should know."""
    name = f"Column {column.name!r}"
    if column.n_empty:
        yield f"{name} is empty in {column.n_empty:,} of {plural(n_rows, 'row')}."
    if column.times:
        yield from _odd_times(name, column.times)
    elif _holds_lists(column):
        yield f"{name} has cells that list several labels: see split={quoted(column.name)}."
    if column.kind != "label":
        return
    alike = similar_labels(column.labels)
    if alike.size:
        yield (
            f"{name} has {len(alike):,} labels that may be spellings of another, such as "
            f"{show(alike[0])} and {show(alike[1])}."
        )


def _odd_times(name: str, times: TimeSurvey) -> Iterator[str]:
    if times.error:
        yield times.error
        return
    if times.is_elapsed:
        yield f"{name} seems to count seconds from some start, which is taken to be 1970-01-01."
    if times.n_bad:
        rows = plural(times.n_bad, "row")
        yield f"{name} is not a date in {rows} (first: {show(times.first_bad)})."
    if not times.span().empty:
        yield from (
            f"{name} has {odd}."
            for odd in times.timeline.main_span().describe_outliers(times.span())
        )
    yield from times.reader.notes()


def suggest_options(columns: Sequence[ColumnSurvey], n_rows: int) -> dict[str, Any] | None:
    """Arguments for `read`: two columns of labels and one of times, as far as there are such."""
    columns = [column for column in columns if "\0" not in column.name]  # No command can name it.
    count = _count_column(columns)
    times = [c for c in columns if c.times and not c.times.span().empty]
    # Without names, ids may pass for times. Those of an edge list come last.
    time = times[-1 if times[0].is_unnamed else 0] if times else None
    year = None if time else _year_column(columns)
    usable = [c for c in columns if c not in (count, year, time) and _suits_a_mode(c, n_rows)]
    usable = _one_of_each_list(sorted(usable, key=_mode_preference))
    labelled = sorted(usable[: 2 if time or year else 3], key=columns.index)
    if year:
        labelled.append(year)

    modes = [column.name for column in labelled]
    options: dict[str, Any] = {"modes": modes, "count": count.name if count else None}
    if time and time.times:
        clock = _time_of_day(columns, time) if _lacks_time_of_day(time.times) else None
        name = time.name if clock is None else f"{time.name}+{clock.name}"
        modes.append(f"{name}:{_grain(time.times, has_clock=clock is not None)}")
        options["bad_dates"] = "drop" if time.times.n_bad or time.n_empty else None
        options["date_format"] = "epoch_s" if time.times.is_elapsed else None
        options |= time.times.timeline.main_span().window()
    if len(modes) < 2:
        return None
    options["split"] = [column.name for column in labelled if _holds_lists(column)]
    options["missing"] = "keep" if any(column.n_empty for column in labelled) else None
    return {name: value for name, value in options.items() if value}


def _holds_lists(column: ColumnSurvey) -> bool:
    is_browser = normalize_name(column.name).rstrip(")").endswith("agent")  # As in "(X11; Linux)".
    return column.kind == "list" or (column.share_with(";") > _LIST_SHARE and not is_browser)


def _one_of_each_list(columns: Sequence[ColumnSurvey]) -> list[ColumnSurvey]:
    """Two columns from one list of objects would pair each author with every author's post."""
    firsts: dict[str, ColumnSurvey] = {}
    for column in columns:
        origin = column.name.split(".")[0] if column.kind == "list" else column.name
        firsts.setdefault(origin, column)
    return list(firsts.values())


def _lacks_time_of_day(times: TimeSurvey) -> bool:
    return precision_of(times.reader, times.timeline) == "day"


def _time_of_day(columns: Sequence[ColumnSurvey], date: ColumnSurvey) -> ColumnSurvey | None:
    """The column that completes a date. Others of its kind may be durations."""
    for before, column in zip([None, *columns], columns, strict=False):
        is_likely = before is date if column.is_unnamed else _CLOCK.search(column.name)
        if is_likely and column.kind == "time of day" and not column.n_empty:
            return column
    return None


def _year_column(columns: Sequence[ColumnSurvey]) -> ColumnSurvey | None:
    """The numbers named "year", if they have more than one."""
    year = next(
        (c for c in columns if _YEAR.fullmatch(normalize_name(c.name)) and c.kind == "number"), None
    )
    return year if year and len(year.labels) > 1 else None


def _count_column(columns: Sequence[ColumnSurvey]) -> ColumnSurvey | None:
    """One named as counts are; or a last one of whole numbers, of which 1 is the commonest."""
    for column in columns:
        if column.kind == "number" and not column.n_empty and len(columns) > 2:
            numbers = column.numbers()
            if _COUNT.fullmatch(normalize_name(column.name)) and numbers.min() >= 0:
                return column
            is_whole = (numbers == np.floor(numbers)).all() and numbers.size > 20
            is_mostly_one = numbers.min() == numbers[column.counts.argmax()] == 1
            if column is columns[-1] and is_whole and is_mostly_one:
                return column
    return None


def _suits_a_mode(column: ColumnSurvey, n_rows: int) -> bool:
    is_identifier = len(column.labels) > max(100, 0.9 * column.counts.sum())
    if column.is_unnamed and column.name in ("1", "2") and column.kind == "number":
        is_identifier = False  # The ends of edges, however seldom each occurs.
    if column.kind == "list":
        is_identifier = False  # Its cells differ, even if their labels recur.
    if column.kind in _NO_LABELS or is_identifier or column.n_empty > n_rows / 2:
        return False
    return column.kind != "number" or bool((column.numbers() % 1 == 0).all())


def _mode_preference(column: ColumnSurvey) -> tuple[int, ...]:
    """A sort key: senders and the like first, then short text, then numbers; most labels first.

    Columns without names stay in their order, as an edge list starts with the edge.
    """
    is_constant, name = len(column.labels) < 2, normalize_name(column.name)
    if column.is_unnamed:
        return (is_constant and int(name) > 2,)
    is_party = column.kind == "address" or bool(_PARTY.search(name))
    is_prose = column.kind != "list" and _mean_length(column) > _LONG_TEXT
    is_code = column.kind == "number" or (column.kind == "list" and not name.endswith("name"))
    return is_constant, not is_party, is_prose, is_code, -len(column.labels)


def _mean_length(column: ColumnSurvey) -> float:
    return float(np.mean(as_text(column.labels[:1000]).str.len()))


def _grain(times: TimeSurvey, has_clock: bool) -> str:
    first, last, n_before, n_after = times.timeline.main_span()
    span = (int((last - first).astype(int)) + 1) * DAY
    if not (n_before or n_after):
        span = int((times.span()[1] - times.span()[0]).total_seconds() * 1e6)
    precision = precision_of(times.reader, times.timeline)
    step = max(times.timeline.step, int(days_in(precision)) * DAY)
    if has_clock:
        span, step = span + DAY, HOUR
    suits = (g for g, width in _GRAINS.items() if width >= step and span <= _MOST_BINS * width)
    return next(suits, "quarter" if precision == "quarter" else "year")
