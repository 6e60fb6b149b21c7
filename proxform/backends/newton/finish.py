"""When to leave a first-order run for Newton steps, and the way back."""

from collections.abc import Callable, Generator, Iterator
from contextlib import suppress
from itertools import count

import numpy as np

from proxform.arrays import Array, norm, rms
from proxform.atoms.functions.spectral import OfEigenvalues, OfSingularValues, PSDCone
from proxform.backends.newton.interior import Estimate, interior_points
from proxform.backends.newton.lifts import has_lift, lift
from proxform.backends.newton.linear import Linear
from proxform.backends.newton.program import Program, Sketch
from proxform.backends.newton.system import Saddle, Turned, reach
from proxform.backends.workspace import Workspace
from proxform.form import BARRIER, Point, ProxForm
from proxform.linalg.plans import Plan, dense_plan, sparse_plan
from proxform.linalg.systems import QuasiDefinite
from proxform.room import fits

STEPS, SOLVES = 18, 4  # in a typical finish, and in one of its steps
OVERHEAD, CONE, ENTRY = (
    4e5,
    6e5,
    30,
)  # nanoseconds of a step: in any case, per kind of curved cone, per nonzero
STEP, REFACTOR = 4e4, 15  # of a first-order step: nanoseconds beyond its products, and steps per factor
SET_UP = 2e6  # nanoseconds before the first Newton step; a run that has cost less is left alone
TRIAL = 0.1  # share of the finish's price that is first spent without it
RETRY, AGAIN = 3.0, 4.0  # factors on that share: up after a failure, and down if the last solve needed one
TREND, TRUST = 0.7, (0.6, 3.0)  # as in metrics/choice.py
PATIENCE = 8  # steps in which μ must halve
EARLY = 10.0  # times eps: at a larger μ only the first step is tested
GAIN = 10.0  # factor on the error that makes up for the weights which a new start loses
DENSE = 3  # times cheaper than a sparse factor: a dense one squares the condition


def with_finish(
    run: Callable[[Workspace, Point], Iterator[Point]], work: Workspace, start: Point
) -> Iterator[Point]:
    points, trial = run(work, start), TRIAL / AGAIN if work.kept.needed_newton else TRIAL
    work.kept.needed_newton = False
    if not (work.polish and work.form.convex and all(has_lift(b.atom) for b in (*work.form.g, *work.form.h))):
        yield from points
    for attempt in count():
        saddle, at = yield from _until_it_pays(work, points, trial)
        work.kept.needed_newton = True
        best = yield from _newton_steps(work, saddle, None if attempt else _guess(saddle.program, at))
        points, trial = points if best is None else run(work, best), RETRY * trial


def _until_it_pays(
    work: Workspace, points: Iterator[Point], trial: float
) -> Generator[Point, None, tuple[Saddle, Point]]:
    """Working out the price has a price too. So it rises in stages, and the run earns each of them."""
    form, budget, spent, checks = work.form, 0.0, 0.0, len(work.errors)
    at = form.start()

    def earn(price: float) -> Iterator[Point]:
        nonlocal at, budget, spent, checks
        while not price < budget:
            yield (at := next(points))
            plan = work.kept.plan if work.kept.system else None
            step = STEP + form.step_cost + (plan.solve + plan.factor / REFACTOR if plan else 0.0)
            spent += step
            if checks < (checks := len(work.errors)) and (spent > SET_UP or trial < TRIAL):
                budget = min(spent / trial, TRUST[form.is_linear] * work.steps_to_go(TREND) * step)

    yield from earn(_least_price(form))
    program = conic_program(work, at)
    union, owner = reach(program)
    entries, curved = np.diff(union.indptr)[owner].sum(), sum(cone.width > 1 for cone in program.cones)
    price = STEPS * (OVERHEAD + CONE * curved + ENTRY * (entries + 5 * owner.size))
    yield from earn(price if fits(100 * entries) else np.inf)
    saddle = Saddle(program, Turned(program, union, owner))
    plan = _plan(work, saddle)
    yield from earn(np.inf if plan is None else price + STEPS * (plan.factor + SOLVES * plan.solve))
    assert plan is not None
    saddle.set_up(plan)
    return saddle, at


