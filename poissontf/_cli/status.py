"""Exit statuses."""

from enum import IntEnum


class Status(IntEnum):
    """What the process tells its caller."""

    DONE = 0
    FAILED = 1
    BAD_INPUT = 2
    NOT_CONVERGED = 3
    ALERTS = 4
    INTERRUPTED = 130
    TERMINATED = 143
