"""A run in stages, each on the columns and rows that are not firmly at rest.

After each stage one product with the whole of K shows what must come back, and the whole model is tested.
Where too little rests, the run is on the whole model, and looks again later.
"""

from collections.abc import Callable, Generator, Iterator
from typing import NamedTuple

import numpy as np

from proxform.arrays import Array, rms
from proxform.atoms.sets.simple import Box, Slab
from proxform.backends.referee import Referee
from proxform.backends.working_sets.restriction import Restriction
from proxform.backends.working_sets.slack import can_rest, column_slack, has_flat_pieces, row_slack
from proxform.backends.workspace import Workspace
from proxform.form import Point
from proxform.linalg.threads import blas_threads

COSTLY = 1.5e5  # nanoseconds: a cheaper step is not worth the set-up of a stage
STEP = 5e4  # nanoseconds of a step beyond its products
WORTH, SHRINK = (
    0.5,
    0.6,
)  # shares that a stage may keep: of K, and of the stage before it if that did not miss
FEWEST, PER_EQUATION = 150, 8  # columns of a stage: in any case, and for each equation that they must meet
SPARE, NEAR = 2.0, 0.2  # columns for each free one: at most, and beyond those that must come back
SETTLED, MARGIN = 0.1, 2.0  # below this error a row leaves, if its slack is so many typical movements
GROWTH = 1.2  # on the fewest columns and on the margin after each miss, so that stages cannot cycle
LEAP = 2.5  # in its place after a stage that was infeasible or unbounded, as a ray of Newton steps shows
GAIN, LENGTH = 0.03, 5  # the whole is tested at this share of its last error, or at the cost of so many steps
STALLS = 5  # such tests that find nothing to bring back and no answer, before the whole model takes over
LOOKS, RESTART = 1.5, 40  # a whole run looks again when its steps grow by this factor, if so many are left


class Look(NamedTuple):
    """A point, with the slack of its columns and rows in scaled units."""

    at: Point
    force: Array
    columns: Array
    rows: Array
    Kx: Array


def in_working_sets(
    run: Callable[[Workspace, Point], Iterator[Point]], work: Workspace, start: Point
) -> Iterator[Point]:
    form, whole = work.form, run(work, start)
    flat = sum(block.atom.size for block in form.h if has_flat_pieces(block))
    sliceable = all(A is None or A.sliceable for A in (form.K, form.f.P))
    worth = (1 - min(can_rest(form.g) / form.size, 1)) * (1 - flat / max(form.h.size, 1)) < WORTH
    fixed = sum(block.atom.cost for block in form.h if not has_flat_pieces(block))
    if not (form.convex and form.step_cost > max(COSTLY, fixed / WORTH) and sliceable and worth):
        yield from whole
    chooser, steps = _Chooser(work), 0
    look = _look(work, start._replace(x=form.g.nearest(start.x, work.scaling.E**2), z=None))
    while True:
        if (chosen := chooser.choose(look)) is not None:
            look = yield from _stage(run, Restriction(work, look.at, *chosen), look, chooser)
            whole = run(work, look.at)
            continue
        goal, checks = LOOKS * steps + 2, len(work.errors)
        for point in whole:
            yield point
            steps += 1
            if (
                checks < (checks := len(work.errors))
                and steps >= goal
                and not point.newton
                and work.steps_to_go() > RESTART
            ):
                look = _look(work, point)
                break


def _look(work: Workspace, at: Point, force: Array | None = None) -> Look:
    form, D, E = work.form, work.scaling.D, work.scaling.E
    flat = any(map(has_flat_pieces, form.h))
    Kx = form.K.apply(at.x) if at.z is None or flat else at.z
    if at.z is None:
        at = at._replace(y=np.where(form.h.smooth, form.h.gradient(Kx), at.y), z=form.h.nearest(Kx, D**-2))
    force = -form.f.gradient(at.x) - form.K.adjoint(at.y) if force is None else force
    columns = column_slack(form.g, at.x, force, E * E / work.scaling.weight)
    return Look(at, force, columns * E, row_slack(form.h, Kx, at.y) * D, Kx)


