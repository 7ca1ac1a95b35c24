"""Imports of the packages that an install may lack."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager


@contextmanager
def needed(purpose: str, package: str, extra: str | None = None) -> Iterator[None]:
    """Turn a failed import in the block into one that says what to install."""
    try:
        yield
    except ImportError as error:
        target = f"'poissontf[{extra}]'" if extra else package
        raise ImportError(
            f"{purpose} needs {package}, which cannot be imported ({error}). Install it with: "
            f"pip install {target}"
        ) from error
