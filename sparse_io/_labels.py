"""Labels: their types, their order, their text, and which of them are the same.

Labels are one if they differ only in Unicode form, surrounding spaces, the kind of a space, hyphen
or line end, or invisible marks. A label with one spelling keeps it, and a model finds it by any
other. Beside text, 7 and "7" are one label.

Labels that differ only in case, a character's width, the style of an apostrophe or a final "." or
".0" stay apart, with a warning.
"""

from __future__ import annotations

import unicodedata
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc
from numpy.typing import NDArray

from sparse_io._arrays import Floats, Ints
from sparse_io._errors import InvalidDataError, show

_NUMBER = r"^[+-]?([0-9]+\.?[0-9]*|\.[0-9]+)([eE][+-]?[0-9]+)?$"
_CANONICAL_INTEGER = r"^(0|-?[1-9][0-9]*)$"
PLAIN_TEXT = r"^[!-~]([ -~]*[!-~])?$"
# What cannot be seen, and what stands for it. The zero-width joiners stay: they change how letters
# are drawn.
_INVISIBLE = {
    "[\u00ad\u200b\u200e\u200f\u202a-\u202e\u2060\u2066-\u2069\ufeff]": "",
    r"\p{Zs}": " ",
    "[\u2010\u2011]": "-",
    "\r\n?": "\n",
}
_FORMULA = (
    r"[\s']*[=+\-@][\s\S]"  # Apostrophes too, so that `unescape_formulas` can undo the guard.
)


def make_index(values: Any) -> pd.Index[Any]:
    """A flat Index, even of tuples."""
    index: pd.Index[Any] = pd.Index(values, tupleize_cols=False)
    return index


def object_index(values: Sequence[object]) -> pd.Index[Any]:
    """An Index that keeps each value as it is."""
    objects = np.fromiter(values, dtype=object, count=len(values))
    index: pd.Index[Any] = pd.Index(objects, dtype=object, tupleize_cols=False)
    return index


def is_text(values: pd.Index[Any]) -> bool:
    """Whether every value is a string."""
    return values.inferred_type == "string"


def is_unlabelled(labels: pd.Index[Any]) -> bool:
    """Whether a mode's labels are just its positions."""
    return isinstance(labels, pd.RangeIndex) and (labels.start, labels.step) == (0, 1)


def is_missing(values: pd.Index[Any]) -> NDArray[np.bool_]:
    """Which values are NaN, NaT or NA."""
    return np.asarray(values.isna())


def plain_index(values: pd.Index[Any]) -> pd.Index[Any]:
    """Values, none of them missing, in the type that pandas would infer for them."""
    dtype = values.dtype
    if is_text(values):
        return values.astype(str)
    if hasattr(dtype, "numpy_dtype"):  # Nullable and Arrow types.
        if dtype.kind in "biuf":
            return make_index(values.to_numpy(dtype=dtype.numpy_dtype))
        return make_index(values.tolist())
    return values.infer_objects() if values.dtype == object else values


def as_text(values: pd.Index[Any]) -> pd.Index[Any]:
    """Values as strings. Whole floats lose their ".0", which pandas adds to make room for NaN."""
    if is_text(values) or values.dtype.kind in "iu":
        return values.astype(str)
    return pd.Index([value_as_text(value) for value in values], dtype=str)


def as_distinct_text(labels: pd.Index[Any]) -> pd.Index[Any]:
    """A mode's labels as strings, for a format that lacks their types."""
    text = as_text(labels)
    if not text.is_unique:
        raise InvalidDataError(
            f"Mode {labels.name!r} has labels of mixed types that are equal as text. "
            "Give them one type."
        )
    return text


def as_arrow_text(values: pd.Index[Any]) -> Any:
    """`as_text` as one Arrow array, although pandas may hold the strings in several."""
    try:
        text = pa.array(as_text(values), type=pa.large_string())
    except UnicodeEncodeError as error:
        raise InvalidDataError(
            f"The text {show(error.object)} is not valid Unicode. Decode it with its own encoding."
        ) from None
    return text.combine_chunks() if isinstance(text, pa.ChunkedArray) else text


def as_numbers(values: pd.Index[Any], either_mark: bool = False) -> Floats:
    """Values as floats, NaN where they are not numbers. `either_mark` allows a decimal comma."""
    if values.dtype.kind in "biuf":
        return values.to_numpy(dtype=np.float64)
    if values.dtype.kind in "mM" or isinstance(values, pd.PeriodIndex):
        return np.full(len(values), np.nan)
    text = pc.utf8_trim_whitespace(as_arrow_text(values))
    if either_mark:
        text = pc.replace_substring(text, ",", ".")
    numbers = pc.if_else(pc.match_substring_regex(text, _NUMBER), text, None).cast(pa.float64())
    return np.asarray(numbers.to_numpy(zero_copy_only=False), dtype=np.float64)


def restore_type(labels: pd.Index[Any]) -> pd.Index[Any]:
    """Text as integers, floats or booleans, if each label then prints exactly as it was typed."""
    if not is_text(labels):
        return labels
    text = as_arrow_text(labels)
    if pc.all(pc.match_substring_regex(text, _CANONICAL_INTEGER)).as_py():
        try:
            return make_index(text.cast(pa.int64()).to_numpy())
        except pa.ArrowInvalid:
            return labels
    if labels.isin(["False", "True"]).all():
        return pd.Index(np.asarray(labels == "True"))
    numbers = as_numbers(labels)
    if np.isfinite(numbers).all() and list(map(repr, numbers.tolist())) == labels.tolist():
        floats = pd.Index(numbers)
        return floats if floats.is_unique else labels
    return labels


