"""One array from the bytes of an .npy file."""

from __future__ import annotations

import io
import math
from typing import Any

import numpy as np
from numpy.typing import NDArray


def parse_npy(data: bytes) -> NDArray[Any]:
    """A read-only view of `data`. `np.load` would allocate whatever size the header claims.

    Raises TypeError for pickled objects, and ValueError for damage.
    """
    stream, npy = io.BytesIO(data), np.lib.format
    if npy.read_magic(stream) == (1, 0):
        shape, fortran, dtype = npy.read_array_header_1_0(stream)
    else:
        shape, fortran, dtype = npy.read_array_header_2_0(stream)
    if dtype.hasobject:
        raise TypeError("an array holds pickled objects")
    if math.prod(shape) * dtype.itemsize != len(data) - stream.tell():
        raise ValueError("an array's size disagrees with its header")
    values = np.frombuffer(data, dtype=dtype, offset=stream.tell())
    return values.reshape(shape, order="F" if fortran else "C")
