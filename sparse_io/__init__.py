"""Labelled sparse tensors, from event tables and tensor files."""

from sparse_io._core.errors import DataWarning, InvalidDataError
from sparse_io._core.tensor import SparseTensor
from sparse_io._events.events import from_events
from sparse_io._files.reading import read
from sparse_io._files.writing import write

__all__ = ["DataWarning", "InvalidDataError", "SparseTensor", "from_events", "read", "write"]

# Tracebacks and pickles then name the package, and its private modules are free to move.
for _name in __all__:
    globals()[_name].__module__ = __name__
