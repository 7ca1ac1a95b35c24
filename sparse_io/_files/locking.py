"""Reading a file and replacing it, without losing another process's change in between."""

from __future__ import annotations

import contextlib
import os
import sys
from collections.abc import Iterator
from pathlib import Path


def version(path: Path) -> tuple[int, int, int]:
    """What changes whenever the file is rewritten or replaced."""
    status = path.stat()
    return status.st_ino, status.st_mtime_ns, status.st_size


@contextlib.contextmanager
def locked(path: Path) -> Iterator[None]:
    """Wait until no other process has the file locked. The lock ends with its process."""
    if sys.platform == "win32":  # There an open file cannot be replaced.
        yield
        return
    import fcntl

    while True:
        with path.open("r+b") as file:  # NFS locks only a file that is open for writing.
            fcntl.flock(file, fcntl.LOCK_EX)
            # The last holder may have put a new file in the place of the one that is locked.
            if os.path.samestat(os.fstat(file.fileno()), path.stat()):
                yield
                return
