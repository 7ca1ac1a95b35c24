"""Keeps BLAS on one thread while a dense solver calls it from the threads of its own pool.

Its own threads would take many times as long on our small products when a core is busy. Some
libraries have one setting for the process, which is put back when the last such fit ends. Others
have one for each thread, which each fit puts back itself. `threadpool_limits` alone would leave
the first kind on one thread for good after two fits overlap.
"""

from __future__ import annotations

import functools
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

_lock = threading.Lock()
_fits = 0  # How many are inside `serial_blas`.
_shared: dict[Any, int] = {}  # The thread counts to restore, for libraries with one per process.


@functools.cache
def _libraries() -> Any:
    import scipy.linalg  # noqa: F401  SciPy has a BLAS of its own, which must be loaded to be seen.
    from threadpoolctl import ThreadpoolController

    return ThreadpoolController().select(user_api="blas")


def _set_threads(counts: dict[Any, int]) -> None:
    if not counts:
        return
    for library, count in counts.items():
        library.set_num_threads(count)
    # threadpoolctl ignores all other threads' settings until this one has left such a block.
    with _libraries().limit():
        pass


def _limit() -> dict[Any, int]:
    """Limit each library to one thread. Return the former counts of those that had more."""
    counts = {library: library.num_threads or 1 for library in _libraries().lib_controllers}
    found = {library: count for library, count in counts.items() if count > 1}
    _set_threads(dict.fromkeys(found, 1))
    return found


@contextmanager
def serial_blas() -> Iterator[None]:
    """Within this, BLAS starts no threads."""
    global _fits
    with _lock:
        found = _limit()
        if not _fits:
            _shared.update(found)
        else:  # Another thread's limit did not reach this one.
            for library in found:
                _shared.pop(library, None)
        _fits += 1
    try:
        yield
    finally:
        with _lock:
            _fits -= 1
            _set_threads({each: count for each, count in found.items() if each not in _shared})
            if not _fits:
                _set_threads(_shared)
                _shared.clear()


def join_serial_blas() -> None:
    """Bring a new thread of a pool under the limit, if there is one. It ends with that thread."""
    with _lock:
        if _fits:
            _limit()
