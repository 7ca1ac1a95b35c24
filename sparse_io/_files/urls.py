"""Telling a URL from a path, and showing one without its secrets."""

from __future__ import annotations

import re

# fsspec chains protocols, as in `simplecache::s3://`. One letter is a drive of Windows.
_PROTOCOL = re.compile(r"(?:\w+::)*[A-Za-z][\w+.-]+://")
# A password may hold a slash, and then only its colon tells it from a host with a port.
_LOGIN = re.compile(r"(?<=://)(?:[^/:\s\[]*:(?![0-9]+[/?\s]|:)(?:[^?\n]*|.*?)|[^/?\s]*)@")
# Elsewhere than on the web, a question mark may be part of a pattern.
_QUERY = re.compile(r"(?i)(https?://[^?#\s]*[?#]|://[^?\s]*\?(?=[\w.%-]+=))\S+")


def is_url(path: object) -> bool:
    """Whether this is text such as `s3://bucket/key`."""
    return isinstance(path, str) and _PROTOCOL.match(path) is not None


def without_secrets(text: str) -> str:
    """A text in which each URL has `***` for its login and its query, where signatures go."""
    return _QUERY.sub(r"\1***", _LOGIN.sub("***@", text))


def local_part(path: str) -> str | None:
    """The path or pattern on this machine that a path or URL leads to, if it does."""
    if not is_url(path):
        return path
    innermost = re.sub(r"^(?:file|local)://", "", path.rpartition("::")[2])
    return None if is_url(innermost) else innermost
