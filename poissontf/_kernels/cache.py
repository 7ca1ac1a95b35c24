"""Where compiled kernels are kept between runs.

Numba ignores a folder that it cannot write to. A container's image or a shared installation is
filled once and then only read, so we look there as well.
"""

from __future__ import annotations

import pickle
from collections.abc import Callable
from contextlib import suppress
from typing import Any

from numba.core import caching

# A crash can leave a file of the cache cut short.
_DAMAGED = (EOFError, pickle.UnpicklingError)


class _ReadOnlyLocator:
    def ensure_cache_path(self) -> None:
        """Skip numba's test that the folder can be written."""


class _ReadOnlyImpl(caching.CompileResultCacheImpl):
    _locator_classes = tuple(
        type(locator.__name__, (_ReadOnlyLocator, locator), {})
        for locator in caching.CompileResultCacheImpl._locator_classes
    )


class _ReadOnlyCache(caching.FunctionCache):
    _impl_class = _ReadOnlyImpl


def _open(kind: Any, function: Callable[..., Any]) -> Any:
    try:
        return kind(function)
    except RuntimeError:  # No folder will do.
        return caching.NullCache()


class KernelCache:
    """Reads from the folder that numba prefers, and from the first one that it can write to.

    It stands in for numba's `FunctionCache`.

    Attributes
    ----------
    cache_path
        Where the kernel was found, or else where it is to be saved. None if nothing is writable.
    error
        Why the kernel could not be saved, as on a full disk. It runs all the same.
    """

    def __init__(self, function: Callable[..., Any]) -> None:
        self._preferred = _open(_ReadOnlyCache, function)
        self._writable = _open(caching.FunctionCache, function)
        self.cache_path: str | None = self._writable.cache_path
        self.error: OSError | None = None

    def load_overload(self, signature: Any, context: Any) -> Any:
        """The compiled kernel, or None."""
        for cache in (self._preferred, self._writable):
            with suppress(OSError, *_DAMAGED):
                if found := cache.load_overload(signature, context):
                    self.cache_path = cache.cache_path
                    return found
        return None

    def save_overload(self, signature: Any, compiled: Any) -> None:
        """Keep a compiled kernel, if that is possible."""
        try:
            try:
                self._writable.save_overload(signature, compiled)
            except _DAMAGED:
                self._writable.flush()
                self._writable.save_overload(signature, compiled)
        except OSError as error:
            self.error = error

    def flush(self) -> None:
        """Forget what was saved, as numba's `recompile` asks."""
        self._writable.flush()