def _least_price(form: ProxForm) -> float:
    atoms, P = [block.atom for block in (*form.g, *form.h)], form.f.P
    spectral = (atom for atom in atoms if isinstance(atom, PSDCone | OfEigenvalues | OfSingularValues))
    entries = form.K.entries + (0 if P is None else P.entries) + 5 * sum(form.K.shape)
    entries += sum(atom.size * atom.width**0.5 for atom in spectral)
    return STEPS * (OVERHEAD + ENTRY * entries) if fits(100 * entries) else np.inf


def _plan(work: Workspace, saddle: Saddle) -> Plan | None:
    A, P, known = saddle.rest, saddle.program.P, work.kept.plan
    if known and not saddle.turned.blocks and (known.make is QuasiDefinite or A.shape[1] == work.form.size):
        return known
    full = dense_plan(A, P)
    return sparse_plan(A, P, np.inf if full is None else DENSE * full.cost + 1e7) or full


def conic_program(work: Workspace, at: Point) -> Program:
    form, scaling = work.form, work.scaling
    primal = max(scaling.primal, rms(at.x / scaling.E))
    units = primal * np.concatenate((scaling.E, 1 / scaling.D))
    sketch = Sketch(form, units[: form.size])
    for top, blocks, values in ((0, form.g, at.x), (form.size, form.h, form.K.apply(at.x))):
        entries = top + np.arange(blocks.size)
        for block in blocks:
            index = entries[block.where].reshape(-1, block.atom.width)
            scale, shift = (
                np.full(index.shape, default) if part is None else part.reshape(index.shape)
                for part, default in ((block.scale, 1.0), (block.shift, 0.0))
            )
            size = np.abs(block.argument(values)).reshape(index.shape) + np.abs(scale) * units[index]
            lift(sketch, block.atom, Linear(index[..., None], scale[..., None], shift), size)
    return sketch.program(primal * max(scaling.dual, rms(at.y / scaling.D)))


def _guess(program: Program, at: Point) -> tuple[Array, Array] | None:
    """u and z at a point, which gives them if the program has only bounds and no auxiliary variables."""
    if at.s is None or program.c.size > at.x.size or any(cone.width > 1 for cone in program.cones):
        return None
    cost, L = program.slopes
    slopes = np.concatenate((at.s(), at.y)) - cost
    return at.x / program.units, L.apply(slopes) / L.entrywise(2).apply(np.ones(slopes.size))


def _newton_steps(
    work: Workspace, saddle: Saddle, guess: tuple[Array, Array] | None
) -> Generator[Point, None, Point | None]:
    """It returns its best point, if that is far better than where it began, and is not far out on a ray."""
    best, least, mus = None, work.errors[-1][1] / GAIN, [np.inf] * PATIENCE
    with suppress(np.linalg.LinAlgError):
        for estimate in interior_points(saddle, guess):
            if not 1e-24 < estimate.mu < mus[-PATIENCE] / 2:
                break
            mus.append(estimate.mu)
            due = estimate.ray or estimate.mu < EARLY * work.eps or len(mus) == PATIENCE + 1
            yield (point := _as_point(work, saddle.program, estimate, due))
            if due and not estimate.ray and work.errors[-1][1] < least:
                best, least = point, work.errors[-1][1]
    return best


def _as_point(work: Workspace, program: Program, estimate: Estimate, due: bool) -> Point:
    """One prox of g and one of h make the multipliers exact subgradients, and zeros and bounds exact."""
    form, D, E, n = work.form, work.scaling.D, work.scaling.E, work.form.size
    x, (cost, L) = program.units * estimate.u[:n], program.slopes
    slopes = cost + L.adjoint(estimate.z)[: cost.size]
    s, y = slopes[:n], slopes[n:]
    if not due:
        return Point(x, y, notes={BARRIER: estimate.mu}, due=False)
    drift = (x, y) if estimate.ray else None
    omega = (np.hypot(norm(y / D), norm(s * E)) + work.scaling.dual) / (norm(x / E) + work.scaling.primal)
    step = E * E / omega
    v = x + step * s
    x = form.g.prox(v, step)
    s, step = (v - x) / step, 1 / (omega * D * D)
    v = form.K.apply(x) + step * y
    z = form.h.prox(v, step)
    return Point(x, (v - z) / step, z, s.copy, {BARRIER: estimate.mu}, True, drift)
