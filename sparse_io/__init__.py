"""Labelled sparse tensors, from event tables and tensor files."""

from sparse_io.errors import DataWarning, InvalidDataError
from sparse_io.events import from_events
from sparse_io.reading import read
from sparse_io.tensor import SparseTensor
from sparse_io.writing import write

__all__ = ["DataWarning", "InvalidDataError", "SparseTensor", "from_events", "read", "write"]
