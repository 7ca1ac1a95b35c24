"""The logger "sparse_io", which gets a line for each file that is read."""

from __future__ import annotations

import logging
from collections.abc import Iterator, Sequence

from sparse_io._errors import plural
from sparse_io._tables import Batch, Table
from sparse_io._tensor import Content, Kruskal, SparseTensor

_LOG = logging.getLogger("sparse_io")


def log_content(name: str, format: str, content: Content) -> None:
    """Log a file that was read whole."""
    if isinstance(content, SparseTensor):
        size = plural(content.nnz, "nonzero")
    elif isinstance(content, Kruskal):
        size = "a model"
    else:
        size = plural(content.size, "cell")
    _LOG.info("Read %s as %s: %s", name, format, size)


class LoggedTable:
    """A table that is logged once, when it has first been read to its end."""

    def __init__(self, table: Table, format: str) -> None:
        self.name, self.is_text, self.columns = table.name, table.is_text, table.columns
        self._table, self._format, self._is_logged = table, format, False

    def batches(self, positions: Sequence[int]) -> Iterator[Batch]:
        """The batches of the table."""
        n_rows = 0
        for batch in self._table.batches(positions):
            n_rows += batch.columns[0].codes.size
            yield batch
        if not self._is_logged:
            self._is_logged = True
            _LOG.info("Read %s as %s: %s", self.name, self._format, plural(n_rows, "row"))
