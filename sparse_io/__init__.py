"""Labelled sparse tensors, from event tables and tensor files."""

from sparse_io.errors import DataWarning, InvalidDataError
from sparse_io.events import from_events
from sparse_io.files import read, write
from sparse_io.tensor import SparseTensor

__all__ = ["DataWarning", "InvalidDataError", "SparseTensor", "from_events", "read", "write"]
