"""Keeping labels from being run as formulas when a CSV file is opened in a spreadsheet."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd

from sparse_io._core.labels import as_numbers

_FORMULA = r"[\s']*[=+\-@][\s\S]"  # Apostrophes too, so that `from_inert` can undo the guard.


def as_inert(text: pd.Index[Any]) -> pd.Index[Any]:
    """Put an apostrophe before what looks like a formula. A negative number is none."""
    is_formula = np.asarray(text.str.match(_FORMULA)) & np.isnan(as_numbers(text))
    return text.where(~is_formula, "'" + text)


def from_inert(text: pd.Index[Any]) -> pd.Index[Any]:
    """Invert `as_inert`."""
    return text.where(~np.asarray(text.str.match("'" + _FORMULA)), text.str.slice(1))
