"""What a worker's package must have in common with the client's."""

from __future__ import annotations

import hashlib
import sys
from pathlib import Path


def stamp() -> str:
    """The version, and a digest of the source, as two checkouts may share a version."""
    root, digest = Path(__file__).parents[3], hashlib.sha256()
    for package in "poissontf", "sparse_io":
        for path in sorted((root / package).rglob("*.py"), key=Path.as_posix):
            digest.update(path.read_bytes().replace(b"\r\n", b"\n"))
    version = sys.modules["poissontf"].__version__
    return f"poissontf version {version} (source {digest.hexdigest()[:8]})"
