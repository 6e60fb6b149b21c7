"""The compiled twin of `Anderson.step`: many steps in one call, for models whose steps are short.

Read `anderson.py` and the metrics instead. They define the steps, and serve every model that this cannot.
Here a vector with an entry for each row of K and then for each entry of x serves both metrics.
"""

from functools import cached_property
from math import sqrt
from typing import Any

import numpy as np

from proxform import costs
from proxform.arrays import Array
from proxform.backends.metrics.base import Metric, Step
from proxform.backends.metrics.diagonal import UNSTABLE, DiagonalMetric
from proxform.backends.metrics.factored import FactoredMetric
from proxform.backends.pdhg import anderson
from proxform.backends.pdhg.anderson import FURTHEST, MISSED, NECESSARY, SUFFICIENT, extrapolate, record
from proxform.backends.pdhg.cycle import End
from proxform.kernels import kernel
from proxform.linalg.compiled import NOTHING, has_solve, products_of, solve_of
from proxform.linalg.routines import VECTOR, Routine, call, call_prox, prox_address, routine
from proxform.linalg.systems import Woodbury

SHORT = 4e5  # nanoseconds: in a longer step, the interpreter's part does not matter
ENTRIES = 1e5  # a larger map is faster by BLAS or by its own structure
EARLIER = 2  # the slot of the best step before this call. The other two take the new steps


class Twin:
    def __init__(self, metric: Metric) -> None:
        self.metric, form = metric, metric.form
        self.kernels = [block.atom.compiled_prox() for block in (*form.h, *form.g)]
        small = all(A is None or A.entries < ENTRIES for A in (form.K, form.f.P))
        solves = not isinstance(metric, FactoredMetric) or (form.f.convex and has_solve(metric.system))
        self.possible = metric.cost < SHORT and small and solves and all(self.kernels)
        # The best step is kept with its T(u), so that the rounding is the same however a run is cut up.
        self.best: Step | None = None
        self.packed = VECTOR

    def serves(self) -> bool:
        return self.possible and _steps.pays(costs.INTERPRETED_STEP)

    @cached_property
    def model(self) -> tuple[Any, ...]:
        form = self.metric.form
        (product, adjoint), (_, curvature) = products_of(form.K), products_of(form.f.P)
        return product, adjoint, curvature, self._proxes(), len(form.h), len(self.kernels), form.f.q, form.f.c

    def _proxes(self) -> Routine:
        """A row of the table has a block's address, its width, and its ranges in `where` and in the data."""
        form, (m, n) = self.metric.form, self.metric.form.K.shape
        table, places, data, top, filled = [], [np.zeros(0, int)], [VECTOR], 0, 0
        numbers = np.zeros((4, sum(block.atom.size for block in (*form.h, *form.g))))
        entries, numbers[1] = np.arange(m + n), 1.0
        for k, (block, compiled) in enumerate(zip((*form.h, *form.g), self.kernels)):
            assert compiled is not None
            places.append(entries[0 if k < len(form.h) else m :][block.where])
            rows, size = slice(top, top := top + block.atom.size), sum(array.size for array in compiled[1])
            table.append(
                (prox_address(compiled[0]), block.atom.width, rows.start, top, filled, filled + size)
            )
            for row, part in enumerate((block.shift, block.scale)):
                if part is not None:
                    numbers[row, rows] = part
            data, filled = data + compiled[1], filled + size
        where, flat = np.concatenate(places).view(np.uint64), np.concatenate(data, axis=None)
        proxes = np.array(table, np.int64).reshape(-1, 6), where, numbers, flat
        return routine(_prox, proxes, 0, 0, VECTOR, VECTOR)

    def advance(self, cycle: anderson.Anderson, count: int, short: float) -> tuple[int, Step]:
        """Up to the count, the cycle's end or a `short` step. It returns how many it took, and the last."""
        metric, history, m, u = self.metric, cycle.history, self.metric.form.h.size, cycle.u.copy()
        slots, spare = np.empty((3, 4, u.size)), np.empty((4, u.size))
        if isinstance(metric, FactoredMetric):
            system, spare[0], slots[EARLIER, 0] = metric.system, metric.x, cycle.best.x
            d = system.d if isinstance(system, Woodbury) else VECTOR
            own = self.model, metric.R, metric.dual_step, solve_of(system), 1 + int(system.refine), d
            step, overshoot = routine(_douglas_rachford, own, u, slots[0], spare), (0, NOTHING)
        else:
            assert isinstance(metric, DiagonalMetric)
            own = self.model, metric.R, np.concatenate((metric.dual_step, metric.step)), NOTHING, 0, VECTOR
            step = routine(_pdhg, own, u, slots[0], spare)
            overshoot = routine(_overshoot, self.model[0], m, u, u, u, spare)
        slots[EARLIER, 3] = self.packed if cycle.best is self.best else metric.pack(*cycle.best[:2])
        past = routine(record, history.past, 0, u, u), routine(extrapolate, history.past, 0, 0.0, u)
        rules = max(anderson.SHORTEST, metric.stage), metric.patience, cycle.before, short
        numbers = cycle.k, history.count, cycle.first, cycle.least, cycle.last
        taken, ended, excess, cycle.length, numbers, now, best, kept = _steps(
            count, step, overshoot, m, past, rules, numbers, metric.lengths, history.scale, u, slots, spare
        )
        cycle.u, (cycle.k, history.count, cycle.first, cycle.least, cycle.last) = u, numbers

        def read(slot: int) -> Step:
            if slot == EARLIER:
                return cycle.best
            x, y, z, Tu = slots[slot]
            return Step(x, y, z) if isinstance(metric, FactoredMetric) else Step(*metric.unpack(Tu), z[:m])

        last, cycle.best = read(now), read(best)
        self.best, self.packed = cycle.best, slots[best, 3]
        if isinstance(metric, FactoredMetric):
            metric.x, metric.latest = spare[0], (last.y, last.z)
        else:
            metric.source = slots[now, 0, m:]
        if ended:
            cycle.end = End(
                read(kept), cycle.k, not (excess or cycle.least <= NECESSARY * cycle.first), excess
            )
        return taken, last


