"""Labelled sparse tensors, from event tables and tensor files.

`__all__` is the documented interface. The stub file lists further names, which poissontf builds on
and which may change. Each is imported on first use.

The package works without poissontf, and does not import numba. Its logger, "sparse_io", gets an
INFO line with the format and size of each file, sheet or mailbox that is read or written.
"""

import lazy_loader

__getattr__, __dir__, _ = lazy_loader.attach_stub(__name__, __file__)
__all__ = ["DataWarning", "InvalidDataError", "SparseTensor", "from_events", "read", "write"]
