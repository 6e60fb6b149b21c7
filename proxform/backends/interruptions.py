"""Ctrl-C as a flag, because compiled code cannot be left safely in the middle of a step."""

import signal
import threading
from collections.abc import Iterator
from contextlib import contextmanager


class Interruption:
    """A signal handler that notes the first Ctrl-C and raises at the second."""

    pressed = False

    def __call__(self, *_: object) -> None:
        if self.pressed:
            raise KeyboardInterrupt
        self.pressed = True


@contextmanager
def interruptions() -> Iterator[Interruption]:
    """A handler that someone else installed stays in place; an outer run's flag is shared."""
    current = (
        signal.getsignal(signal.SIGINT) if threading.current_thread() is threading.main_thread() else None
    )
    if current is not signal.default_int_handler:
        yield current if isinstance(current, Interruption) else Interruption()
        return
    signal.signal(signal.SIGINT, handler := Interruption())
    try:
        yield handler
    finally:
        signal.signal(signal.SIGINT, current)
