"""The one loop: it runs any method, and owns stopping, limits and watching."""

import time

import numpy as np

from proxform.backends.interruptions import interruptions
from proxform.backends.probes import Prover
from proxform.backends.referee import Referee, Verdict
from proxform.backends.runs import Limits, Result, Run
from proxform.backends.workspace import Halt, Workspace
from proxform.form import Point
from proxform.linalg.threads import blas_threads

STEP_LIMIT = 300_000  # where none is given
PATIENCE, PER_ENTRY = 20_000, 20  # steps (with a Newton finish, a tenth and so many per row and column), or
PATIENCE_COST = 6e10  # estimated nanoseconds, before a run with no step limit can be given up as hopeless
HOPELESS = 30  # a run is hopeless if its trend promises this many times the steps that it has taken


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
    due, point = steps + 1, start
    best = previous = None
    work.polish = limits.polish
    stop = halt = ""
    prover, referee = Prover(work, limits, drive, probe), Referee(work)
    with np.errstate(all="ignore"), interruptions() as interruption, blas_threads(form.is_heavy):
        try:
            for point in run(work, start):
                steps += 1
                due = due if point.due is None else steps + (not point.due)
                if watcher and point.newton:
                    watcher.count_newton()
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
                best = now if best is None or doubted or now.passed or now.error <= best.error else best
                referee.record(steps - first, now)
                if stop or now.passed:
                    break
                if not np.isfinite(now.at.x).all():
                    raise Halt("the iterates diverged")
                if point.newton:
                    if previous and point.drift and (proof := prover.certify(steps, previous, *point.drift)):
                        return proof
                    continue
                if previous is not None and work.is_stuck() and form.convex:
                    if proof := prover(steps, now, previous.at):
                        return proof
                    steps, first, prover.spent = steps + prover.spent, first + prover.spent, 0
                if referee.is_blurred or (limits.max_iters is None and _is_hopeless(work)):
                    raise Halt("progress has stalled")
                previous = now
                due = steps + referee.gap()
        except Halt as reason:
            halt = str(reason)
        except np.linalg.LinAlgError:
            halt = "the iterates diverged"
        except KeyboardInterrupt:
            if interruption.pressed:
                raise
            stop = "interrupted by Ctrl-C"
        if best is None or not best.passed:
            best = _last_word(referee, best, point if _is_finite(point) else None, start, published)
        if best.passed:
            return Result("optimal", "all residuals are within eps", steps, best)
        blur = referee.blur(best.at) if referee.noise is None else referee.noise
        return Result("user_limit", stop or halt, steps, best, blur=blur, cut_short=bool(stop))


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


def _limit(limits: Limits, steps: int) -> str:
    if steps >= (limits.max_iters or STEP_LIMIT):
        return "max_iters was reached"
    return "time_limit was reached" if time.perf_counter() >= limits.deadline else ""


def _is_hopeless(work: Workspace) -> bool:
    steps, least = work.errors[-1][0], PATIENCE / 10
    most = min(least + PER_ENTRY * sum(work.form.K.shape), PATIENCE) if work.polish else PATIENCE
    patient = steps < most and (steps < least or steps * work.form.step_cost < PATIENCE_COST)
    return not patient and work.steps_to_go() > HOPELESS * steps
