"""Writing to the standard streams, without control characters."""

from __future__ import annotations

import json
import os
import sys
from collections.abc import Iterable, Mapping
from contextlib import suppress
from typing import TextIO

from poissontf._report import printable
from sparse_io import without_secrets


def print_lines(lines: Iterable[str]) -> None:
    """Write results to standard output. A closed pipe, as after `| head`, is no error."""
    with suppress(BrokenPipeError):
        _write(sys.stdout, lines)


def print_json(result: Mapping[str, object]) -> None:
    """Write one JSON object, on one line, to standard output."""
    print_lines([json.dumps(result, allow_nan=False)])


def print_message(message: str) -> None:
    """Write a message to standard error, as one line and without the secrets of URLs."""
    with suppress(OSError):
        _write(sys.stderr, [without_secrets(message)])


def _write(stream: TextIO | None, lines: Iterable[str]) -> None:
    if stream is None:
        return
    encoding = stream.encoding or "utf-8"
    text = "".join(printable(line) + "\n" for line in lines)
    try:
        stream.write(text.encode(encoding, "backslashreplace").decode(encoding))
        stream.flush()
    except OSError:
        # Python would flush the buffer again on exit, complain, and change the exit status.
        with open(os.devnull, "w") as nowhere:
            os.dup2(nowhere.fileno(), stream.fileno())
        raise
