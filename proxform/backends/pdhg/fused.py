"""The compiled twin of `Halpern.step`, for large models: a step costs little more than its two products.

Read `halpern.py` and `metrics/diagonal.py` instead. They define the step, but go through memory a dozen
times. Here x and y are cut into chunks that fit a core's cache. A chunk takes its rows of the sparse product,
its prox and its update at once, and the threads take chunks in turn.
"""

from functools import cached_property
from itertools import pairwise
from typing import Any, TypeAlias

import numpy as np
import scipy.sparse as sp

from proxform import costs
from proxform.arrays import Array, Matrix
from proxform.atoms.blocks import Blocks
from proxform.backends.metrics.base import Metric
from proxform.backends.metrics.diagonal import DiagonalMetric
from proxform.backends.pdhg.halpern import Halpern
from proxform.form import ProxForm
from proxform.kernels import kernel
from proxform.linalg.counters import increase, read, teach_numba_to_count
from proxform.linalg.routines import call_prox, prox_address, teach_numba_to_call
from proxform.operators.composite import sparse_and_rest
from proxform.operators.ellpack import Sliced, add_chunk, sliced
from proxform.operators.layouts import CORES, shared

# The chunks' first entries and first rows of a table, the table, its numbers, and the sparse rows. A row of
# the table is the part of a block in one chunk: its prox's address, its width, its first and last entry, and
# where its data, its shift and its scale begin and end among the numbers.
Side: TypeAlias = tuple[Array, Array, Array, Array, Sliced]

CHUNK, ENTRY = 8192, 4  # nonzeros in a chunk, where an entry of the vector counts as so many
COPIED = 4e6  # nonzeros: a larger matrix is not copied, and multiplies by its own tiles
PER_THREAD = 4, 40  # chunks, at least: in each half of a step, and in one call
PATIENCE, LINE = 500_000, 8  # looks at a counter, and the counters in a cache line
NONE = np.zeros(0)


def can_fuse(form: ProxForm) -> bool:
    return all(isinstance(b.where, slice) and b.atom.compiled_prox() for b in (*form.g, *form.h))


