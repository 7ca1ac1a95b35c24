"""The queue from which a kernel's threads take their tasks.

Most kernels have one list of tasks. Others work in *rounds*: the thread that completes one starts
the next, while the rest wait inside the kernel. That takes far less time than a return to Python.
No round waits for a thread that holds no task, so any number of them may come, and at any time.
One may even come after `Pool.run` has returned, and so must write nothing before it has a task.
A kernel calls either `next_task` or `wait_for_task`, never both.

A round's tasks are dealt out in turn to a list for each thread. A thread empties its own list first
and then helps with the others, so that in the next sweep it finds most of its rows in its cache.
"""

from __future__ import annotations

import sys
from typing import Any

import numpy as np
import numpy.typing as npt
from llvmlite import ir
from numba import types
from numba.core import cgutils

from poissontf._kernels.jit import inline, primitive, routine

Queue = npt.NDArray[np.int64]

# The entries. What is often written lies on cache lines of its own.
_STOP, _IS_CLOSED, _N_LISTS, _N_TASKS = range(4)
_TAKEN = 16  # Of the tasks, without rounds.
_COMPLETED = 32  # Of the round's tasks.
_LEFT, _SPACING = 48, 16  # Of each list's tasks.

_YIELD = "SwitchToThread" if sys.platform == "win32" else "sched_yield"


def new_queue(tasks: int, threads: int) -> Queue:
    """A queue for so many threads, whose first or only round has so many tasks."""
    queue = np.zeros(_LEFT + _SPACING * threads, np.int64)
    queue[_N_LISTS], queue[_N_TASKS] = threads, tasks
    queue[_LEFT::_SPACING] = [len(range(owner, tasks, threads)) for owner in range(threads)]
    return queue


def stop(queue: Queue) -> None:
    """Tell all threads to drop their tasks."""
    queue[_STOP] = 1


def is_closed(queue: Queue) -> bool:
    """Whether the last round is complete, so that no thread will write anything more."""
    return bool(queue[_IS_CLOSED])


def _entry(context: Any, builder: Any, signature: Any, args: Any) -> Any:
    data = context.make_array(signature.args[0])(context, builder, args[0]).data
    return builder.gep(data, [args[1]], source_etype=args[1].type)


@primitive
def _read(_: Any, queue: Any, index: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        entry = _entry(context, builder, signature, args)
        return builder.load_atomic(entry, "acquire", 8, typ=args[1].type)

    return types.int64(queue, types.int64), emit


@primitive
def _fetch_add(_: Any, queue: Any, index: Any, amount: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        entry = _entry(context, builder, signature, args)
        return builder.atomic_rmw("add", entry, args[2], "acq_rel")

    return types.int64(queue, types.int64, types.int64), emit


@primitive
def _decrement_from(_: Any, queue: Any, index: Any, expected: Any) -> Any:
    """Take 1 from an entry if it is still as expected, and say whether it was."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        entry, lowered = (
            _entry(context, builder, signature, args),
            builder.sub(args[2], args[2].type(1)),
        )
        return builder.extract_value(
            builder.cmpxchg(entry, args[2], lowered, "acq_rel", "acquire"), 1
        )

    return types.boolean(queue, types.int64, types.int64), emit


@primitive
def _yield_core(_: Any) -> Any:
    """Let the system run another thread, as the one that we wait for may lack a core."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        shape = ir.FunctionType(ir.IntType(32), [])
        return builder.call(cgutils.get_or_insert_function(builder.module, shape, _YIELD), [])

    return types.int32(), emit


@inline
def should_stop(queue: Queue) -> bool:
    """Whether the kernel should drop its task and return."""
    is_set: bool = _read(queue, _STOP) != 0
    return is_set


@inline
def next_task(queue: Queue) -> int:
    """Take a task that no other thread has, or get -1 when there is none."""
    task: int = _fetch_add(queue, _TAKEN, 1)
    return task if task < queue[_N_TASKS] and not should_stop(queue) else -1


@routine
def wait_for_task(queue: Queue, thread: int) -> int:
    """Take a task of this round or, failing that, of a later one. Gives -1 after the last round."""
    n_lists, owner = queue[_N_LISTS], thread
    while not (_read(queue, _STOP) | _read(queue, _IS_CLOSED)):
        left = _read(queue, _LEFT + _SPACING * owner)
        if not left:
            owner = (owner + 1) % n_lists
            if owner == thread:
                _yield_core()
        elif _decrement_from(queue, _LEFT + _SPACING * owner, left):
            length = (queue[_N_TASKS] - owner + n_lists - 1) // n_lists
            task: int = (length - left) * n_lists + owner
            return task
    return -1


@inline
def completes_round(queue: Queue) -> bool:
    """Count a task as done. If it was the round's last, the caller must `start_round`."""
    n_tasks = queue[_N_TASKS]  # The next round may begin as soon as the task is counted.
    is_last: bool = _fetch_add(queue, _COMPLETED, 1) + 1 == n_tasks
    return is_last


@inline
def start_round(queue: Queue, tasks: int) -> None:
    """Offer so many tasks to all threads. With none, the kernel ends."""
    n_lists = queue[_N_LISTS]
    queue[_N_TASKS], queue[_COMPLETED] = tasks, 0
    _fetch_add(queue, _IS_CLOSED, tasks == 0)
    for owner in range(min(tasks, n_lists)):
        _fetch_add(queue, _LEFT + _SPACING * owner, (tasks - owner + n_lists - 1) // n_lists)
