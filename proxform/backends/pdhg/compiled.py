"""The compiled twin of `Anderson.step`: many steps in one call, for models whose steps are short.

Read `anderson.py` and the metrics instead. They define the steps, and serve every model that this cannot.
"""

from functools import cached_property
from typing import Any, TypeAlias

import numpy as np

from proxform import costs
from proxform.arrays import Array
from proxform.atoms.blocks import Blocks
from proxform.atoms.prox_calls import address, call_prox, teach_numba_to_call
from proxform.backends.metrics.base import Metric, Step
from proxform.backends.metrics.diagonal import UNSTABLE, DiagonalMetric
from proxform.backends.metrics.factored import FactoredMetric
from proxform.backends.pdhg import anderson
from proxform.backends.pdhg.anderson import FURTHEST, MISSED, NECESSARY, SUFFICIENT, extrapolated, record
from proxform.backends.pdhg.cycle import End
from proxform.kernels import kernel
from proxform.linalg.compiled import NO_FACTOR, adjoint, factor_of, product, solve, stored
from proxform.linalg.vectors import add_product, combine, slope, weighted_difference, weighted_distance

# For each block its address, its width, and where it ends in the next three and in the data.
Proxes: TypeAlias = tuple[Array, Array, Array, Array, Array]

SHORT = 4e5  # nanoseconds: in a longer step, the interpreter's part does not matter
ENTRIES = 1e5  # a larger map is faster by BLAS or by its own structure


class Twin:
    def __init__(self, metric: Metric) -> None:
        self.metric, form = metric, metric.form
        self.kernels = [[block.atom.compiled_prox() for block in part] for part in (form.g, form.h)]
        small = all(A is None or A.entries < ENTRIES for A in (form.K, form.f.P))
        self.possible = metric.cost < SHORT and small and all(map(all, self.kernels))

    def serves(self) -> bool:
        metric = self.metric
        if not (self.possible and _steps.pays(costs.INTERPRETED_STEP)):
            return False
        return not isinstance(metric, FactoredMetric) or factor_of(metric.system) is not None

    @cached_property
    def model(self) -> tuple[Any, ...]:
        teach_numba_to_call()
        form = self.metric.form
        g, h = map(_proxes, (form.g, form.h), self.kernels)
        return stored(form.K), stored(form.f.P), form.f.q, form.f.c, g, h, form.h.size

    def advance(self, cycle: anderson.Anderson, count: int) -> tuple[int, Step]:
        """At most so many steps, up to the cycle's end. It returns their number, and the last one."""
        metric, history, (x, y, z) = self.metric, cycle.history, cycle.best
        if isinstance(metric, FactoredMetric):
            factor, own = factor_of(metric.system), (True, metric.system.refine, metric.diagonal, metric.x)
        else:
            assert isinstance(metric, DiagonalMetric)
            factor, own = NO_FACTOR, (False, False, metric.step, x)
        rules = max(anderson.SHORTEST, metric.stage), metric.patience, cycle.before, history.beta
        past = history.F, history.U, history.gram, history.anchor, history.scale
        numbers = cycle.k, history.count, cycle.first, cycle.least, cycle.last
        weights = metric.R, metric.dual_step, metric.lengths
        taken, ended, excess, cycle.u, numbers, last, best, kept, extra = _steps(
            count, self.model, factor, *own, weights, rules, past, numbers, cycle.u, (x, y, z)
        )
        cycle.k, history.count, cycle.first, cycle.least, cycle.last = numbers
        step, cycle.best = Step(*last), Step(*best)
        if isinstance(metric, FactoredMetric):
            metric.x, metric.latest = extra, (step.y, step.z)
        else:
            metric.source = extra
        if ended:
            failed = not (excess or cycle.least <= NECESSARY * cycle.first)
            cycle.end = End(Step(*kept), cycle.k, failed, excess)
        return taken, step


def _proxes(blocks: Blocks, kernels: list[Any]) -> Proxes:
    places, shifts, scales, data = [np.zeros(0, int)], [np.zeros(0)], [np.zeros(0)], [np.zeros(0)]
    table, top, filled = [], 0, 0
    for block, (prox, arrays) in zip(blocks, kernels):
        size = block.atom.size
        places.append(np.arange(blocks.size)[block.where])
        shifts.append(np.zeros(size) if block.shift is None else block.shift)
        scales.append(np.ones(size) if block.scale is None else block.scale)
        data += arrays
        top, filled = top + size, filled + sum(array.size for array in arrays)
        table.append((address(prox), block.atom.width, top, filled))
    where, shift, scale, flat = (np.concatenate(part, axis=None) for part in (places, shifts, scales, data))
    return np.array(table, np.int64).reshape(-1, 4), where.view(np.uint64), shift, scale, flat


@kernel()
def _prox(proxes: Proxes, v: Array, step: Array) -> Array:
    (table, places, shifts, scales, data), x, top, filled = proxes, v.copy(), 0, 0
    for block in range(len(table)):
        end, last = table[block, 2], table[block, 3]
        where, shift, scale = places[top:end], shifts[top:end], scales[top:end]
        u, t = np.empty(where.size), np.empty(where.size)
        for j in range(u.size):
            u[j], t[j] = scale[j] * x[where[j]] + shift[j], scale[j] * scale[j] * step[where[j]]
        u = call_prox(table[block, 0], data[filled:last], u, t, table[block, 1])
        for j in range(u.size):
            x[where[j]] = (u[j] - shift[j]) / scale[j]
        top, filled = end, last
    return x


