"""How many threads BLAS uses during a run.

Waking a second thread can take milliseconds, a hundred times as long as a small product or decomposition.
"""

import os
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache
from typing import Any

from threadpoolctl import ThreadpoolController

_lock = threading.Lock()
_votes: dict[object, bool] = {}  # of the blocks that are running: whether each has work for several threads
_before: list[int] = []  # the threads of each library, while we hold them at one


@cache
def _libraries() -> list[Any]:
    return ThreadpoolController().select(user_api="blas").lib_controllers


@contextmanager
def blas_threads(several: bool) -> Iterator[None]:
    """The setting belongs to the process. The youngest block that is still running decides it."""
    key = object()
    try:
        with _lock:
            _votes[key] = several
            _follow_votes()
        yield
    finally:
        with _lock:
            _votes.pop(key, None)
            _follow_votes()


def _follow_votes() -> None:
    single = not next(reversed(_votes.values()), True)
    if single and not _before:
        _before.extend(library.num_threads for library in _libraries())
        for library in _libraries():
            library.set_num_threads(1)
    elif _before and not single:
        for library, count in zip(_libraries(), _before):
            library.set_num_threads(count)
        _before.clear()


def _after_fork() -> None:
    """The blocks that were running belong to the parent."""
    global _lock
    _lock = threading.Lock()
    _votes.clear()
    _follow_votes()


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_after_fork)
