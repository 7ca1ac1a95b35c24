"""Ending promptly and quietly on Ctrl-C or SIGTERM, whatever the process is doing.

Python raises KeyboardInterrupt only between bytecodes, so a long sort or compile delays it; and
raised inside an import or a callback from LLVM, it may be turned into another error or swallowed.
A watchdog therefore ends the process if the exception has not done so shortly after the signal.

So a command ends within a second, even while compiling. With `--checkpoint` it may take up to a
minute, to save that.
"""

from __future__ import annotations

import _thread
import os
import signal
import socket
import sys
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from types import FrameType

from poissontf._cli.status import Status

_GRACE_SECONDS = 0.5
_SAVING_SECONDS = 60.0
_DEFAULTS = {signal.SIGINT: signal.default_int_handler, signal.SIGTERM: signal.SIG_DFL}
_STATUSES: dict[int, int] = {signal.SIGINT: Status.INTERRUPTED, signal.SIGTERM: Status.TERMINATED}
_has_work_to_save = threading.Event()


@contextmanager
def time_to_save() -> Iterator[None]:
    """Make the watchdog wait longer, so that an interrupted fit can write its checkpoint."""
    _has_work_to_save.set()
    try:
        yield
    finally:
        _has_work_to_save.clear()


def run_interruptibly(command: Callable[[], int]) -> int:
    """Return the command's exit status, or that of the signal which ended it."""
    # Other signals are ignored, or are the host program's to handle.
    ours = {number: old for number, old in _DEFAULTS.items() if signal.getsignal(number) is old}
    if threading.current_thread() is not threading.main_thread() or not ours:
        return command()

    received: list[int] = []
    is_raising, finished = threading.Event(), threading.Event()

    def on_signal(number: int, frame: FrameType | None) -> None:
        if not is_raising.is_set() and not finished.is_set():  # Cleaning up must not be broken.
            is_raising.set()
            received.append(number)
            sys.unraisablehook = lambda swallowed: is_raising.clear()
            raise KeyboardInterrupt

    def watch() -> None:
        with reader:
            while numbers := reader.recv(64):
                caught = [number for number in numbers if number in ours]
                if caught:
                    _exit_unless_finished(caught[0], finished)

    # Python writes each signal's number to this socket at once, whatever the main thread is doing.
    reader, writer = socket.socketpair()
    writer.setblocking(False)
    threading.Thread(target=watch, daemon=True).start()
    old_hook = sys.unraisablehook
    old_wakeup = signal.set_wakeup_fd(writer.fileno(), warn_on_full_buffer=False)
    try:
        for number in ours:
            signal.signal(number, on_signal)
        status = command()
    except KeyboardInterrupt:
        received.append(signal.SIGINT)
    except Exception:
        if not received:
            raise
    finally:
        finished.set()
        signal.set_wakeup_fd(old_wakeup)
        writer.close()
        sys.unraisablehook = old_hook
        for number, old in ours.items():
            signal.signal(number, old)
    return _STATUSES[received[0]] if received else status


def _exit_unless_finished(number: int, finished: threading.Event) -> None:
    """End the process if the command has not ended in time after this signal."""
    deadline = time.monotonic() + _SAVING_SECONDS
    while not finished.wait(_GRACE_SECONDS):
        if not _has_work_to_save.is_set() or time.monotonic() > deadline:
            os._exit(_STATUSES[number])
        _thread.interrupt_main(signal.Signals(number))  # In case the exception was swallowed.
