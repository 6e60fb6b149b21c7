"""The time limit and Ctrl-C, as every long piece of work sees them.

A loop calls `check`. A library call that cannot be interrupted calls `require` first, with its counted cost.
"""

import math
import signal
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar

GRACE = 0.5  # seconds beyond the limit, in which a small model is still set up and its last point tested
CAUTION = 2.0  # factor on a counted cost, for a machine that is slower than the typical one
TIME_LIMIT, CTRL_C = "time_limit was reached", "interrupted by Ctrl-C"


class OutOfTime(Exception):
    """A piece of work was abandoned or not begun. The message says why, in the words of a report."""


class _CtrlC:
    """A signal handler that notes the first Ctrl-C and raises at the second."""

    pressed = False

    def __call__(self, *_: object) -> None:
        if self.pressed:
            raise KeyboardInterrupt
        self.pressed = True


_end: ContextVar[float] = ContextVar("end", default=math.inf)
_ctrl_c: ContextVar[_CtrlC | None] = ContextVar("ctrl_c", default=None)


@contextmanager
def until(moment: float) -> Iterator[None]:
    """Work inside the block should end by this reading of `time.perf_counter`."""
    token = _end.set(moment)
    try:
        yield
    finally:
        _end.reset(token)


@contextmanager
def deferring_ctrl_c() -> Iterator[None]:
    """Ctrl-C only sets a flag, since a step cannot be left safely. Someone else's handler stays in place."""
    in_main_thread = threading.current_thread() is threading.main_thread()
    if not (in_main_thread and signal.getsignal(signal.SIGINT) is signal.default_int_handler):
        yield
        return
    signal.signal(signal.SIGINT, handler := _CtrlC())
    token = _ctrl_c.set(handler)
    try:
        yield
    finally:
        _ctrl_c.reset(token)
        signal.signal(signal.SIGINT, signal.default_int_handler)


def reached(grace: float = 0.0) -> str:
    """Why the work must stop now; empty if it may go on."""
    if (handler := _ctrl_c.get()) is not None and handler.pressed:
        return CTRL_C
    return TIME_LIMIT if time.perf_counter() >= _end.get() + grace else ""


def check() -> None:
    if why := reached(GRACE):
        raise OutOfTime(why)


def require(nanoseconds: float) -> None:
    """Short work may always begin."""
    if (seconds := CAUTION * nanoseconds / 1e9) > GRACE and (why := reached(GRACE - seconds)):
        raise OutOfTime(why)
