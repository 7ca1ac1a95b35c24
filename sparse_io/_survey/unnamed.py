"""Telling times from other numbers, in a column that has no name to tell it."""

from __future__ import annotations

import numpy as np

from sparse_io._arrays import Floats
from sparse_io._times import are_likely_times

_CONTACT_STEP = 20  # SocioPatterns' sensors report every 20 seconds.
_FEW = 10


def are_clock_times(numbers: Floats) -> bool:
    """Whether all count from 1970, or are digits such as 20240304. Large ids spread more widely."""
    is_narrow = np.isfinite(numbers).all() and numbers.min() > 0.4 * numbers.max()
    return bool(is_narrow) and are_likely_times(numbers)


def are_contact_times(numbers: Floats) -> bool:
    """Whether these rows count seconds from any start, as lists of contacts do."""
    if numbers.size <= _FEW or not np.isfinite(numbers).all():
        return False
    steps = np.diff(numbers)
    return bool(steps.any() and (steps >= 0).all() and not (steps % _CONTACT_STEP).any())


def mostly_rise(numbers: Floats) -> bool:
    """Whether these rows rise far more often than they fall, as the times of a log do."""
    steps = np.diff(numbers)
    return bool((steps > 0).sum() > _FEW * ((steps < 0).sum() + 1))
