"""The one table of file formats. A new format is a module, and an entry here."""

from __future__ import annotations

import pkgutil
import re
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

from sparse_io._errors import InvalidDataError, did_you_mean, show
from sparse_io._files import without_compression

_MAIL_HEADER = rb"(?:[!-9;-~]+:.*\n(?:[ \t].*\n)*)"
_EML_START = rb"(?i)(?=%s*from:)(?=%s*(?:date|to|subject):)" % (_MAIL_HEADER, _MAIL_HEADER)
_SOME_LINES = rb"(?:[^\r\n]*+[\r\n]++){0,10}?"
# Below a header, requests are one column of a table.
_SOME_TITLES = rb'(?:(?![\w ."-]++[\t,;|][\w"])[^\r\n]*+[\r\n]++){0,10}?'
_REQUEST = rb'[\w.:%-]++(?:,? (?:[^\s"\[]++|"")){2,8} \[[^\]\r\n]{19,40}\] "[^\r\n]*?" [0-9]{3} '
_FLOW_LOG_START = (
    rb"(?=[a-z -]*\bsrcaddr\b)[a-z -]*\bdstaddr\b[a-z -]*[\r\n]"
    rb"|(?:[a-z -]++[\r\n]++)?(?:[\w.:-]++ )*?eni-[0-9a-f]{8,17} "
)
_TOOLBOX_START = (
    rb"(?i)(?:\s|(?:#|//|%|```|\x1a)[^\r\n]*[\r\n])*+"  # Blank lines and comments.
    rb"(?:sptensor|ktensor|tensor|matrix|facmatrix)(?:[ \t]+indices-start-at-(?:zero|one))?"
    rb"[ \t]*(?:#|//|[\r\n\x1a]|\Z)"
)


@dataclass(frozen=True)
class Format:
    """A format: how a file of it is recognised, and the functions that read and write it.

    A function is named as "module:function". Its module is imported on first use, so that reading
    one format does not load the libraries of all others.

    Attributes
    ----------
    name : what `format=` takes. It is an extension too.
    reader : for events `reader(source, wanted) -> list[Table]`, where `wanted` has the names that
        each needed column may have; for a tensor `reader(source) -> Content`.
    writer : `writer(tensor, path, name)`, if tensors can be written.
    holds_events : whether a file is a table of events, and not a tensor.
    extensions : further extensions, without their point.
    magic : a pattern for the first bytes of a binary file. It overrules `format=`.
    zip_members : for a format that is a zip archive, a test of the names of its members.
    text_start : a pattern for the start of a text, after any white space.
    joins_files : whether the reader takes a list of all such sources, and not one at a time.
    options : those of `read`'s options that only some formats have.
    """

    name: str
    reader: str
    writer: str | None = None
    holds_events: bool = False
    extensions: tuple[str, ...] = ()
    magic: bytes | None = None
    zip_members: Callable[[Sequence[str]], bool] | None = None
    text_start: bytes | None = None
    joins_files: bool = False
    options: tuple[str, ...] = ()

    def read(self, *arguments: Any) -> Any:
        """Call the reader."""
        return _function(self.reader, self.holds_events)(*arguments)

    def write(self, tensor: object, path: Path) -> None:
        """Call the writer."""
        _function(str(self.writer), self.holds_events)(tensor, path, self.name)


def _function(name: str, is_for_tables: bool) -> Any:
    package = "_table_formats" if is_for_tables else "_tensor_formats"
    return pkgutil.resolve_name(f"sparse_io.{package}.{name}")


def _is_workbook(members: Sequence[str]) -> bool:
    return "[Content_Types].xml" in members


def _are_arrays(members: Sequence[str]) -> bool:
    return bool(members) and all(name.endswith(".npy") for name in members)


_events = partial(Format, holds_events=True)
_DELIMITED = "delimited:open_delimited", "delimited:write_delimited"
_TOOLBOX = "toolbox:read_toolbox", "toolbox:write_sptensor"

