"""When to leave a first-order run for Newton steps, and the way back."""

from collections.abc import Callable, Generator, Iterator
from contextlib import suppress

import numpy as np

from proxform.arrays import fits, norm, rms
from proxform.atoms.functions.spectral import OfEigenvalues, OfSingularValues, PSDCone
from proxform.backends.newton.interior import Estimate, interior_points
from proxform.backends.newton.lifts import has_lift, lift
from proxform.backends.newton.linear import Linear
from proxform.backends.newton.program import Program, Sketch
from proxform.backends.newton.system import Saddle, Turned, reach
from proxform.backends.workspace import Workspace
from proxform.form import Point, ProxForm
from proxform.linalg.systems import Plan, dense_plan, sparse_plan
from proxform.operators import Sparse

STEPS, SOLVES = 18, 4  # in a typical finish, and in one of its steps
OVERHEAD, CONE, ENTRY = 4e5, 6e5, 30  # nanoseconds in one step: in all, for a kind of curved cone, for a nonzero
TRIAL = 0.1  # share of the finish's price that is first spent without it
RETRY = 3.0  # factor on the price after a failure
PATIENCE = 8  # steps in which μ must halve
TRUST = 0.6, 3.0
SMALL = 1.0
DENSE = 3


def with_finish(
    run: Callable[[Workspace, Point], Iterator[Point]], work: Workspace, start: Point
) -> Iterator[Point]:
    points, price, checks = run(work, start), _least_price(work.form) if work.polish else np.inf, len(work.errors)
    first, caution = work.errors[-1][0] if work.errors else 0, 1.0
    while True:
        yield (at := next(points))
        if checks == (checks := len(work.errors)) or not price < (budget := _budget(work, first) / caution):
            continue
        price, saddle = _prepare(work, at, budget)
        if saddle is not None:
            best = yield from _newton_steps(work, saddle)
            points, caution, first = points if best is None else run(work, best), RETRY * caution, work.errors[-1][0]


def _budget(work: Workspace, first: int) -> float:
    """What a finish may cost now: no more than going on would, and not far more than has been spent."""
    plan = work.kept.plan if work.kept.system else None
    step = 4e4 + work.form.step_cost + (plan.solve + plan.factor / 15 if plan else 0.0)
    return step * min((work.errors[-1][0] - first) / TRIAL, TRUST[work.form.is_linear] * work.steps_to_go(0.7))


def _least_price(form: ProxForm) -> float:
    atoms, P = [block.atom for block in (*form.g, *form.h)], form.f.P
    if not (form.convex and all(map(has_lift, atoms))):
        return np.inf
    matrices = sum(a.size * a.width**0.5 for a in atoms if isinstance(a, PSDCone | OfEigenvalues | OfSingularValues))
    return STEPS * (OVERHEAD + ENTRY * (form.K.entries + (0 if P is None else P.entries) + 5 * sum(form.K.shape) + matrices))


def _prepare(work: Workspace, at: Point, budget: float) -> tuple[float, Saddle | None]:
    """The price, as far as it had to be worked out, and the system if that is within the budget."""
    if not fits(300 * (work.form.K.entries + sum(work.form.K.shape))):
        return np.inf, None
    program = conic_program(work, at)
    union, owner = reach(program)
    entries, curved = np.diff(union.indptr)[owner].sum(), sum(cone.width > 1 for cone in program.cones)
    price = STEPS * (OVERHEAD + CONE * curved + ENTRY * (entries + 5 * owner.size))
    if price > budget or not fits(100 * entries):
        return price if price > budget else np.inf, None
    turned = Turned(program, union, owner)
    if (plan := _plan(work, turned, program)) is None:
        return np.inf, None
    price += STEPS * (plan.factor + SOLVES * plan.solve)
    return price, Saddle(program, turned, plan) if price <= budget else None


def _plan(work: Workspace, turned: Turned, program: Program) -> Plan | None:
    """A dense factor squares the condition, so it must be far cheaper."""
    if not turned.blocks and work.kept.plan and work.kept.plan.setup:
        return work.kept.plan
    full = dense_plan(A := Sparse(turned.matrix), program.P)
    return sparse_plan(A, program.P, np.inf if full is None else DENSE * full.cost + 1e7) or full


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
            size = np.abs(block.argument(values)).reshape(index.shape) + SMALL * np.abs(scale) * units[index]
            lift(sketch, block.atom, Linear(index[..., None], scale[..., None], shift), size)
    return sketch.program(primal * max(scaling.dual, rms(at.y / scaling.D)))


def _newton_steps(work: Workspace, saddle: Saddle) -> Generator[Point, None, Point | None]:
    """It returns its best point, if that is better than where it began."""
    best, least, mus = None, work.errors[-1][1], [np.inf] * PATIENCE
    with suppress(np.linalg.LinAlgError):
        for estimate in interior_points(saddle.program, saddle):
            if not 1e-24 < estimate.mu < mus[-PATIENCE] / 2:
                break
            mus.append(estimate.mu)
            yield (point := _as_point(work, saddle.program, estimate))
            if work.errors[-1][1] < least:
                best, least = point._replace(newton=False), work.errors[-1][1]
    return best


def _as_point(work: Workspace, program: Program, estimate: Estimate) -> Point:
    """One prox of g and one of h make the multipliers exact subgradients, and zeros and bounds exact."""
    form, D, E, n = work.form, work.scaling.D, work.scaling.E, work.form.size
    x, (cost, L) = program.units * estimate.u[:n], program.slopes
    slopes = cost + (estimate.z @ L)[: cost.size]
    s, y = slopes[:n], slopes[n:]
    drift = (x, y) if estimate.ray else None
    omega = (np.hypot(norm(y / D), norm(s * E)) + work.scaling.dual) / (norm(x / E) + work.scaling.primal)
    step = E * E / omega
    v = x + step * s
    x = form.g.prox(v, step)
    s, step = (v - x) / step, 1 / (omega * D * D)
    v = form.K.apply(x) + step * y
    z = form.h.prox(v, step)
    return Point(x, (v - z) / step, z, s.copy, {"mu": estimate.mu}, True, drift)
