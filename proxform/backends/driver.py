"""The one loop: it runs any method, and owns stopping, limits and watching."""

import time
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from typing import Protocol, TypeAlias

import numpy as np

from proxform.arrays import Array
from proxform.backends.certificates import Farkas, descent_ray, infeasibility
from proxform.backends.halpern import halpern
from proxform.backends.stopping import Verdict, judge
from proxform.backends.strategy import step_cost
from proxform.backends.workspace import Workspace
from proxform.form import Point

Run: TypeAlias = Callable[[Workspace, Point], Iterator[Point]]

CHECK_OVERHEAD = 120_000  # nanoseconds of interpreter time in one stopping test
LONGEST_GAP = 200  # steps between two tests
PATIENCE = 30_000  # steps before a run with no step limit can be given up as hopeless
STEP_LIMIT = 1_000_000  # where none is given


class Watcher(Protocol):
    def step(self, steps: int, point: Point) -> bool:
        """Told of every step. True stops the run."""

    def check(self, steps: int, verdict: Verdict, notes: dict[str, float]) -> None:
        """Told of every stopping test."""


@dataclass(frozen=True)
class Limits:
    max_iters: int | None = None
    deadline: float = np.inf  # on the clock of time.perf_counter
    watcher: Watcher | None = field(default=None, repr=False)


@dataclass
class Result:
    status: str  # CVXPY's word
    reason: str
    steps: int
    best: Verdict
    farkas: Farkas | None = None
    ray: Array | None = None


def drive(run: Run, work: Workspace, start: Point, limits: Limits, steps: int = 0) -> Result:
    """Iterate until a checked answer or a limit. A limit returns the best point seen."""
    form, eps, watcher = work.form, work.eps, limits.watcher
    ratio = 2 + CHECK_OVERHEAD / step_cost(form)
    first, due, point = steps, steps + 1, start
    best = previous = None
    reason = "the method has ended"

    with np.errstate(all="ignore"):
        try:
            for point in run(work, start):
                steps += 1
                if stop := _limit(limits, steps, point):
                    reason = stop
                    break
                if steps < due:
                    continue
                now = judge(form, work.scaling, point, eps)
                work.errors.append((steps - first, now.error))
                if watcher:
                    watcher.check(steps, now, point.notes or {})
                best = now if best is None or now.error < best.error else best
                if now.error <= eps:
                    break
                if not np.isfinite(now.x).all():
                    reason = "the iterates diverged"
                    break
                if previous is not None and _is_stuck(work) and form.convex:
                    if proof := _certify(work, limits, steps, now, previous):
                        return proof
                    if limits.max_iters is None and steps - first > PATIENCE and _is_hopeless(work):
                        reason = "progress has stalled"
                        break
                previous = now
                # This spacing balances the cost of the tests against the steps wasted after convergence.
                due = steps + min(round((ratio * (steps - first)) ** 0.5), LONGEST_GAP)
        except KeyboardInterrupt:
            reason = "interrupted by Ctrl-C"
        if best is None or best.error > eps:
            now = judge(form, work.scaling, point, eps)
            best = now if best is None or now.error < best.error else best
            if watcher:
                watcher.check(steps, now, point.notes or {})
    if best.error <= eps:
        return Result("optimal", "all residuals are within eps", steps, best)
    return Result("user_limit", reason, steps, best)


def _limit(limits: Limits, steps: int, point: Point) -> str | None:
    if limits.watcher and limits.watcher.step(steps, point):
        return "stopped by the callback"
    if steps >= (limits.max_iters or STEP_LIMIT):
        return "max_iters was reached"
    return "time_limit was reached" if time.perf_counter() >= limits.deadline else None


def _is_stuck(work: Workspace) -> bool:
    """A run that is converging briskly needs no search for certificates."""
    return len(work.errors) > 3 and work.errors[-1][1] > work.errors[-3][1] / 2


def _is_hopeless(work: Workspace) -> bool:
    return work.steps_to_go() > 100 * work.errors[-1][0]


def _certify(work: Workspace, limits: Limits, steps: int, now: Verdict, previous: Verdict) -> Result | None:
    form, scaling = work.form, work.scaling
    if now.primal > work.eps and (farkas := infeasibility(form, scaling, now, now.y - previous.y)):
        return Result("infeasible", "a certificate shows that no point is feasible", steps, now, farkas)
    if now.dual <= work.eps or (ray := descent_ray(form, scaling, now, now.x - previous.x)) is None:
        return None
    constraints = Workspace(form.feasibility(), work.eps)
    origin = Point(np.zeros(form.size), np.zeros(constraints.form.h.size))
    found = drive(halpern, constraints, origin, Limits(limits.max_iters, limits.deadline), steps)
    if found.status == "optimal":
        return Result("unbounded", "the objective falls along a feasible ray", found.steps, now, ray=ray)
    if found.farkas is None:
        return Result(found.status, f"{found.reason}, with a descent ray but no feasible point", found.steps, now)
    restricted = np.concatenate([np.full(term.atom.size, not term.atom.finite) for term in form.terms])
    y, z = np.zeros(restricted.size), now.z.copy()
    y[restricted], z[restricted] = found.farkas.y, found.farkas.z
    return Result(found.status, found.reason, found.steps, now, found.farkas._replace(y=y, z=z))
