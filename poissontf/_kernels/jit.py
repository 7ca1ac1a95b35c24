"""The decorators that compile our code, so that numba's options are set in one place.

Compiled code never allocates: its wrapper hands it workspace. That lets us switch off numba's
reference counting, whose atomic updates would make threads fight over shared arrays.
"""

from __future__ import annotations

import hashlib
from collections.abc import Callable
from pathlib import Path
from typing import Any, TypeVar, cast

import numba
from numba.extending import intrinsic

F = TypeVar("F", bound=Callable[..., Any])

CHECK_BOUNDS = bool(numba.config.BOUNDSCHECK)

# `_nrt` and the switches of the wrappers are not in numba's manual. It refuses an option that it
# does not know, so a release without them would fail loudly.
_OPTIONS = {"error_model": "numpy", "fastmath": False, "no_cfunc_wrapper": True, "_nrt": False}


def stamped_sources() -> dict[Path, bytes]:
    """The files whose edits make every kernel compile again: this one, and those that import it.

    All that compiled code calls or reads, constants and records too, must be in one of them.
    """
    package = Path(__file__).parents[1]
    paths = (path for name in ("_kernels", "_solvers") for path in (package / name).rglob("*.py"))
    sources = ((path, path.read_bytes()) for path in sorted(paths))
    return {
        path: source
        for path, source in sources
        if b"kernels.jit import" in source or path.name == "jit.py"
    }


def _source_digest() -> str:
    """Stamp for the cache. Numba's own sees neither a kernel's callees' files nor bounds checks."""
    digest = hashlib.sha256(bytes([CHECK_BOUNDS]))
    for source in stamped_sources().values():
        digest.update(source)
    return digest.hexdigest()[:12]


_DIGEST = _source_digest()


def kernel(function: F) -> F:
    """Compile a function that Python calls. It releases the GIL and is cached on disk."""
    function.__qualname__ += f"_{_DIGEST}"
    try:
        return cast("F", numba.njit(nogil=True, cache=True, **_OPTIONS)(function))
    except RuntimeError:  # No folder is writable, so compile in every process.
        return cast("F", numba.njit(nogil=True, **_OPTIONS)(function))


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