class _Chooser:
    """Columns are kept by their rank, and rows by their slack beside how far rows have moved lately.

    Only the columns that stay tie down an equation's multiplier. So beside equations none leaves after a
    miss, or each stage would free what the one before it had tied down.
    """

    def __init__(self, work: Workspace) -> None:
        atoms = [block.atom for block in (*work.form.g, *work.form.h)]
        equations = sum(len(atom.a) for atom in atoms if isinstance(atom, Slab))
        equations += sum((b.atom.lower == b.atom.upper).sum() for b in work.form.h if isinstance(b.atom, Box))
        self.work, self.count, self.margin = work, max(FEWEST, PER_EQUATION * float(equations)), MARGIN
        self.Kx: Array | None = None
        self.columns: Array | None = None
        self.equations = equations

    def widen(self, factor: float) -> None:
        self.count, self.margin = factor * self.count, factor * self.margin

    def wanted(self, look: Look) -> float:
        """How many columns."""
        free, pressing = np.count_nonzero(look.columns == -np.inf), np.count_nonzero(look.columns < 0)
        return max(self.count, min(SPARE * free, pressing + NEAR * free))

    def choose(self, look: Look) -> tuple[Array, Array] | None:
        before, self.Kx, size = self.Kx, look.Kx, look.columns.size
        movement = (
            np.inf
            if before is None or self.work.errors[-1][1] > SETTLED
            else rms(self.work.scaling.D * (look.Kx - before))
        )
        rows = ~(look.rows > self.margin * movement)
        count, slack, old = self.wanted(look), look.columns, self.columns
        if self.equations and old is not None and old.sum() < self.count and (slack[~old] < 0).any():
            slack = np.where(old, -np.inf, slack)
        last = np.partition(slack, int(count))[int(count)] if count < 0.8 * size else np.inf
        columns = ~(slack > last)
        worth = columns.mean() * (rows.mean() if rows.size else 1.0) <= WORTH
        self.columns = columns if worth else None
        return (columns, rows) if worth else None


def _stage(
    run: Callable[[Workspace, Point], Iterator[Point]], part: Restriction, look: Look, chooser: _Chooser
) -> Generator[Point, None, Look]:
    """It ends when something must come back, when far fewer columns will do, or when it gets no further."""
    outer, work = part.outer, part.work
    work.kept.needed_newton = outer.kept.needed_newton
    points, referee = run(work, part.start(look.force)), Referee(work)
    steps, goal, stalls = 0, GAIN * min(outer.errors[-1][1] if outer.errors else 1.0, 1.0), 0
    length = due = LENGTH * outer.form.step_cost / (work.form.step_cost + STEP)
    growth = GROWTH
    while True:
        with blas_threads(work.form.is_heavy):
            batch = _until_a_test(points, referee.gap() if steps else 1)
            steps, last = steps + len(batch), batch[-1]
            if last.due is not False:
                verdict = referee.check(last, steps, final=stalls > 0)[0]
                referee.record(steps, verdict)
        yield from map(part.widened, batch[:-1])
        growth = growth if last.drift is None else LEAP
        enough = work.eps if last.newton else max(goal, work.eps) if steps < due else np.inf
        if last.due is False or verdict.error > enough:
            yield part.widened(last)
            continue
        point, x, force = part.completed(verdict.at.point._replace(notes=last.notes))
        yield point
        outer.kept.needed_newton = work.kept.needed_newton
        look = _look(outer, point._replace(x=x), force)
        missed = (look.columns[~part.columns] < 0).any() or (look.rows[~part.rows] < 0).any()
        stalls += not work.eps < verdict.error <= goal
        if missed or stalls > STALLS:
            chooser.widen(growth if missed else np.inf)
            return look
        if chooser.wanted(look) < SHRINK * part.index.size:
            return look
        goal, due, length = GAIN**2 * verdict.error, steps + length, 2 * length


def _until_a_test(points: Iterator[Point], count: int) -> list[Point]:
    batch = [next(points)]
    while len(batch) < count and not batch[-1].newton:
        batch.append(next(points))
    return batch
