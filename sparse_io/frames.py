"""A pandas DataFrame as a table of events."""

from __future__ import annotations

from collections.abc import Iterator, Sequence

import pandas as pd

from sparse_io.errors import InvalidDataError, show
from sparse_io.table import Batch, Column, encode


class FrameTable:
    """The columns of a DataFrame, followed by the named levels of its index."""

    name = "the table"
    is_text = False

    def __init__(self, frame: object) -> None:
        if not isinstance(frame, pd.DataFrame):
            raise InvalidDataError(
                f"Events must be a pandas DataFrame; got a {type(frame).__name__}. "
                "For a file, use read()."
            )
        self._frame = frame
        self._levels = [
            level
            for level, name in enumerate(frame.index.names)
            if name is not None and name not in frame.columns
        ]
        names = [*frame.columns, *(frame.index.names[level] for level in self._levels)]
        self.columns = [str(name) for name in names]

    def batches(self, positions: Sequence[int]) -> Iterator[Batch]:
        """One batch, since the rows are in memory already."""
        columns = [self._encode(position) for position in positions]
        yield Batch(columns, lambda row: f"index {show(self._frame.index[row])}")

    def _encode(self, position: int) -> Column:
        level = position - self._frame.shape[1]
        try:
            if level < 0:
                return encode(self._frame.iloc[:, position])
            return encode(self._frame.index.get_level_values(self._levels[level]))
        except (TypeError, NotImplementedError):
            raise InvalidDataError(
                f"Column {self.columns[position]!r} holds lists or other nested values. "
                "Give each label a row of its own, as DataFrame.explode does."
            ) from None
