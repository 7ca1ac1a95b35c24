"""Keeps BLAS on one thread while a dense solver calls it from the threads of its own pool.

Its own threads would take many times as long on our small products when a core is busy. BLAS has
one setting for the whole process, which is put back when the last such fit ends.
"""

from __future__ import annotations

import functools
import threading
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from typing import Any

_lock, _restore, _fits = threading.Lock(), ExitStack(), 0


@functools.cache
def _libraries() -> Any:
    import scipy.linalg  # noqa: F401  SciPy has a BLAS of its own, which must be loaded to be seen.
    from threadpoolctl import ThreadpoolController

    return ThreadpoolController().select(user_api="blas")


@contextmanager
def serial_blas() -> Iterator[None]:
    """Within this, BLAS starts no threads."""
    global _fits
    with _lock:
        if not _fits:
            _restore.enter_context(_libraries().limit(limits=1))
        _fits += 1
    try:
        yield
    finally:
        with _lock:
            _fits -= 1
            if not _fits:
                _restore.close()
