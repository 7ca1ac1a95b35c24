"""The fields of a text file as columns of labels: decoded, trimmed and in one Unicode form."""

from __future__ import annotations

import re
from collections import Counter
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from sparse_io._errors import InvalidDataError, plural, show, warn
from sparse_io._files import decode
from sparse_io._labels import PLAIN_TEXT, object_index, tidy
from sparse_io._tables import Column, Several, encode_objects

# Western words have few accents in a row; other scripts have nothing else.
_NOT_WESTERN = re.compile(rb"[\x80-\xff]{4}|[\x81\x8d\x8f\x90\x9d]")
_NOTES = {
    "encoding": "{path} is not UTF-8, so Windows-1252 was assumed for {fields}. If that is wrong, "
    'name its code page, as in encoding="cp1250".',
    "spaces": "Removed the spaces around {fields} of {path}.",
}


class Fields:
    """Encodes the columns of one file, and counts the repairs that they need."""

    def __init__(self, name: str) -> None:
        self._name, self._repairs = name, Counter[str]()

    def from_bytes(self, raw: Any, locate: Callable[[int], str]) -> Column:
        """Encode an Arrow array of bytes."""
        encoded = raw.dictionary_encode()
        codes, values = encoded.indices.to_numpy(), encoded.dictionary
        is_odd = pc.invert(pc.match_substring_regex(values, PLAIN_TEXT))
        if not pc.any(is_odd).as_py():
            return Column(codes, pd.Index(values.cast(pa.string()).to_pandas()))
        rows = np.bincount(codes).tolist()
        odd = zip(pc.indices_nonzero(is_odd).to_pylist(), values.filter(is_odd), strict=True)
        labels = [
            self._label(value.as_py(), rows[code], partial(_first, codes, code, locate))
            for code, value in odd
        ]
        text = pc.replace_with_mask(values, is_odd, pa.array(labels, values.type))
        return Column.of(codes, pd.Index(text.cast(pa.string()).to_pandas()))

    def from_objects(self, cells: Sequence[object], locate: Callable[[int], str]) -> Column:
        """Encode strings, whose bytes that are not UTF-8 are escaped, and lists of them."""
        # pandas cannot hold the escapes in a string.
        column = encode_objects(
            [_to_bytes(c) if isinstance(c, str) and not c.isascii() else c for c in cells]
        )
        rows = np.bincount(column.codes + 1).tolist()[1:]

        def label(code: int, cell: object) -> object:
            if isinstance(cell, Several):
                return Several(label(code, part) for part in cell)
            if not isinstance(cell, str | bytes):
                return cell
            raw = _to_bytes(cell) if isinstance(cell, str) else cell
            return self._label(raw, rows[code], partial(_first, column.codes, code, locate))

        labels = [label(code, cell) for code, cell in enumerate(column.distinct)]
        return Column.of(column.codes, object_index(labels))

    def report(self) -> None:
        """Warn of the repairs."""
        for kind, n_fields in self._repairs.items():
            warn(_NOTES[kind].format(fields=plural(n_fields, "field"), path=self._name))

    def _label(self, raw: bytes, n_rows: int, place: Callable[[], str]) -> str:
        if b"\0" in raw:  # A crash leaves runs of NUL in a log, which would pass for a label.
            raise InvalidDataError(
                f"There are NUL bytes at {place()}, so the file is damaged. Correct or remove "
                "that line."
            )
        text = decode(raw)
        if text.encode() != raw:
            if _NOT_WESTERN.search(raw):
                raise InvalidDataError(
                    f"The text {show(raw)} at {place()} is neither UTF-8 nor likely to be "
                    'Windows-1252. Name the code page, as in encoding="cp1251" (or cp1252, '
                    "shift_jis, gbk, euc_kr)."
                )
            self._repairs["encoding"] += n_rows
        label = tidy(text)
        if label and text != text.strip():
            self._repairs["spaces"] += n_rows
        return label


def _first(codes: Any, code: int, locate: Callable[[int], str]) -> str:
    return locate(int((codes == code).argmax()))


def _to_bytes(text: str) -> bytes:
    try:
        return text.encode(errors="surrogateescape")
    except UnicodeEncodeError:  # Half of a surrogate pair, as JSON can spell.
        return text.encode(errors="backslashreplace")
