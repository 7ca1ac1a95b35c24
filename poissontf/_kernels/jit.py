"""The decorators that compile our code, so that numba's options are set in one place.

Compiled code never allocates: its wrapper hands it workspace. That lets us switch off numba's
reference counting, whose atomic updates would make threads fight over shared arrays.
"""

from __future__ import annotations

import hashlib
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple, TypeVar, cast

import numba
from numba.extending import intrinsic

from poissontf._kernels.cache import KernelCache
from poissontf._kernels.pipeline import PIPELINE

F = TypeVar("F", bound=Callable[..., Any])

CHECK_BOUNDS = bool(numba.config.BOUNDSCHECK)

# `_nrt` and the switches of the wrappers are not in numba's manual. It refuses an option that it
# does not know, so a release without them would fail loudly.
_OPTIONS = {
    "error_model": "numpy",
    "fastmath": False,
    "no_cfunc_wrapper": True,
    "_nrt": False,
    "pipeline_class": PIPELINE,
}


def _source_digest() -> str:
    package = Path(__file__).parents[1]
    paths = (path for name in STAMPED_FOLDERS for path in (package / name).rglob("*.py"))
    return hashlib.sha256(b"".join(map(Path.read_bytes, sorted(paths)))).hexdigest()[:16]


STAMPED_FOLDERS = ("_kernels", "_solvers")
"""All that compiled code calls or reads, constants and records too, must lie in these."""

SOURCE_DIGEST = _source_digest()

# Numba's own stamp for its cache sees neither the files of a kernel's callees nor bounds checks.
_STAMP = f"{SOURCE_DIGEST}_checked" if CHECK_BOUNDS else SOURCE_DIGEST


KERNELS: list[Any] = []
"""All that have been imported."""


class KernelStatus(NamedTuple):
    """How a kernel that this process has used stands with the cache."""

    name: str
    was_compiled: bool  # And not loaded.
    folder: str | None
    error: str | None


def used_kernels() -> list[KernelStatus]:
    """The kernels that this process has compiled or loaded."""
    return [
        KernelStatus(
            f"{used.__module__}.{used.__qualname__}",
            bool(used.stats.cache_misses),
            used.stats.cache_path,
            used._cache.error and used._cache.error.strerror,
        )
        for used in KERNELS
        if used.overloads
    ]


def kernel(function: F) -> F:
    """Compile a function that Python calls. It releases the GIL and is cached on disk."""
    function.__qualname__ += f"_{_STAMP}"
    compiled = numba.njit(nogil=True, **_OPTIONS)(function)
    compiled._cache = KernelCache(function)  # Where `cache=True` puts numba's own.
    KERNELS.append(compiled)
    return cast("F", compiled)


def variant(compiled: F) -> F:
    """A second `kernel` from the source of one, for other argument types: each serves one set.

    The name is stamped once more, which gives it cache files of its own.
    """
    return kernel(cast("F", getattr(compiled, "py_func", compiled)))


def routine(function: F) -> F:
    """Compile a function that only compiled code may call; it is cached with its callers.

    Numba passes `forceinline` on, so one that an `inline` calls first is inlined too.
    """
    return cast("F", numba.njit(no_cpython_wrapper=True, **_OPTIONS)(function))


def inline(function: F) -> F:
    """A `routine` that is small or hot enough to be copied into each caller."""
    return cast("F", numba.njit(no_cpython_wrapper=True, forceinline=True, **_OPTIONS)(function))


def macro(function: F) -> F:
    """An `inline` that numba expands itself: slower to compile, but free to return records."""
    return cast("F", numba.njit(inline="always", **_OPTIONS)(function))


def primitive(definition: Callable[..., Any]) -> Callable[..., Any]:
    """An operation written in LLVM: maps argument types to a signature and a code emitter."""
    return cast("Callable[..., Any]", intrinsic(definition))
