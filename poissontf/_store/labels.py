"""A mode's labels as JSON and arrays, keeping the index's class, dtype and time zone.

By the `type` of a mode's object in `model.json`, they are stored as:

- range: the key `range`, with start, stop and step.
- array: the array labels<n>, of numbers, bools or time spans.
- datetime: labels<n>, in UTC if there is a `zone` (an IANA name, or an offset in seconds); `freq`.
- period: labels<n>, of ordinals under `dtype`.
- categorical: labels<n>, of codes into `categories`, itself a labels object; `ordered`.
- interval: `left` and `right`, each a labels object; `closed`.
- list: `values`, as `scalars.py` describes them, with the pandas `dtype`.
"""

from __future__ import annotations

from collections.abc import Mapping
from contextlib import suppress
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from poissontf._store.scalars import decode_scalar, decode_zone, encode_scalar, encode_zone


def encode_labels(index: pd.Index, key: str, arrays: dict[str, NDArray[Any]]) -> dict[str, Any]:
    """Describe `index` as JSON data, adding its arrays to `arrays` under names starting `key`.

    Raises TypeError, with the type's name, for a label that has no stored form.
    """
    return {"name": encode_scalar(index.name), **_encode_values(index, key, arrays)}


def decode_labels(
    data: Mapping[str, Any], key: str, arrays: Mapping[str, NDArray[Any]]
) -> pd.Index:
    """Invert `encode_labels`."""
    index = _decode_values(data, key, arrays)
    index.name = decode_scalar(data["name"])
    return index


def _encode_values(index: pd.Index, key: str, arrays: dict[str, NDArray[Any]]) -> dict[str, Any]:
    if isinstance(index, pd.RangeIndex):
        return {"type": "range", "range": [index.start, index.stop, index.step]}
    if isinstance(index, pd.CategoricalIndex):
        arrays[key] = np.asarray(index.codes)
        categories = encode_labels(index.categories, f"{key}.categories", arrays)
        return {"type": "categorical", "categories": categories, "ordered": bool(index.ordered)}
    if isinstance(index, pd.IntervalIndex):
        left = encode_labels(index.left, f"{key}.left", arrays)
        right = encode_labels(index.right, f"{key}.right", arrays)
        return {"type": "interval", "left": left, "right": right, "closed": index.closed}
    if isinstance(index, pd.PeriodIndex):
        arrays[key] = index.astype("int64").to_numpy()
        return {"type": "period", "dtype": str(index.dtype)}
    if isinstance(index, pd.DatetimeIndex):
        arrays[key] = (index if index.tz is None else index.tz_convert(None)).to_numpy()
        return {"type": "datetime", "zone": encode_zone(index.tz), "freq": index.freqstr}
    if isinstance(index.dtype, np.dtype) and index.dtype.kind != "O":
        arrays[key] = index.to_numpy()
        return {"type": "array"}
    values = [encode_scalar(value) for value in index.tolist()]
    return {"type": "list", "dtype": _dtype_name(index), "values": values}


def _decode_values(
    data: Mapping[str, Any], key: str, arrays: Mapping[str, NDArray[Any]]
) -> pd.Index:
    index: pd.Index
    match data["type"]:
        case "range":
            index = pd.RangeIndex(*data["range"])
        case "categorical":
            categories = decode_labels(data["categories"], f"{key}.categories", arrays)
            values = pd.Categorical.from_codes(arrays[key], categories, data["ordered"])
            index = pd.CategoricalIndex(values)
        case "interval":
            left = decode_labels(data["left"], f"{key}.left", arrays)
            right = decode_labels(data["right"], f"{key}.right", arrays)
            index = pd.IntervalIndex.from_arrays(left, right, closed=data["closed"])
        case "period":
            index = pd.Index(pd.arrays.PeriodArray(arrays[key], dtype=data["dtype"]))
        case "datetime":
            index = _times(arrays[key], data["zone"], data["freq"])
        case "array":
            index = pd.Index(arrays[key])
        case "list":
            objects = np.fromiter(map(decode_scalar, data["values"]), dtype=object)
            index = pd.Index(objects, dtype=object, tupleize_cols=False)
            # Before pandas 3, "str" is no dtype of an index, and text stays in objects.
            dtype = pd.api.types.pandas_dtype(data["dtype"])
            if not isinstance(dtype, np.dtype):
                index = index.astype(dtype)
        case other:
            raise ValueError(f"unknown type of labels {other!r}")
    return index


def _dtype_name(index: pd.Index) -> str:
    """Name the dtype; one that pandas cannot rebuild from its name comes back as objects."""
    if isinstance(index.dtype, pd.ArrowDtype) and str(index.dtype) == "string[pyarrow]":
        return "utf8[pyarrow]"  # Its own name denotes another dtype.
    with suppress(TypeError, NotImplementedError):
        pd.api.types.pandas_dtype(str(index.dtype))
        return str(index.dtype)
    return "object"


def _times(instants: NDArray[Any], zone: str | float | None, freq: str | None) -> pd.DatetimeIndex:
    index = pd.DatetimeIndex(instants)
    if zone is not None:
        known = decode_zone(zone)
        # By name where there is one: pandas 2 tells its own zones from zoneinfo's.
        index = index.tz_localize("UTC").tz_convert(zone if isinstance(zone, str) else known)
    # The frequency is only a hint, and its spelling changes between versions of pandas.
    with suppress(ValueError):
        index = pd.DatetimeIndex(index, freq=freq) if freq else index
    return index
