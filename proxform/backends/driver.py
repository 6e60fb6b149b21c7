"""The one loop: it runs any method, and owns stopping, limits and watching."""

import time
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import partial
from itertools import islice
from typing import Protocol, TypeAlias

import numpy as np

from proxform.arrays import Array, largest
from proxform.backends.checks.certificates import Farkas, descent_ray, infeasibility
from proxform.backends.checks.residuals import Candidate
from proxform.backends.interruptions import interruptions
from proxform.backends.metrics.base import step_cost
from proxform.backends.pdhg.default import restarted
from proxform.backends.referee import Referee, Verdict
from proxform.backends.workspace import Halt, Workspace
from proxform.form import Point, ProxForm
from proxform.linalg.threads import blas_threads

Run: TypeAlias = Callable[[Workspace, Point], Iterator[Point]]

CHECK_OVERHEAD = 50_000  # nanoseconds of interpreter time in one stopping test
GAP_RANGE = 2.0  # how far a prediction may move the gap between two tests
LONGEST_GAP = 200  # steps between two tests
HEAP_BLOCK = (
    30_000_000  # bytes; once it has freed this much, glibc reuses long vectors instead of unmapping them
)
HEAVY_PRODUCT, HEAVY_GROUP = 1.5e5, 50_000  # nanoseconds, and entries of a matrix under a spectral atom
STEP_LIMIT = 300_000  # where none is given
PATIENCE = 20_000  # steps, or
PATIENCE_COST = 6e10  # estimated nanoseconds, before a run with no step limit can be given up as hopeless
FIRST_PROBE = 200  # steps before a probe for a certificate, which starts if
SUSPECT = 1e5  # the iterates have grown to this multiple of their scale
PROBE_ADAPTS = 20  # a probe adapts its weights during one in this many of its steps
HOPELESS = 30  # a run is hopeless if its trend promises this many times the steps that it has taken


class Watcher(Protocol):
    every_step: bool

    def check(self, steps: int, verdict: Verdict, x: Array, notes: dict[str, float]) -> bool:
        """Told of every stopping test, or of every step. True stops the run."""


@dataclass(frozen=True)
class Limits:
    max_iters: int | None = None
    deadline: float = np.inf  # on the clock of time.perf_counter
    watcher: Watcher | None = None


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


def drive(
    run: Run,
    work: Workspace,
    start: Point,
    limits: Limits,
    steps: int = 0,
    published: bool = False,
    probe: bool = True,
) -> Result:
    """Iterate until a checked answer or a limit.

    At a limit the result is the best point seen, or the last iterate, untouched, of a `published` method.
    """
    form, watcher, first = work.form, limits.watcher, steps
    ratio, due, point = 2 + CHECK_OVERHEAD / step_cost(form), steps + 1, start
    if form.size + form.h.size > 10_000 or form.K.entries > 1e5:
        np.empty(HEAP_BLOCK, np.uint8)
    best = previous = None
    stop = halt = ""
    prover, referee = _Prover(work, limits, probe), Referee(work)
    with np.errstate(all="ignore"), interruptions() as interruption, blas_threads(_is_heavy(form)):
        try:
            for point in run(work, start):
                steps += 1
                stop = "interrupted by Ctrl-C" if interruption.pressed else _limit(limits, steps)
                if not (stop or steps >= due or (watcher and watcher.every_step)):
                    continue
                if stop or steps >= due:
                    now, doubted = referee.check(point, steps - first)
                else:
                    now, doubted = referee.glance(point), False
                x = point.x if published else now.at.x
                if watcher and watcher.check(steps, now, x, point.notes or {}):
                    stop = "stopped by the callback"
                if not (stop or steps >= due):
                    continue  # watching does not change where a run ends
                best = now if best is None or doubted or now.error <= best.error else best
                work.errors.append((steps - first, now.error))
                work.residuals = now.errors.primal, now.errors.dual
                if now.passed:
                    best = now
                if stop or now.passed:
                    break
                if not np.isfinite(now.at.x).all():
                    raise Halt("the iterates diverged")
                if previous is not None and work.is_stuck() and form.convex:
                    if proof := prover(steps, now, previous.at):
                        return proof
                    steps, first, prover.spent = steps + prover.spent, first + prover.spent, 0
                if limits.max_iters is None and _is_hopeless(work):
                    raise Halt("progress has stalled")
                if referee.is_blurred:
                    raise Halt("progress has stalled")
                previous = now
                due = steps + _gap(work, ratio)
        except Halt as reason:
            halt = str(reason)
        except np.linalg.LinAlgError:
            halt = "the iterates diverged"
        except KeyboardInterrupt:
            stop = "interrupted by Ctrl-C"
        if best is None or not best.passed:
            best = _last_word(referee, best, point if _is_finite(point) else None, start, published)
        if best.passed:
            return Result("optimal", "all residuals are within eps", steps, best)
        return Result(
            "user_limit", stop or halt, steps, best, blur=referee.blur(best.at), cut_short=bool(stop)
        )


def _is_finite(point: Point) -> bool:
    return bool(np.isfinite(point.x).all() and np.isfinite(point.y).all())


