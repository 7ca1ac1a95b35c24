"""The names of sparse_io that this package offers as its own."""

from sparse_io import DataWarning, InvalidDataError, SparseTensor, from_events, read, write

__all__ = ["DataWarning", "InvalidDataError", "SparseTensor", "from_events", "read", "write"]
