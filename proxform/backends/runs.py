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

BEHIND, GRACE = 1.5, 30  # times the steps of a cold run, and so many more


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


def with_fallback(run: Run) -> Run:
    """A warm run that has taken longer than the last cold one, and is not nearly done, starts again cold."""

    def guarded(work: Workspace, start: Point) -> Iterator[Point]:
        memory, checks = work.memory, 0
        if memory.point is not None and (cold := memory.cold_steps) is not None:
            for steps, point in enumerate(run(work, start)):
                yield point
                checked = checks < (checks := len(work.errors)) and not point.newton
                if (
                    checked
                    and steps > BEHIND * cold + GRACE
                    and (work.steps_to_go() > cold or steps > 4 * (cold + GRACE))
                ):
                    break
            work.kept.omega, work.kept.row_weights, start = {}, None, work.form.start()
            work.errors.clear()
        elif memory.point is not None:
            yield from run(work, start)
        for memory.cold_steps, point in enumerate(run(work, start), 1):
            yield point

    return guarded
