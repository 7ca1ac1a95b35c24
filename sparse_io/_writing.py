"""The entry point for writing a tensor."""

from __future__ import annotations

import logging
import os
from collections.abc import Sequence
from pathlib import Path

from sparse_io._errors import InvalidDataError, did_you_mean, plural, show
from sparse_io._files import expand_user, without_compression
from sparse_io._formats import TOOLBOX_DIALECTS, check_format, format_of_name, writable_formats
from sparse_io._tensor import as_tensor


def write(X: object, path: str | os.PathLike[str], format: str | None = None) -> None:
    """Write a tensor atomically. `read` gives back its shape and exact values.

    Parameters
    ----------
    X : SparseTensor, or an array that `fit` takes
    path : path
        A last ``.gz``, ``.bz2``, ``.xz`` or ``.zst`` compresses.
    format : str, optional
        "tns" (FROSTT, with label maps beside it), "csv", "tsv", "parquet" or "npz"; or, without
        labels, "mtx" or one of the text dialects "toolbox", "pyttb", "sparten" and "genten". By
        default taken from the name, in which ``.sptensor`` and ``.txt`` mean "pyttb".
    """
    tensor, name = as_tensor(X), output_format(path, format, writable_formats())
    target = expand_user(path)
    check_format(name).write(tensor, target)
    size = plural(tensor.nnz, "nonzero")
    logging.getLogger("sparse_io").info("Wrote %s as %s: %s", target, name, size)


def output_format(path: object, given: str | None, formats: Sequence[str]) -> str:
    """The one of `formats` that was named, or that the file's name asks for."""
    if not isinstance(path, str | os.PathLike):
        raise InvalidDataError(f"Expected the path of a file to write; got {show(path)}.")
    if given is not None:
        format = format_of_name(f"x.{given}")
        if format is None or format not in formats:
            raise InvalidDataError(
                f"{show(given)} is not a format that can be written here."
                f"{did_you_mean(str(given), formats)} Use one of {', '.join(formats)}."
            )
        return format
    name = without_compression(Path(path).name).lower()
    format = "pyttb" if name.endswith(".txt") else format_of_name(name)
    if format is None or format not in formats or name.endswith(".npy"):
        endings = [f".{each}" for each in formats if each not in TOOLBOX_DIALECTS]
        if "pyttb" in formats:
            endings.append("(for the Tensor Toolbox and its kin) .txt")
        raise InvalidDataError(
            f"Cannot tell from the name {path} which format to write. End it in "
            f"{', '.join(endings[:-1])} or {endings[-1]}."
        )
    return format
