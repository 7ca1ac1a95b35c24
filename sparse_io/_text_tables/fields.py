"""The fields of a text file as columns of labels: checked, trimmed and in one Unicode form.

A label is as typed, less surrounding spaces, in the form NFC: NA, null, 007 and 1.10 are labels. A
column becomes integers, floats or booleans only if every label then prints as it was typed. A NUL
byte in a column that is read is an error.
"""

from __future__ import annotations

import re
from collections.abc import Callable, Sequence
from contextlib import suppress
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from sparse_io._errors import InvalidDataError, plural, show, warn
from sparse_io._files import WINDOWS_1252, Guesses, detect_encoding
from sparse_io._labels import PLAIN_TEXT, clean_label, object_index
from sparse_io._tables import Column, LabelList, encode_objects

# Western words have few accents in a row; other scripts have nothing else.
_OTHER_SCRIPT = re.compile(rb"[\x80-\xff]{4}")


class FieldEncoder:
    """Makes columns of one file's fields, and counts the repairs that they need.

    `guesses` are those of the file's source. Mail has none: each of its messages has an encoding
    of its own, so there the encoding of each field is detected by itself.
    """

    def __init__(self, name: str, guesses: Guesses | None) -> None:
        self._name, self._guesses = name, guesses
        self._n_trimmed = self._n_guessed = 0

    def from_bytes(self, raw: Any, locate: Callable[[int], str]) -> Column:
        """Encode an Arrow array of bytes."""
        encoded = raw.dictionary_encode()
        codes, values = encoded.indices.to_numpy(), encoded.dictionary
        if _are_words(values):
            return Column(codes, pd.Index(values.cast(pa.string()).to_pandas()))
        is_odd = pc.invert(pc.match_substring_regex(values, PLAIN_TEXT))
        if not pc.any(is_odd).as_py():
            return Column(codes, pd.Index(values.cast(pa.string()).to_pandas()))
        rows = np.bincount(codes).tolist()
        odd = zip(pc.indices_nonzero(is_odd).to_pylist(), values.filter(is_odd), strict=True)
        labels = [
            self._label(value.as_py(), rows[code], partial(_first_place, codes, code, locate))
            for code, value in odd
        ]
        text = pc.replace_with_mask(values, is_odd, pa.array(labels, values.type))
        return Column.of(codes, pd.Index(text.cast(pa.string()).to_pandas()))

    def from_objects(self, cells: Sequence[object], locate: Callable[[int], str]) -> Column:
        """Encode strings, whose bytes that are not UTF-8 are escaped, and sequences of them."""
        kinds = set(map(type, cells)) - {type(None)}
        if all(issubclass(kind, str) for kind in kinds) and self._guesses is not None:
            with suppress(UnicodeEncodeError):
                return self.from_bytes(pa.array(cells, pa.large_binary()).fill_null(b""), locate)
        # pandas cannot hold the escapes in a string.
        column = encode_objects(
            [_to_bytes(c) if isinstance(c, str) and not c.isascii() else c for c in cells]
        )
        rows = np.bincount(column.codes + 1).tolist()[1:]

        def label(code: int, cell: object) -> object:
            if isinstance(cell, tuple):
                return LabelList(label(code, part) for part in cell)
            if not isinstance(cell, str | bytes):
                return cell
            raw = _to_bytes(cell) if isinstance(cell, str) else cell
            return self._label(raw, rows[code], partial(_first_place, column.codes, code, locate))

        labels = [label(code, cell) for code, cell in enumerate(column.distinct)]
        return Column.of(column.codes, object_index(labels))

    def report(self) -> None:
        """Warn of the repairs."""
        if self._n_guessed:
            warn(
                f"{self._name} is not UTF-8, so Windows-1252 was assumed for "
                f"{plural(self._n_guessed, 'field')}. If that is wrong, name its code page, as in "
                'encoding="cp1250".'
            )
        if self._n_trimmed:
            warn(f"Removed the spaces around {plural(self._n_trimmed, 'field')} of {self._name}.")

    def _label(self, raw: bytes, n_rows: int, place: Callable[[], str]) -> str:
        if b"\0" in raw:  # A crash leaves runs of NUL in a log, which would pass for a label.
            raise InvalidDataError(
                f"There are NUL bytes at {place()}, so the file is damaged. Correct or remove "
                "that line."
            )
        is_guessed = self._guesses is not None and self._guesses.is_windows_1252
        if self._guesses is None and not raw.isascii() and detect_encoding(raw) == WINDOWS_1252:
            raw, is_guessed = raw.decode(WINDOWS_1252).encode(), True
        try:
            text = raw.decode()
        except UnicodeDecodeError:
            raise InvalidDataError(
                f"The text {show(raw)} at {place()} does not fit the file's encoding. Correct "
                "that line, save the whole file in one encoding, or name its code page, as in "
                'encoding="cp1251" (or shift_jis, gbk, euc_kr).'
            ) from None
        if is_guessed and not raw.isascii():
            _check_windows_1252(text, place)
            self._n_guessed += n_rows
        label = clean_label(text)
        if label and text != text.strip():
            self._n_trimmed += n_rows
        return label


def _are_words(values: Any) -> bool:
    """A quick test for the usual case: no value is empty, or has more than visible ASCII."""
    if not len(values) or pc.min(pc.binary_length(values)).as_py() == 0:
        return False
    text = np.frombuffer(values.buffers()[2], np.uint8)
    return bool(text.min() > ord(" ") and text.max() <= ord("~"))


def _check_windows_1252(text: str, place: Callable[[], str]) -> None:
    """Refuse a field that was read as Windows-1252, and is unlikely to be: most bytes fit that."""
    stored = text.encode(WINDOWS_1252, "replace")  # An escape in JSON may be any character.
    is_utf8 = not stored.isascii() and stored.decode(errors="ignore").encode() == stored
    if is_utf8 or _OTHER_SCRIPT.search(stored):
        raise InvalidDataError(
            f"The text {show(stored)} at {place()} is unlikely to be Windows-1252, and the file is "
            'not all UTF-8. Name the code page, as in encoding="cp1251" (or cp1252, shift_jis, '
            "gbk, euc_kr), or save the whole file in one encoding. If only a column that is not "
            'read has stray bytes, give encoding="utf-8".'
        )


def _first_place(codes: Any, code: int, locate: Callable[[int], str]) -> str:
    return locate(int((codes == code).argmax()))


def _to_bytes(text: str) -> bytes:
    try:
        return text.encode(errors="surrogateescape")
    except UnicodeEncodeError:  # Half of a surrogate pair, which JSON can hold.
        return text.encode(errors="backslashreplace")
