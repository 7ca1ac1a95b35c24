"""The entry point for writing a tensor."""

from __future__ import annotations

import os
from collections.abc import Sequence
from pathlib import Path

from sparse_io._core import InvalidDataError, as_tensor, did_you_mean, show
from sparse_io._system import expanded

FORMATS = ("tns", "csv", "tsv", "parquet", "npz", "mtx", "pyttb", "toolbox", "sparten", "genten")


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
    from sparse_io._files import log
    from sparse_io._files.inputs import VALUE_COLUMN
    from sparse_io._formats import delimited_writer, frostt, matrix_market, npz, parquet, toolbox

    tensor, format = as_tensor(X), output_format(path, format, FORMATS)
    target, value_name = expanded(path), VALUE_COLUMN
    while value_name in tensor.mode_names:
        value_name += "_"
    match format:
        case "tns":
            frostt.write_frostt(tensor, target)
        case "csv" | "tsv":
            separator = "," if format == "csv" else "\t"
            delimited_writer.write_delimited(tensor, target, value_name, separator)
        case "parquet":
            parquet.write_parquet(tensor, target, value_name)
        case "npz":
            npz.write_npz(tensor, target)
        case "mtx":
            matrix_market.write_matrix_market(tensor, target)
        case dialect:
            toolbox.write_sptensor(tensor, target, dialect)
    log.note("Wrote", str(target), format, tensor)


def output_format(path: object, given: str | None, formats: Sequence[str]) -> str:
    """The one of `formats` that was named, or that the file's name asks for."""
    from sparse_io._formats import detection

    if not isinstance(path, str | os.PathLike):
        raise InvalidDataError(f"Expected the path of a file to write; got {show(path)}.")
    if given is not None:
        if (format := detection.format_of_name(f"x.{given}")) is None or format not in formats:
            raise InvalidDataError(
                f"{show(given)} is not a format that can be written here."
                f"{did_you_mean(str(given), formats)} Use one of {', '.join(formats)}."
            )
        return format
    name = detection.without_compression(Path(path).name).lower()
    format = "pyttb" if name.endswith(".txt") else detection.format_of_name(name)
    if format is None or format not in formats or name.endswith(".npy"):
        endings = [f".{each}" for each in formats if each not in detection.DIALECTS]
        endings += ["(for the Tensor Toolbox and its kin) .txt"] if "pyttb" in formats else []
        raise InvalidDataError(
            f"Cannot tell from the name {path} which format to write. End it in "
            f"{', '.join(endings[:-1])} or {endings[-1]}."
        )
    return format
