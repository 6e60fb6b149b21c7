"""A run: the method that makes it, the limits on it, and how it ended."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from itertools import islice
from typing import Protocol, TypeAlias

import numpy as np

from proxform.arrays import Array
from proxform.backends.checks.certificates import Farkas
from proxform.backends.referee import Verdict
from proxform.backends.workspace import Halt, Workspace
from proxform.form import Point

Run: TypeAlias = Callable[[Workspace, Point], Iterator[Point]]


class Watcher(Protocol):
    every_step: bool

    def count_newton(self) -> None:
        """Told of every Newton step."""

    def check(self, steps: int, verdict: Verdict, x: Array, notes: dict[str, float]) -> bool:
        """Told of every stopping test, or of every step. True stops the run."""


@dataclass(frozen=True)
class Limits:
    max_iters: int | None = None
    deadline: float = np.inf  # on the clock of time.perf_counter
    watcher: Watcher | None = None
    polish: bool = False  # whether a Newton finish is allowed


@dataclass
class Result:
    status: str  # CVXPY's word
    reason: str
    steps: int
    best: Verdict
    farkas: Farkas | None = None
    ray: Array | None = None
    blur: Array | None = None  # if float64 cannot decide, how much of that is due to each entry of x
    cut_short: bool = False  # by one of the user's limits, and not by the method or the driver


def for_at_most(count: int, run: Run) -> Run:
    def limited(work: Workspace, start: Point) -> Iterator[Point]:
        yield from islice(run(work, start), count)
        raise Halt("its steps are spent")

    return limited
