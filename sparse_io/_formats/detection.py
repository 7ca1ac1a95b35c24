"""Telling a file's format from its content, or else from its name."""

from __future__ import annotations

import itertools
import re
import zipfile
from collections import Counter

from sparse_io._errors import InvalidDataError
from sparse_io._files import (
    Source,
    decode,
    numbered_lines,
    open_seekable,
    read_head,
    reporting_damage,
    utf8_chunks,
)
from sparse_io._formats.table import FORMATS, TOOLBOX_DIALECTS, format_of_name
from sparse_io._tensor_formats import may_be_frostt

# Two kinds of file that no format reads: poissontf's own models, and archives of other files.
MODEL, ZIP = "poissontf", "zip"

_UNREADABLE = {
    rb"\xd0\xcf\x11\xe0": "an old or encrypted workbook. Save it as .xlsx or CSV",
    rb"7z\xbc\xaf|Rar!\x1a|\x04\x22\x4d\x18": "compressed with 7-Zip, RAR or LZ4. Decompress it",
    rb"\x89HDF": "an HDF5 file, which is not read. Convert it to Parquet",
    rb"SQLite format 3\0": "a database. Export the table as CSV, or pass a cursor to from_events()",
}
_LINES_SAMPLED = 20
_QUOTED = re.compile('"[^"]*"')


class ForeignFileError(InvalidDataError):
    """A file is of a kind that is known, and not read."""


class DocumentError(ForeignFileError):
    """A file of prose or slides, which a folder of logs may hold too."""


def detect_format(source: Source) -> str | None:
    """The name of a file's format, or `MODEL` or `ZIP`. None if nothing tells it."""
    given = source.options.format
    binary = _format_of_binary(source)
    if binary is not None:
        return binary
    if given not in (None, "tns"):  # The Tensor Toolbox's files are often named .tns too.
        return given
    by_name = given or format_of_name(source.file_name)
    by_text = _format_of_text(source)
    if by_text == "toolbox" and by_name in TOOLBOX_DIALECTS:
        return by_name
    # The title above a table may be the word "matrix", or say "From:" and "To:".
    if by_text in ("toolbox", "eml") and by_name in ("csv", "tsv"):
        return by_name
    return by_text or by_name


def default_format(source: Source) -> str:
    """For a text that tells no format: FROSTT if it may be that, and otherwise CSV."""
    return "tns" if source.options.names is None and may_be_frostt(source) else "csv"


def _format_of_binary(source: Source) -> str | None:
    head = read_head(source)
    for pattern, what in _UNREADABLE.items():
        if re.match(pattern, head):
            raise ForeignFileError(f"{source.name} is {what}.")
    if head.startswith((b"PK\x03\x04", b"PK\x05\x06")):
        return _format_of_zip(source)
    return next((each.name for each in FORMATS if each.magic and re.match(each.magic, head)), None)


def _format_of_zip(source: Source) -> str:
    with open_seekable(source) as file, reporting_damage(source, "zip"):
        members = zipfile.ZipFile(file).namelist()
    if "[Content_Types].xml" in members:
        if any(name.startswith(("word/", "ppt/")) for name in members):
            raise DocumentError(f"{source.name} is a document. Save its table as .xlsx or CSV.")
        if "xl/workbook.bin" in members:
            raise ForeignFileError(f"{source.name} is a binary workbook. Save it as .xlsx or CSV.")
    if "content.xml" in members and "mimetype" in members:
        raise ForeignFileError(f"{source.name} is an OpenDocument file. Save it as .xlsx or CSV.")
    if "model.json" in members and "history.npy" in members:
        return MODEL
    fitting = (each.name for each in FORMATS if each.zip_members and each.zip_members(members))
    return next(fitting, ZIP)


def _format_of_text(source: Source) -> str | None:
    try:
        head = next(utf8_chunks(source), b"").lstrip()
    except InvalidDataError:  # Not text. If it is read at all, the reader will say so.
        return None
    fitting = (each.name for each in FORMATS if each.text_start and re.match(each.text_start, head))
    return next(fitting, None)


def looks_like_table(source: Source) -> bool:
    """Whether most of a text's first lines have one number of fields, of two or more."""
    try:
        top = itertools.islice(numbered_lines(source), _LINES_SAMPLED)
        lines = [decode(line) for _, line in top if line.strip()]
    except InvalidDataError:  # Not text.
        return False
    for separator in ",\t;|":
        widths = Counter(_QUOTED.sub("", line).count(separator) for line in lines)
        if any(width and n_lines > max(1, len(lines) / 2) for width, n_lines in widths.items()):
            return True
    return False