def _last_word(
    referee: Referee, best: Verdict | None, last: Point | None, start: Point, published: bool
) -> Verdict:
    """The full verdict on the point that an unfinished run returns."""
    point = last or (start if best is None else best.at.point)
    final = referee.glance(point)
    final = referee.judge((final if best is None or published or final.error <= best.error else best).at)
    return final._replace(at=final.at._replace(x=point.x)) if published and not final.passed else final


def _gap(work: Workspace, ratio: float) -> int:
    """Steps until the next test: those that the latest rate of convergence predicts, within bounds.

    With no prediction, the square root balances the tests' cost against the steps wasted at the end.
    """
    (then, before), (now, error) = work.errors[-2:][0], work.errors[-1]
    gap = (ratio * now) ** 0.5
    if error < before < np.inf:
        ahead = (now - then) * np.log(error / work.eps) / np.log(before / error)
        gap = min(max(ahead + 1, gap / GAP_RANGE), gap * GAP_RANGE)
    return min(round(gap), LONGEST_GAP)


def _limit(limits: Limits, steps: int) -> str:
    if steps >= (limits.max_iters or STEP_LIMIT):
        return "max_iters was reached"
    return "time_limit was reached" if time.perf_counter() >= limits.deadline else ""


def _is_heavy(form: ProxForm) -> bool:
    """Whether a dense product or a decomposition is large enough to share between BLAS's threads.

    A sparse product, which costs more than a nanosecond for each entry, wants the cores for itself.
    """
    products = any(A is not None and HEAVY_PRODUCT < A.cost < A.entries for A in (form.K, form.f.P))
    return products or any(b.atom.width > HEAVY_GROUP for b in (*form.g, *form.h))


def _is_hopeless(work: Workspace) -> bool:
    steps = work.errors[-1][0]
    patient = steps < PATIENCE and (steps < PATIENCE / 10 or steps * step_cost(work.form) < PATIENCE_COST)
    return not patient and work.steps_to_go() > HOPELESS * steps


class _Prover:
    """Looks for certificates in the drift of the iterates.

    Weights that keep adapting blur that drift. So once the iterates have grown suspiciously large, a probe
    starts afresh with weights that soon stay fixed: on the constraints alone, if the multipliers grew.
    """

    def __init__(self, work: Workspace, limits: Limits, may_probe: bool) -> None:
        self.work, self.limits = work, replace(limits, watcher=None)
        self.next_probe = FIRST_PROBE if may_probe else np.inf
        self.feasible, self.spent = False, 0  # the steps that probes took

    def __call__(self, steps: int, now: Verdict, previous: Candidate) -> Result | None:
        form, scaling, eps = self.work.form, self.work.scaling, self.work.eps
        if now.errors.primal > eps and (
            farkas := infeasibility(form, scaling, now.at, now.at.y - previous.y)
        ):
            return Result("infeasible", "a certificate shows that no point is feasible", steps, now, farkas)
        if (
            now.errors.dual > eps
            and (ray := descent_ray(form, scaling, now.at, now.at.x - previous.x)) is not None
        ):
            found = self._solve_constraints(restarted, steps, now, probe=True)
            if found.status == "optimal":
                return Result(
                    "unbounded", "the objective falls along a feasible ray", found.steps, now, ray=ray
                )
            return (
                found
                if found.farkas
                else replace(found, reason=f"{found.reason}, on a ray with no feasible point")
            )
        if self.work.errors[-1][0] < self.next_probe:
            return None
        length = self.work.errors[-1][0]
        steady = for_at_most(length, partial(restarted, anderson=False, adapt_for=length // PROBE_ADAPTS))
        if (
            now.errors.primal > eps
            and not self.feasible
            and largest(now.at.y / scaling.D) > SUSPECT * scaling.dual
        ):
            found = self._solve_constraints(steady, steps, now, probe=False)
            self.feasible = found.status == "optimal"
        elif now.errors.dual > eps and largest(now.at.x / scaling.E) > SUSPECT * scaling.primal:
            found = _afresh(steady, form, eps, self.limits, steps, probe=False)
        else:
            return None
        self.spent, self.next_probe = found.steps - steps, 3 * length
        return found if found.status in ("infeasible", "unbounded") else None

    def _solve_constraints(self, run: Run, steps: int, now: Verdict, probe: bool) -> Result:
        form = self.work.form
        found = _afresh(run, form.feasibility(), self.work.eps, self.limits, steps, probe)
        if found.farkas is None:
            return replace(found, best=now)
        rows = form.rows_of(lambda term: not term.atom.finite)
        y, z = np.zeros(now.at.y.size), now.at.z.copy()
        y[rows], z[rows] = found.farkas.y, found.farkas.z
        return replace(found, best=now, farkas=found.farkas._replace(y=y, z=z))


def _afresh(run: Run, form: ProxForm, eps: float, limits: Limits, steps: int, probe: bool) -> Result:
    return drive(
        run,
        Workspace(form, eps),
        Point(np.zeros(form.size), np.zeros(form.h.size)),
        limits,
        steps,
        probe=probe,
    )


def for_at_most(count: int, run: Run) -> Run:
    def limited(work: Workspace, start: Point) -> Iterator[Point]:
        yield from islice(run(work, start), count)
        raise Halt("its steps are spent")

    return limited
