"""The memory and processor time that the machine, and any container or service on it, allow."""

from __future__ import annotations

import math
import os
import sys
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path

_MOUNT, _MEMBERSHIP = Path("/sys/fs/cgroup"), Path("/proc/self/cgroup")


def memory_limit() -> int:
    """The bytes of physical memory, or less by a control group or what `ulimit -v` leaves."""
    limits = [sys.maxsize]
    with suppress(AttributeError, ValueError, OSError):  # Windows has no sysconf.
        limits.append(os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE"))
    with suppress(ImportError):
        import resource

        allowed = resource.getrlimit(resource.RLIMIT_AS)[0]
        if allowed != resource.RLIM_INFINITY:
            pages_used = sum(_numbers(_MEMBERSHIP.parent, "statm")[:1])
            # Some of what the process has mapped is only reserved, and can be used again.
            limits.append(max(allowed - pages_used * resource.getpagesize(), allowed // 8))
    for folder in _groups("memory"):
        limits += _numbers(folder, "memory.max") + _numbers(folder, "memory.limit_in_bytes")
    return min(limit for limit in limits if limit > 0)


def core_limit() -> int:
    """The cores that this process may run on, or fewer if it has a quota of processor time.

    `loky.cpu_count` reads only the topmost control group, and so misses a service's `CPUQuota`.
    """
    has_affinity = hasattr(os, "sched_getaffinity")
    cores = len(os.sched_getaffinity(0)) if has_affinity else os.cpu_count() or 1
    for folder in _groups("cpu"):
        in_version_1 = _numbers(folder, "cpu.cfs_quota_us", "cpu.cfs_period_us")
        match _numbers(folder, "cpu.max") or in_version_1:
            case [quota, period] if quota > 0 and period > 0:
                cores = min(cores, math.ceil(quota / period))
    return cores


def _groups(controller: str) -> Iterator[Path]:
    """The folders of this process's groups and those above them, in versions 1 and 2."""
    memberships = []
    with suppress(OSError, ValueError):
        memberships = [line.split(":", 2) for line in _MEMBERSHIP.read_text().splitlines()]
    for _, controllers, name in memberships:
        if not controllers or controller in controllers.split(","):
            mount = _MOUNT / controller if controllers else _MOUNT
            group = Path(name.lstrip("/"))
            yield from (mount / each for each in (group, *group.parents))


def _numbers(folder: Path, *names: str) -> list[int]:
    try:
        return [int(word) for name in names for word in (folder / name).read_text().split()]
    except (OSError, ValueError):  # The file is absent, or says "max".
        return []
