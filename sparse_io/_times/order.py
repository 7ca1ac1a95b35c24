"""Whether the day or the month comes first in a column's dates, and what has shown that.

One date such as 13/04/2020 settles the column. A file that does not show its order takes that of
the other files, if it then lies within two weeks of a date that does. Each separator must show its
own: 13/04/2020 does not settle 03.04.2020. A column that shows neither order needs `date_format`,
and so does one that shows both, even under `bad_dates="drop"`.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from sparse_io._arrays import Mask
from sparse_io._errors import InvalidDataError, show
from sparse_io._times.date_text import DateText, Times

# A file that does not show its order may take it from dates this near.
_SAME_SERIES = np.timedelta64(14, "D")


class DateOrder:
    """The order in one column. `value` is "dayfirst" or "monthfirst", once it is known.

    An `assumed` order, such as a model's, serves unless the first dates that need one show the
    other. `option` writes a value of `date_format` as a message should suggest it. `ambiguous` is
    a date that needs the order, while that is unknown.
    """

    def __init__(
        self, column: str, given: str | None, assumed: str | None, option: Callable[[str], str]
    ) -> None:
        self.value, self.assumed, self._column, self._option = given, assumed, column, option
        self.ambiguous: str | None = None
        self._is_settled = given is not None  # Dates in the other order are then bad dates.
        # By the mark between day and month, in this table: a date that was read in the inferred
        # order and fits the other too, and whether any date has shown that order.
        self._unclear: dict[int, str] = {}
        self._shown: set[int] = set()
        self._unconfirmed: list[tuple[str, int, str]] = []  # A table, a separator and a date.
        self._ever_shown: set[int] = set()
        self._inferred_from: set[int] = set()

    def infer(self, text: pd.Index[Any]) -> None:
        """Find the order, if these dates show it."""
        dates = DateText(text)
        if not dates.needs_order.any():
            return
        if dates.may_start_with_year and not self.assumed:
            raise InvalidDataError(
                f"The dates in column {self._column!r} are ambiguous: in "
                f"{show(text[int(dates.has_short_year.argmax())])} the year may come first or "
                f"last. Give their pattern, as in {self._option('%y-%m-%d')}; or, if it comes "
                f"last, {self._either()}."
            )
        by_day, by_month = dates.times(True).is_valid, dates.times(False).is_valid
        unclear = dates.needs_order & by_day
        by_assumed, by_other = (
            (by_day, by_month) if self.assumed == "dayfirst" else (by_month, by_day)
        )
        if self.assumed and ((by_assumed > by_other).any() or (by_day == by_month).all()):
            self.value, self.ambiguous = self.assumed, None
        elif (by_day != by_month).any():
            self.value = "dayfirst" if by_day.sum() > by_month.sum() else "monthfirst"
            self.ambiguous = None
            self._inferred_from = set(dates.marks[by_day != by_month].tolist())
        elif unclear.any() and self.ambiguous is None:
            self.ambiguous = text[int(unclear.argmax())]

    def read(self, text: pd.Index[Any], dates: DateText) -> Times:
        """The times of some dates, in this order."""
        day_first = self.value == "dayfirst"
        times = dates.times(day_first)
        if self.value is None or self._is_settled:
            return times
        is_ordered = dates.needs_order & times.is_valid
        if self.value != self.assumed:
            self._note_evidence(text, dates, is_ordered)
        elif (is_ordered & dates.shows_order).any():
            self._is_settled = True
            return times
        if not times.is_valid.all():
            self._refuse_other_order(text[dates.times(not day_first).is_valid & ~times.is_valid])
        return times

    def confirm(self) -> None:
        """Note that the dates which showed the order are this table's, although none is read."""
        self._shown |= self._inferred_from

    def end_table(self, table: str) -> None:
        """Note the dates whose order the table itself has not shown."""
        unclear = [(mark, date) for mark, date in self._unclear.items() if mark not in self._shown]
        self._unconfirmed += [(table, mark, date) for mark, date in unclear]
        self._ever_shown |= self._shown
        self._unclear, self._shown = {}, set()

    def check_borrowed(self, days: NDArray[np.datetime64]) -> None:
        """Refuse the dates that `end_table` noted, unless they lie near ones that show the order.

        Otherwise they may come from a country with another order. `days` are those with events.
        """
        after_twelfth = days[(days - days.astype("datetime64[M]")).astype(int) >= 12]
        for table, mark, text in self._unconfirmed:
            micros = DateText(pd.Index([text])).times(self.value == "dayfirst").micros
            distances = np.abs(after_twelfth - micros.astype("datetime64[us]")[0])
            if mark not in self._ever_shown or not (distances <= _SAME_SERIES).any():
                raise self.ambiguity(table, text)

    def adopt(self, other: DateOrder) -> bool:
        """Use another's order if this has none. True if the other has read as this now would."""
        if self.value is None and other.value is not None:
            self.value, self.assumed = other.value, other.assumed
        self.ambiguous = None if self.value else self.ambiguous or other.ambiguous
        return other.value in (None, self.value) and other.ambiguous is None

    def merge(self, later: DateOrder) -> None:
        """Add what later rows have shown."""
        self._unconfirmed += later._unconfirmed
        self._ever_shown |= later._ever_shown
        self._unclear = later._unclear | self._unclear
        self._shown |= later._shown

    def ambiguity(self, source: str, example: str | None = None) -> InvalidDataError:
        """The error for dates whose order no row has shown."""
        return InvalidDataError(
            f"The dates in column {self._column!r} of {source} are ambiguous: in "
            f"{show(example or self.ambiguous)} the day or the month may come first. Give the "
            f"order with {self._either()}."
        )

    def notes(self) -> list[str]:
        """A sentence, if the dates showed another order than was assumed."""
        if self.assumed is None or self.value in (None, self.assumed):
            return []
        return [
            f"The dates in column {self._column!r} have the {_first(self.value)} first and were "
            f"read so, although earlier ones had the {_first(self.assumed)} first. A file that "
            "does not show its order is still read as those were."
        ]

    def _either(self) -> str:
        return f"{self._option('dayfirst')} or {self._option('monthfirst')}"

    def _note_evidence(self, text: pd.Index[Any], dates: DateText, is_ordered: Mask) -> None:
        self._shown.update(np.unique(dates.marks[is_ordered & dates.shows_order]).tolist())
        unclear = np.flatnonzero(is_ordered & ~dates.shows_order)
        marks, firsts = np.unique(dates.marks[unclear], return_index=True)
        for mark, row in zip(marks.tolist(), unclear[firsts].tolist(), strict=True):
            self._unclear.setdefault(mark, text[row])

    def _refuse_other_order(self, dates: pd.Index[Any]) -> None:
        """Refuse dates that fit only the other order.

        To drop them is not safe, as the dates that fit both orders may then be in either.
        """
        if not len(dates) or self.value is None:
            return
        other = "monthfirst" if self.value == "dayfirst" else "dayfirst"
        leave_out = f'{self._option(self.value)} and bad_dates="drop"'
        if self.value == self.assumed:
            raise InvalidDataError(
                f"Column {self._column!r} was read with the {_first(self.value)} first, as other "
                f"dates had it, but holds {show(dates[0])}. If all have the {_first(other)} first, "
                f"give {self._option(other)}; to leave out such rows, {leave_out}."
            )
        raise InvalidDataError(
            f"Column {self._column!r} mixes dates that have the {_first(self.value)} first with "
            f"dates that have the {_first(other)} first, such as {show(dates[0])}. Correct them, "
            f"or give {leave_out} to leave out the latter."
        )


def _first(order: str | None) -> str:
    return "day" if order == "dayfirst" else "month"