@kernel()
def _prox(proxes: Any, first: int, last: int, v: Array, step: Array) -> None:
    """Of these blocks in turn, in place."""
    table, places, numbers, data = proxes
    for block in range(first, last):
        top, end = table[block, 2], table[block, 3]
        where, shift, scale = places[top:end], numbers[0][top:end], numbers[1][top:end]
        u, t = numbers[2][top:end], numbers[3][top:end]
        for j in range(u.size):
            u[j], t[j] = scale[j] * v[where[j]] + shift[j], scale[j] * scale[j] * step[where[j]]
        x = call_prox((table[block, 0], data[table[block, 4] : table[block, 5]]), (u, t, table[block, 1]))
        for j in range(u.size):
            v[where[j]] = (x[j] - shift[j]) / scale[j]


@kernel()
def _douglas_rachford(own: Any, u: Array, slot: Array, spare: Array) -> None:
    """A second pass refines the solve. `d` is the diagonal in Woodbury's formula, if that is used."""
    (product, adjoint, curvature, prox, _, blocks, q, c), R, step, solve, passes, d = own
    n, m, lifted, y, z, Tu = q.size, u.size - q.size, spare[0], slot[1], slot[2], slot[3]
    x, force, gradient, move, middle = lifted[m:], y[m:], spare[1][:n], spare[2][:n], spare[3][:m]
    for _ in range(passes):
        for j in range(u.size):
            y[j] = R[j] * (lifted[j] - u[j])
        for j in range(n):
            gradient[j] = q[j] * x[j] + c[j] + force[j]
        call(adjoint, (y[:m], gradient))
        if curvature[0]:
            call(curvature, (x, gradient))
        if d.size:
            for j in range(n):
                move[j] = -gradient[j] / d[j]
            call(product, (move, middle))
            call(solve, (middle, middle))
            call(adjoint, (middle, gradient))
        else:
            call(solve, (gradient, move))
        for j in range(n):
            x[j] -= gradient[j] / d[j] if d.size else move[j]
        call(product, (x, lifted[:m]))
    for j in range(u.size):
        Tu[j] = z[j] = 2 * lifted[j] - u[j]
    call(prox, (0, blocks, z, step))
    for j in range(u.size):
        slot[0, j], y[j], Tu[j] = lifted[j], R[j] * (Tu[j] - z[j]), lifted[j] - (Tu[j] - z[j])