# Where a file fits several patterns, the first entry wins.
FORMATS = [
    _events("csv", *_DELIMITED, extensions=("edges", "edgelist"), options=("names",)),
    _events("tsv", *_DELIMITED, extensions=("tab",), options=("names",)),
    _events(
        "parquet",
        "parquet:open_parquet",
        "parquet:write_parquet",
        extensions=("pq",),
        magic=rb"PAR1\x15",
    ),
    _events(
        "jsonl",
        "jsonlines:open_json",
        extensions=("json", "ndjson"),
        text_start=rb'(?:\[\s*)?\{\s*["}]',
    ),
    _events(
        "xlsx",
        "workbook:open_sheets",
        extensions=("xlsm",),
        zip_members=_is_workbook,
        options=("sheet", "names"),
    ),
    _events("zeek", "zeek:open_zeek", text_start=rb"#separator |(?:#.*\n)*#fields\t"),
    _events("mbox", "mail:open_mail", text_start=rb"From .*\n[!-9;-~]+:", joins_files=True),
    _events(
        "eml", "mail:open_mail", extensions=("maildir",), text_start=_EML_START, joins_files=True
    ),
    _events("w3c", "w3c:open_w3c", text_start=_SOME_LINES + rb"(?i:#Fields:)"),
    _events("combined", "combined:open_combined", text_start=_SOME_TITLES + _REQUEST),
    _events("vpc", "vpc:open_vpc", text_start=_FLOW_LOG_START, options=("names",)),
    Format("tns", "frostt:read_frostt", "frostt:write_frostt", extensions=("frostt",)),
    Format("toolbox", *_TOOLBOX, text_start=_TOOLBOX_START),
    Format("pyttb", *_TOOLBOX, extensions=("sptensor", "ktensor")),
    Format("sparten", *_TOOLBOX),
    Format("genten", *_TOOLBOX),
    Format(
        "mtx",
        "matrix_market:read_matrix_market",
        "matrix_market:write_matrix_market",
        extensions=("mm",),
        text_start=rb"(?i)%%?MatrixMarket",
    ),
    Format(
        "npz",
        "npz:read_npz",
        "npz:write_npz",
        extensions=("npy",),
        magic=rb"\x93NUMPY",
        zip_members=_are_arrays,
        options=("variable",),
    ),
    Format(
        "mat",
        "matlab:read_matlab",
        magic=rb"MATLAB (5\.0|7\.3) ",
        joins_files=True,
        options=("variable",),
    ),
]
TOOLBOX_DIALECTS = tuple(each.name for each in FORMATS if each.reader == _TOOLBOX[0])


def find_format(word: str) -> Format | None:
    """The format that has this name or extension, in any case."""
    return next((each for each in FORMATS if word.lower() in (each.name, *each.extensions)), None)


def check_format(given: object) -> Format:
    """The format that a caller names."""
    found = find_format(str(given).lstrip("."))
    if found is None:
        words = [word for each in FORMATS for word in (each.name, *each.extensions)]
        raise InvalidDataError(
            f"format cannot be {show(given)}.{did_you_mean(str(given), words)} Use one of "
            f"{', '.join(each.name for each in FORMATS)}."
        )
    return found


def writable_formats() -> list[str]:
    """The names of the formats that `write` takes, with those made for tensors first."""
    in_order = sorted(FORMATS, key=lambda each: each.holds_events)
    return [each.name for each in in_order if each.writer]


def format_of_name(name: str) -> str | None:
    """By the extension, before those of compression and of rotation, as in `log.csv.1.gz`."""
    _, dot, extension = re.sub(r"\.[0-9]+$", "", without_compression(name)).rpartition(".")
    found = find_format(extension) if dot else None
    return None if found is None else found.name


def is_tensor_format(name: str) -> bool:
    """Whether this is the name of a format that holds a tensor, and not a table."""
    return any(each.name == name and not each.holds_events for each in FORMATS)
