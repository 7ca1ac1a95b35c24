"""Labels as arrays of numbers, times or text, for formats that know no more types than those.

Numbers, booleans, times and text keep their types, and other labels become text.
"""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from sparse_io._errors import InvalidDataError
from sparse_io._labels import as_distinct_text, is_missing, make_index, plain_index, with_missing
from sparse_io._times import zones


class PlainLabels(NamedTuple):
    """The labels that are present, with times in UTC if there is a `zone`.

    `missing` is the position among all labels of the missing one.
    """

    values: NDArray[Any]
    zone: str | None = None
    missing: int | None = None

    @classmethod
    def of(cls, labels: pd.Index[Any]) -> PlainLabels:
        """Labels of any other type become text."""
        is_absent = is_missing(labels)
        missing = int(is_absent.argmax()) if is_absent.any() else None
        present = labels[~is_absent]
        if isinstance(present, pd.CategoricalIndex):
            present = make_index(present.tolist())
        present = plain_index(present)
        if isinstance(present, pd.DatetimeIndex) and present.tz is not None:
            return cls(present.tz_convert(None).to_numpy(), zones.zone_name(present.tz), missing)
        if present.dtype.kind in "biufM":
            return cls(present.to_numpy(), None, missing)
        if is_absent.sum() > 1:
            raise InvalidDataError(f"Mode {labels.name!r} has several missing labels. Keep one.")
        return cls(as_distinct_text(present.rename(labels.name)).to_numpy(object), None, missing)

    def to_index(self) -> pd.Index[Any]:
        """Invert `of`."""
        labels = plain_index(make_index(self.values))
        if self.zone is not None:
            labels = pd.DatetimeIndex(labels, tz="UTC").tz_convert(zones.zone_name(self.zone))
        if self.missing is None:
            return labels
        return with_missing(labels).take(np.insert(np.arange(len(labels)), self.missing, -1))
