"""The names of the formats, and telling a file's from its content or else from its name."""

from __future__ import annotations

import itertools
import re
import zipfile
from collections import Counter
from pathlib import PurePath

from sparse_io._core import InvalidDataError, did_you_mean, show
from sparse_io._formats import entries, streams, text, toolbox
from sparse_io._formats.streams import Source

TABLES = ("csv", "tsv", "parquet", "jsonl", "xlsx", "zeek", "mbox", "eml")
DIALECTS = ("toolbox", "pyttb", "sparten", "genten")
TENSORS = ("tns", *DIALECTS, "mtx", "npz", "mat")
MODEL, ZIP = "poissontf", "zip"

_NAMES = {name: name for name in TABLES + TENSORS} | {
    **dict.fromkeys(("json", "ndjson"), "jsonl"),
    **dict.fromkeys(("sptensor", "ktensor"), "pyttb"),
    **{"tab": "tsv", "pq": "parquet", "xlsm": "xlsx", "maildir": "eml"},
    **{"frostt": "tns", "mm": "mtx", "npy": "npz"},
}
_BINARY = {
    b"PAR1\x15": "parquet",
    b"\x93NUMPY": "npz",
    b"MATLAB 5.0 ": "mat",
    b"MATLAB 7.3 ": "mat",
}
_UNREADABLE = {
    rb"\xd0\xcf\x11\xe0": "an old or encrypted workbook. Save it as .xlsx or CSV",
    rb"(?s).{257}ustar[\0 ]": "a tar archive. Extract it, and name the folder",
    rb"7z\xbc\xaf|Rar!\x1a|\x04\x22\x4d\x18": "compressed with 7-Zip, RAR or LZ4. Decompress it",
    rb"\x89HDF": "an HDF5 file, which is not read. Convert it to Parquet",
    rb"SQLite format 3\0": "a database. Export the table as CSV",
}
_LINES_SAMPLED, _QUOTED = 20, re.compile('"[^"]*"')
_HEADER_LINE = rb"[!-9;-~]+:.*\n(?:[ \t].*\n)*"
_TEXT = {
    "mtx": rb"(?i)%%MatrixMarket",
    "zeek": rb"#separator |(?:#.*\n)*#fields\t",
    "jsonl": rb'(?:\[\s*)?\{\s*["}]',
    "mbox": rb"From .*\n[!-9;-~]+:",
    "eml": rb"(?i)(?=(?:%s)*from:)(?=(?:%s)*(?:date|to|subject):)" % (_HEADER_LINE, _HEADER_LINE),
}


class ForeignFileError(InvalidDataError):
    """A file is of a kind that is known, and not read."""


class DocumentError(ForeignFileError):
    """A file of prose or slides, which a folder of logs may hold too."""


def check_format(given: object) -> str:
    """The format that a caller names."""
    if (format := _NAMES.get(str(given).lower().lstrip("."))) is None:
        raise InvalidDataError(
            f"format cannot be {show(given)}.{did_you_mean(str(given), _NAMES)} Use one of "
            f"{', '.join(TABLES + TENSORS)}."
        )
    return format


def without_compression(name: str) -> str:
    """A file's name, less a last part such as `.gz`."""
    path = PurePath(name)
    return path.stem if path.suffix.lower() in streams.SUFFIXES else name


def format_of_name(name: str) -> str | None:
    """By the extension, before those of compression and of rotation, as in `log.csv.1.gz`."""
    _, dot, extension = re.sub(r"\.[0-9]+$", "", without_compression(name)).rpartition(".")
    return _NAMES.get(extension.lower()) if dot else None


def format_of_container(source: Source) -> str | None:
    """The format of a file that is no text, if it is known."""
    head = streams.read_head(source)
    for pattern, what in _UNREADABLE.items():
        if re.match(pattern, head):
            raise ForeignFileError(f"{source.name} is {what}.")
    if not head.startswith((b"PK\x03\x04", b"PK\x05\x06")):
        return next((format for magic, format in _BINARY.items() if head.startswith(magic)), None)
    with streams.open_seekable(source) as file, streams.reporting_damage(source, "zip"):
        names = zipfile.ZipFile(file).namelist()
    if "[Content_Types].xml" in names:
        if any(name.startswith(("word/", "ppt/")) for name in names):
            raise DocumentError(f"{source.name} is a document. Save its table as .xlsx or CSV.")
        if "xl/workbook.bin" in names:
            raise ForeignFileError(f"{source.name} is a binary workbook. Save it as .xlsx or CSV.")
        return "xlsx"
    if "content.xml" in names and "mimetype" in names:
        raise ForeignFileError(f"{source.name} is an OpenDocument file. Save it as .xlsx or CSV.")
    if "model.json" in names and "history.npy" in names:
        return MODEL
    return "npz" if names and all(name.endswith(".npy") for name in names) else ZIP


def format_of_text(source: Source) -> str | None:
    """The format of a text that announces it in its first lines."""
    try:
        head = next(text.utf8_chunks(source)).lstrip()
    except InvalidDataError:  # Not text. If it is read at all, the reader will say so.
        return None
    first = next(filter(None, map(entries.fields_of, head.splitlines())), [])
    if toolbox.KEYWORD.fullmatch(" ".join(first).lower()):
        return "toolbox"
    return next((format for format, pattern in _TEXT.items() if re.match(pattern, head)), None)


def is_list_of_cells(source: Source) -> bool:
    """Whether a text starts as a FROSTT file does."""
    _, first = next(entries.filled_lines(source), (0, []))
    return len(first) > 2 and bool(entries.whole_numbers(first[:-1]))


def looks_like_table(source: Source) -> bool:
    """Whether most of a text's first lines have one number of fields, of two or more."""
    try:
        top = itertools.islice(text.lines(source), _LINES_SAMPLED)
        lines = [text.decode(line) for _, line in top if line.strip()]
    except InvalidDataError:  # Not text.
        return False
    for separator in ",\t;|":
        widths = Counter(_QUOTED.sub("", line).count(separator) for line in lines)
        if any(width and n_lines > max(1, len(lines) / 2) for width, n_lines in widths.items()):
            return True
    return False
