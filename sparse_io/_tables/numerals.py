"""Reading a column of numbers in text: which mark is decimal, and which groups thousands."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd

from sparse_io._arrays import Floats
from sparse_io._errors import InvalidDataError, show
from sparse_io._labels import as_numbers, as_text
from sparse_io._tables.columns import Column

_PLAIN = str.maketrans(
    {chr(0xFF00 + code - 0x20): chr(code) for code in b"0123456789+-.,"}  # Full-width forms.
    | dict.fromkeys("\u00a0\u202f\u2009\u2019'", " ")
    | {"\u2212": "-"}
)
_SWAP = str.maketrans(".,", ",.")
_GROUPED = r"[+-]?[1-9][0-9]{0,2}((,[0-9]{3})+|( [0-9]{3})+)(\.[0-9]*)?"
# What programs write in place of a number that is missing.
NO_NUMBER = ("NA", "N/A", "n/a", "NaN", "nan", "NULL", "null", "None", "\\N", "-")
_GIVE_MARK = 'Give the decimal mark, as decimal="," or decimal=".".'
REWRITE_NUMBERS = (
    "Write thousands without a mark, as 1200, and a fraction with a further 0, as 1.2000."
)


class NumberReader:
    """Reads one column, batch by batch, keeping what earlier batches showed about its mark."""

    def __init__(self, decimal: str | None) -> None:
        self.decimal = decimal
        self.ambiguous: str | None = (
            None  # A number that depends on the mark, while that is unknown.
        )

    def infer_format(self, column: Column) -> None:
        """Find the decimal mark from these values, if it is not yet known."""
        values = column.distinct
        if self.decimal or column.decimal or values.dtype.kind in "biuf":
            return
        if values.dtype == object:  # A float or a Decimal among the text is a number already.
            values = values[np.array([isinstance(value, str) for value in values], dtype=bool)]
        by_point, by_comma = _parse(values, "."), _parse(values, ",")
        is_point, is_comma = np.isfinite(by_point), np.isfinite(by_comma)
        is_unclear = is_point & (by_point != by_comma)
        if (is_point != is_comma).any():
            self.decimal = "," if is_comma.sum() > is_point.sum() else "."
            self.ambiguous = None
        elif is_unclear.any() and self.ambiguous is None:
            self.ambiguous = values[int(is_unclear.argmax())]

    def check(self, place: str, cure: str = _GIVE_MARK) -> None:
        """Refuse the numbers in `place` if none has shown the mark that one of them needs."""
        if self.ambiguous is not None:
            mark = "comma" if "," in self.ambiguous else "point"
            raise InvalidDataError(
                f"The numbers in {place} are ambiguous: in {show(self.ambiguous)} the {mark} may "
                f"be decimal or separate thousands. {cure}"
            )

    def adopt_format(self, other: NumberReader) -> bool:
        """Use another reader's mark if this one has none. True if the two then agree."""
        self.decimal = self.decimal or other.decimal
        self.ambiguous = None if self.decimal else self.ambiguous or other.ambiguous
        return other.ambiguous is None and other.decimal in (None, self.decimal)

    def read(self, column: Column) -> Floats:
        """Each distinct value as a number, or NaN."""
        return _parse(column.distinct, column.decimal or self.decimal or ".")


def _parse(values: pd.Index[Any], decimal: str) -> Floats:
    numbers = as_numbers(values)
    if values.dtype.kind in "biuf" or values.empty:
        return numbers
    is_unread = np.isnan(numbers)
    if decimal == ",":
        is_unread |= np.asarray(as_text(values).str.contains(".", regex=False))
        if values.dtype == object:  # A float among the text is a number already.
            is_unread &= [isinstance(value, str) for value in values]
    if is_unread.any():
        text = as_text(values[is_unread]).str.translate(_PLAIN).str.strip()
        text = text.str.translate(_SWAP) if decimal == "," else text
        bare = text.str.replace("[, ]", "", regex=True)
        numbers = numbers.copy()
        numbers[is_unread] = as_numbers(text.where(~np.asarray(text.str.fullmatch(_GROUPED)), bare))
    return numbers