@kernel()
def _pdhg(own: Any, u: Array, slot: Array, spare: Array) -> None:
    (product, adjoint, curvature, prox, in_h, blocks, q, c), R, step, _, _, _ = own
    n, m, z, Tu = q.size, R.size, slot[2], slot[3]
    x, y, source, new, tau, v, dual = u[:n], u[n:], slot[0][m:], z[m:], step[m:], spare[1][:m], Tu[n:]
    for j in range(n):
        source[j] = q[j] * x[j] + c[j]
    call(adjoint, (y, source))
    if curvature[0]:
        call(curvature, (x, source))
    for j in range(n):
        new[j] = source[j] = x[j] - tau[j] * source[j]
    call(prox, (in_h, blocks, z, step))
    for j in range(n):
        Tu[j], spare[2, j] = new[j], 2 * new[j] - x[j]
    call(product, (spare[2][:n], v))
    for i in range(m):
        z[i] = v[i] = v[i] + step[i] * y[i]
    call(prox, (0, in_h, z, step))
    for i in range(m):
        dual[i] = R[i] * (v[i] - z[i])


@kernel()
def _overshoot(product: Routine, m: int, lengths: Array, u: Array, Tu: Array, spare: Array) -> float:
    n, du, rows, total, primal, dual = u.size - m, spare[1], spare[2][:m], 0.0, 0.0, 0.0
    for j in range(u.size):
        du[j] = Tu[j] - u[j]
        square = (lengths[j] * du[j]) * (lengths[j] * du[j])
        primal, dual = (primal + square, dual) if j < n else (primal, dual + square)
    call(product, (du[:n], rows))
    for i in range(m):
        total += rows[i] * du[n + i]
    size = sqrt(primal) * sqrt(dual)
    return abs(total) / size if abs(total) > UNSTABLE * size > 0 else 0.0


@kernel(price=costs.COMPILING_THE_LOOP)
def _steps(
    count: int,
    step: Routine,
    overshoot: Routine,
    m: int,
    past: tuple[Routine, Routine],
    rules: Any,
    numbers: Any,
    lengths: Array,
    scale: Array,
    u: Array,
    slots: Array,
    spare: Array,
) -> Any:
    """A slot has a step's x, y, z and T(u). Only PDHG's steps can overshoot."""
    (shortest, patience, before, short), (k, remembered, first, least, last) = rules, numbers
    now, best, kept, taken, ended, excess, r = 0, EARLIER, 0, 0, False, 0.0, 0.0
    while taken < count and not (ended or 0 < r < short):
        now = kept = 1 if best == 0 else 0
        call(step, (u, slots[now], spare))
        Tu, taken = slots[now, 3], taken + 1
        if k == 0:
            square = 0.0
            for j in range(u.size):
                square += (lengths[j] * (Tu[j] - u[j])) * (lengths[j] * (Tu[j] - u[j]))
            first = least = last = sqrt(square)
            best = now
            for j in range(u.size):
                scale[j] = lengths[j] / (first if first else 1.0)
        remembered += 1
        r = (first if first else 1.0) * call(past[0], (remembered, u, Tu))
        if k and r > last and overshoot[0]:
            excess = call(overshoot, (m, lengths, u, Tu, spare))
            if excess:
                kept, ended = best, True
                break
        if remembered > 2 and not r <= MISSED * least:
            kept, remembered = best, 0
        elif r < least or remembered == 1:
            best, least = now, r
        ended = k >= shortest and (r <= SUFFICIENT * first or k >= patience * (before + k))
        if not ended:
            k, last = k + 1, r
            if remembered:
                call(past[1], (remembered, FURTHEST * k, u))
            for j in range(0 if remembered else u.size):
                u[j], spare[0, j] = slots[best, 3, j], slots[best, 0, j]
    return taken, ended, excess, r, (k, remembered, first, least, last), now, best, kept
