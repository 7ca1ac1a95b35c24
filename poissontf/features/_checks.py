"""Checks of the parameters that several estimators have."""

from __future__ import annotations

import math
from typing import Any

import numpy as np

from poissontf._checks import check_integer, check_number


def sample_shape(shape: Any, found: tuple[int, ...]) -> tuple[int, ...]:
    """Return a sample's shape, given the parameter `shape` and the shape of a row of the data."""
    if shape is None:
        return found
    wanted = tuple(check_integer("Each of shape", size, 1) for size in np.ravel(shape))
    if found not in (wanted, (math.prod(wanted),)):
        raise ValueError(f"shape is {wanted}, but a sample has the shape {found}.")
    return wanted


def check_share(name: str, value: object) -> float:
    """Return a number from 0 to 1."""
    share = check_number(name, value)
    if share > 1:
        raise ValueError(f"{name} must be a share from 0 to 1, not {value!r}.")
    return share