@kernel()
def _joined(a: Array, b: Array) -> Array:
    out = np.empty(a.size + b.size)
    for j in range(a.size):
        out[j] = a[j]
    for j in range(b.size):
        out[a.size + j] = b[j]
    return out


@kernel()
def _sum(a: Array, factor: float, b: Array) -> Array:
    return combine(1.0, a, factor, b, 0.0, b)


@kernel()
def _douglas_rachford(
    model: Any, factor: Any, refine: bool, d: Array, x: Array, weights: Any, u: Array
) -> Any:
    (K, P, q, c, g, h, m), (R, step, _), n = model, weights, d.size
    y = weighted_difference(R, x, u)
    force = combine(1.0, adjoint(K, y[:m], n), 1.0, product(P, x[m:], n), 1.0, y[m:])
    gradient = slope(q, x[m:], c, force)
    move = solve(factor, K, gradient)
    if refine:
        rows = weighted_difference(R[:m], product(K, move, m), np.zeros(m))
        image = add_product(_sum(adjoint(K, rows, n), 1.0, product(P, move, n)), _sum(d, 1.0, R[m:]), move)
        move = _sum(move, 1.0, solve(factor, K, _sum(gradient, -1.0, image)))
    new = _sum(x[m:], -1.0, move)
    new = _joined(product(K, new, m), new)
    v = add_product(combine(2.0, new, -1.0, x, 0.0, x), step, y)
    z = _joined(_prox(h, v[:m], step[:m]), _prox(g, v[m:], step[m:]))
    return (new, weighted_difference(R, v, z), z), new


@kernel()
def _pdhg(model: Any, tau: Array, weights: Any, u: Array) -> Any:
    (K, P, q, c, g, h, m), (R, step, _), n = model, weights, tau.size
    x, y = u[:n], u[n:]
    source = slope(q, x, c, _sum(adjoint(K, y, n), 1.0, product(P, x, n)))
    for j in range(n):
        source[j] = x[j] - tau[j] * source[j]
    new = _prox(g, source, tau)
    v = add_product(product(K, combine(2.0, new, -1.0, x, 0.0, x), m), step, y)
    z = _prox(h, v, step)
    return (new, weighted_difference(R, v, z), z), source


@kernel()
def _packed(factored: bool, step: Array, x: Array, y: Array) -> Array:
    return _sum(x, -1.0, weighted_difference(step, y, np.zeros(y.size))) if factored else _joined(x, y)


@kernel()
def _overshoot(K: Any, lengths: Array, u: Array, Tu: Array, n: int) -> float:
    du, total = _sum(Tu, -1.0, u), 0.0
    rows = product(K, du[:n], u.size - n)
    for i in range(rows.size):
        total += rows[i] * du[n + i]
    size = weighted_distance(lengths[:n], Tu[:n], u[:n]) * weighted_distance(lengths[n:], Tu[n:], u[n:])
    return abs(total) / size if abs(total) > UNSTABLE * size > 0 else 0.0


@kernel(price=costs.COMPILING_THE_LOOP)
def _steps(
    count: int,
    model: Any,
    factor: Any,
    factored: bool,
    refine: bool,
    diagonal: Array,
    extra: Array,
    weights: Any,
    rules: Any,
    past: Any,
    numbers: Any,
    u: Array,
    best: Any,
) -> Any:
    """`diagonal` is the system's or else the primal step, and `extra` the latest x or else its source."""
    (shortest, patience, before, beta), (F, U, gram, anchor, scale) = rules, past
    (k, remembered, first, least, last), (_, dual_step, lengths) = numbers, weights
    step, kept, taken, ended, excess = best, best, 0, False, 0.0
    while taken < count and not ended:
        if factored:
            step, extra = _douglas_rachford(model, factor, refine, diagonal, extra, weights, u)
        else:
            step, extra = _pdhg(model, diagonal, weights, u)
        Tu, taken = _packed(factored, dual_step, step[0], step[1]), taken + 1
        if k == 0:
            first = least = last = weighted_distance(lengths, Tu, u)
            best = step
            for j in range(scale.size):
                scale[j] = lengths[j] / (first if first else 1.0)
        newest, remembered = remembered % len(F), remembered + 1
        depth, kept = min(remembered, len(F)), step
        r = (first if first else 1.0) * record(F[:depth], U, gram, newest, u, Tu, anchor, scale, beta)
        if k and r > last and not factored:
            excess = _overshoot(model[0], lengths, u, Tu, diagonal.size)
        if excess:
            kept, ended = best, True
            break
        if remembered > 2 and not r <= MISSED * least:
            kept, remembered = best, 0
        elif r < least or remembered == 1:
            best, least = step, r
        if k >= shortest and (r <= SUFFICIENT * first or k >= patience * (before + k)):
            ended = True
            break
        k, last = k + 1, r
        if remembered:
            u = extrapolated(U[:depth], gram, newest, anchor, scale, FURTHEST * k)
        else:
            u, extra = _packed(factored, dual_step, best[0], best[1]), best[0] if factored else extra
    return taken, ended, excess, u, (k, remembered, first, least, last), step, best, kept, extra