class Fused:
    def __init__(self, metric: Metric) -> None:
        self.metric, self.possible = metric, isinstance(metric, DiagonalMetric) and can_fuse(metric.form)
        self.lost = 0.0

    def serves(self, count: int, for_good: bool) -> bool:
        """Once the steps without it have lost as much as its set-up costs, or at once if it is `for_good`."""
        self.lost += np.inf if for_good else count * self.metric.cost
        due = self.lost > costs.chunks(min(self.metric.form.K.entries, COPIED))
        return self.possible and due and _half_steps.pays(count * self.metric.cost / 2)

    @cached_property
    def _parts(self) -> tuple[Side, Side, Any]:
        teach_numba_to_call()
        teach_numba_to_count()
        form = self.metric.form
        A, rest = sparse_and_rest(form.K, COPIED)
        return _side(form.g, A.T), _side(form.h, A), rest

    def advance(self, cycle: Halpern, count: int) -> None:
        """So many steps, none of which is measured or kept."""
        metric, u, (g, h, rest), f = self.metric, cycle.u.copy(), self._parts, self.metric.form.f
        assert isinstance(metric, DiagonalMetric)
        (x, y), (x0, y0), x_bar = metric.unpack(u), metric.unpack(cycle.u0), np.empty(f.c.size)
        primal = g, f.c if f.c.any() else NONE, f.q if f.q.any() else NONE, metric.step, x, x0, y, x_bar
        dual = h, NONE, NONE, metric.dual_step, y, y0, x_bar, NONE

        def run(first: int, last: int, extra: Array = NONE, start: int = 0) -> None:
            chunks = sum((g, h)[half % 2][0].size - 1 for half in range(first, last))
            threads = min(chunks // (last - first) // PER_THREAD[0], chunks // PER_THREAD[1], CORES)
            task = (
                primal,
                dual,
                first,
                last,
                (cycle.anchored, cycle.damping * metric.reflection),
                np.require(extra, float, ["C", "W"]),
                start,
                np.zeros(LINE * (1 + last - first), np.int64),
            )
            shared(lambda _: _half_steps(*task), range(max(threads, 1)))

        if rest is None and f.P is None:
            run(2 * cycle.k, 2 * (cycle.k + count))
        else:
            rows, columns, A = rest or (slice(0, 0), slice(0, 0), None)
            for k in range(cycle.k, cycle.k + count):
                force, start = NONE if A is None else A.adjoint(y[rows]), columns.start
                if f.P is not None:
                    force, start = f.P.apply(x) + np.pad(force, (start, x.size - columns.stop)), 0
                run(2 * k, 2 * k + 1, force, start)
                run(2 * k + 1, 2 * k + 2, NONE if A is None else A.apply(x_bar[columns]), rows.start)
        cycle.u, cycle.k = u, cycle.k + count


def _side(blocks: Blocks, A: Matrix) -> Side:
    A, spans = (
        sp.csr_array(A),
        [(b, *b.where.indices(blocks.size)[:2]) for b in blocks if isinstance(b.where, slice)],
    )
    work = A.indptr + ENTRY * np.arange(blocks.size + 1)
    cuts = np.searchsorted(work, np.arange(0, work[-1], CHUNK))
    for block, first, last in spans:  # no group is cut
        cuts -= (cuts - first) % block.atom.width * ((first < cuts) & (cuts < last))
    cuts = np.union1d(cuts, [0, blocks.size])
    table, starts, numbers, filled = list[tuple[int, ...]](), [0], [NONE], 0
    for top, end in pairwise(cuts.tolist()):
        for block, first, last in spans:
            if (a := max(top, first) - first) < (b := min(end, last) - first):
                width = block.atom.width
                compiled = block.atom.select(np.arange(a // width, b // width)).compiled_prox()
                assert compiled is not None
                parts = [np.concatenate([NONE, *compiled[1]], axis=None)]
                parts += [NONE if part is None else part[a:b] for part in (block.shift, block.scale)]
                ends = filled + np.cumsum([0, *map(len, parts)])
                table.append((prox_address(compiled[0]), width, first + a - top, first + b - top, *ends))
                numbers += parts
                filled = ends[-1]
        starts.append(len(table))
    return (
        cuts,
        np.array(starts),
        np.array(table, np.int64).reshape(-1, 8),
        np.concatenate(numbers),
        sliced(A, cuts),
    )


@kernel()
def _prox_in_place(row: Array, numbers: Array, z: Array, step: Array) -> None:
    data, shift, scale = numbers[row[4] : row[5]], numbers[row[5] : row[6]], numbers[row[6] : row[7]]
    v, t = z[row[2] : row[3]], step[row[2] : row[3]]
    t = t.copy() if scale.size else t
    for j in range(scale.size):
        v[j], t[j] = scale[j] * v[j], scale[j] * scale[j] * t[j]
    for j in range(shift.size):
        v[j] += shift[j]
    image = call_prox((row[0], data), (v, t, row[1]))
    for j in range(v.size):
        v[j] = image[j]
    for j in range(shift.size):
        v[j] -= shift[j]
    for j in range(scale.size):
        v[j] /= scale[j]


@kernel()
def _update(half: Any, chunk: int, w: float, gamma: float, extra: Array, start: int) -> None:
    """A chunk of x if there is an `x_bar` to fill, or else of y. `extra` is the rest of the product."""
    (cuts, starts, table, numbers, A), c, q, steps, whole, anchor, other, x_bar = half
    top, end = cuts[chunk], cuts[chunk + 1]
    u, u0, step, cost, curvature = whole[top:end], anchor[top:end], steps[top:end], c[top:end], q[top:end]
    v, new = np.zeros(end - top), np.empty(end - top)
    add_chunk(A, chunk, other, v)
    first = max(top, start)
    more, part = extra[first - start : max(end - start, 0)], v[first - top :]
    for j in range(more.size):
        part[j] += more[j]
    for j in range(cost.size):
        v[j] += cost[j]
    for j in range(curvature.size):
        v[j] += curvature[j] * u[j]
    if x_bar.size:
        for j in range(v.size):
            new[j] = u[j] - step[j] * v[j]
    else:
        for j in range(v.size):
            new[j] = v[j] = v[j] + step[j] * u[j]
    for row in range(starts[chunk], starts[chunk + 1]):
        _prox_in_place(table[row], numbers, new, step)
    if x_bar.size:
        extrapolated = x_bar[top:end]
        for j in range(v.size):
            extrapolated[j] = 2 * new[j] - u[j]
    else:
        for j in range(v.size):
            new[j] = (v[j] - new[j]) / step[j]
    for j in range(v.size):
        u[j] = w * ((1 + gamma) * new[j] - gamma * u[j]) + (1 - w) * u0[j]


@kernel(price=costs.COMPILING_THE_LOOP)
def _half_steps(
    primal: Any, dual: Any, first: int, last: int, rule: Any, extra: Array, start: int, counters: Array
) -> None:
    """Half 2k is the primal half of step k. Each thread runs this, and one alone would do all the work.

    Counter 0 has the chunks that are done, and each half has one for those that are taken. A thread that
    waits long for another's chunk is competing with it for a core, and leaves the rest to it.
    """
    (anchored, gamma), due = rule, 0
    for number in range(first, last):
        half, k, taken = dual if number % 2 else primal, number // 2, LINE * (1 + number - first)
        chunks, chunk, looks = half[0][0].size - 1, increase(counters, taken), 0
        while chunk < chunks:
            _update(half, chunk, (k + 1) / (k + 2) if anchored else 1.0, gamma, extra, start)
            increase(counters, 0)
            chunk = increase(counters, taken)
        due += chunks
        while read(counters, 0) < due:
            looks += 1
            if looks > PATIENCE:
                return