def sort_order(labels: pd.Index[Any]) -> Ints:
    """The permutation that sorts labels, as numbers if all of them are."""
    try:
        order = labels.argsort()
    except TypeError:
        return as_text(labels).argsort()
    if not is_text(labels):
        return order
    numbers = as_numbers(labels, either_mark=True)
    return order if np.isnan(numbers).any() else order[np.argsort(numbers[order], kind="stable")]


def clean_label(text: str) -> str:
    """A field of a file as a label: without surrounding spaces, and in Unicode form NFC."""
    return unicodedata.normalize("NFC", text.lstrip("\ufeff").strip())


def visible_text(labels: pd.Index[Any]) -> pd.Index[Any]:
    """Text that is equal for the labels which look the same."""
    text = as_arrow_text(labels)
    is_odd = pc.invert(pc.match_substring_regex(text, PLAIN_TEXT))
    odd = text.filter(is_odd)
    for pattern, plain in _INVISIBLE.items():
        odd = pc.replace_substring_regex(odd, pattern, plain)
    odd = pc.utf8_normalize(pc.utf8_trim_whitespace(odd), "NFD")
    return make_index(pc.replace_with_mask(text, is_odd, odd).to_pandas())


def merge_invisible_differences(labels: pd.Index[Any]) -> tuple[pd.Index[Any], Ints]:
    """The labels that look different, and the position of each given one among them.

    A label with one spelling keeps it, and one with several gets the plain one.
    """
    positions = np.arange(len(labels))
    if not is_text(labels):
        return labels, positions
    visible = visible_text(labels)
    if visible.equals(labels) or visible.is_unique:
        return labels, positions
    positions, distinct = visible.factorize()
    merged = labels.to_numpy(dtype=object)[~visible.duplicated()]
    has_several = np.bincount(positions) > 1
    merged[has_several] = [unicodedata.normalize("NFC", text) for text in distinct[has_several]]
    return plain_index(make_index(merged)), positions


def similar_labels(labels: pd.Index[Any]) -> pd.Index[Any]:
    """The labels that may be spellings of one name, with each name's spellings adjacent."""
    if len(labels) < 2 or not is_text(labels):
        return labels[:0]
    text = pc.utf8_lower(pc.utf8_normalize(as_arrow_text(labels), "NFKD"))
    text = pc.replace_substring(pc.utf8_trim_whitespace(text), "\u2019", "'")
    if pc.any(pc.ends_with(text, ".0")).as_py():
        text = pc.replace_substring_regex(text, r"^(-?[0-9]+)\.0$", r"\1")
    names = pd.Index(pc.utf8_rtrim(text, ".").to_pandas())
    rows = np.flatnonzero(names.duplicated(keep=False))
    return labels.take(rows[names[rows].argsort(kind="stable")])


def union_labels(parts: Sequence[pd.Index[Any]]) -> tuple[pd.Index[Any], list[Ints]]:
    """The distinct labels in order of appearance, and where each part's labels are among them.

    If only some labels are strings, all become strings, so that 7 and "7" are one label.
    """
    filled = [part for part in parts if len(part)] or [parts[0]]
    if len({part.dtype for part in filled}) > 1:
        filled = [part.astype(object) for part in filled]  # int64 with float64 would round ids.
    joined = filled[0].append(filled[1:])
    if joined.dtype == object and not is_text(joined):
        has_text = any(isinstance(label, str) for label in joined)
        joined = as_text(joined) if has_text else joined
    codes, distinct = joined.factorize()
    ends = np.cumsum([len(part) for part in parts])
    return plain_index(make_index(distinct)), np.split(codes, ends[:-1])


def with_missing(labels: pd.Index[Any]) -> pd.Index[Any]:
    """The labels and, last, pandas' missing value; integers stay integers."""
    if labels.dtype.kind in "iu":
        labels = labels.astype("UInt64" if labels.dtype.kind == "u" else "Int64")
    elif labels.dtype.kind == "b":
        labels = labels.astype("boolean")
    rows = np.append(np.arange(len(labels)), -1)
    return make_index(labels.array.take(rows, allow_fill=True))


def value_as_text(value: object) -> str:
    """One value as `as_text` gives it."""
    if isinstance(value, float) and value.is_integer() and abs(value) < 2**63:
        return str(int(value))
    try:
        return str(value)
    except (NotImplementedError, OverflowError):
        return show(value)


def escape_formulas(text: pd.Index[Any]) -> pd.Index[Any]:
    """Put an apostrophe before text that a spreadsheet would run. Negative numbers are safe."""
    is_formula = np.asarray(text.str.match(_FORMULA)) & np.isnan(as_numbers(text))
    return text.where(~is_formula, "'" + text)


def unescape_formulas(text: pd.Index[Any]) -> pd.Index[Any]:
    """Invert `escape_formulas`."""
    return text.where(~np.asarray(text.str.match("'" + _FORMULA)), text.str.slice(1))
