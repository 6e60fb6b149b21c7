"""Two ways to store a sparse matrix for fast products. Unsigned indices spare the kernels a test of sign."""

import os
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from functools import cache, cached_property, partial, reduce
from itertools import pairwise
from operator import iadd
from typing import Any, TypeAlias

import numpy as np
import scipy.sparse as sp

from proxform import costs
from proxform.arrays import Array, Matrix
from proxform.kernels import helper, kernel

Products: TypeAlias = tuple[Callable[[Array], Array], Callable[[Array], Array]]
Side: TypeAlias = tuple[Array, Array]  # the first row or column of each tile, and each nonzero's offset

HEIGHT, WIDTH = 2**14, 2**11  # of a tile: its parts of the two vectors fit in a core's own caches
SHARE = 150_000  # nonzeros that are worth a thread of their own
TILES_SAVE = 400  # nanoseconds for each nonzero, over a typical run
PLAIN = -1.0  # in place of a power
CORES = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def products(A: Matrix, power: float = PLAIN) -> Products:
    """With A and with its transpose, or else with a power of their entries' magnitudes."""
    lines = layout(A) if power == PLAIN else Rows(A, power)
    return (lines.apply, lines.adjoint) if A.format == "csr" else (lines.adjoint, lines.apply)


def layout(A: Matrix) -> "Rows | Tiles":
    """Tiles pay if a large matrix jumps far from one nonzero to the next, and has many in each tile."""
    if A.nnz < max(2 * SHARE, 100 * (A.shape[0] / HEIGHT) * (A.shape[1] / WIDTH)):
        return Rows(A)
    sample = np.linspace(1, A.nnz - 1, 101, dtype=int)
    jumps = np.median(np.abs(A.indices[sample] - A.indices[sample - 1])) > WIDTH
    return Tiles(A) if jumps and all(k.pays(TILES_SAVE * A.nnz) for k in (_add_tiles, _tiled)) else Rows(A)


class Rows:
    """One row after another, with ranges of rows shared between threads. Columns serve as rows too."""

    def __init__(self, A: Matrix, power: float = PLAIN) -> None:
        values, power = (A.data, power) if power in (PLAIN, 0, 1, 2) else (np.abs(A.data) ** power, PLAIN)
        self.shape = A.shape if A.format == "csr" else A.shape[::-1]
        columns = A.indices.view(np.uint32) if A.indices.itemsize == 4 else A.indices.astype(np.uint32)
        starts = A.indptr.astype(np.uint64)
        self.entries, self.A = (starts, columns, values, power), A
        self.loss = costs.NUMPY_CALLS + values.size / 2  # of a product by SciPy, which is also on one thread
        cuts = _cuts(starts, A.shape) if values.size > SHARE else [0, self.shape[0]]
        self.shares = [slice(top, end) for top, end in pairwise(cuts)]

    @cached_property
    def by_scipy(self) -> tuple[Matrix, Matrix]:
        *_, values, power = self.entries
        values = values if power == PLAIN else np.abs(values) ** power if power else 1.0 * (values != 0)
        lines = sp.csr_array((values, self.A.indices, self.A.indptr), self.shape)
        return lines, lines.T

    def apply(self, x: Array) -> Array:
        if _gather.compiled is None and not _gather.pays(self.loss):
            return self.by_scipy[0] @ x
        if len(self.shares) == 1:
            return _gather.compiled(*self.entries, x)
        return np.concatenate(shared(lambda rows: _gather(*self._part(rows), x), self.shares))

    def adjoint(self, y: Array) -> Array:
        if _scatter.compiled is None and not _scatter.pays(self.loss):
            return self.by_scipy[1] @ y
        if len(self.shares) == 1:
            return _scatter.compiled(*self.entries, y, self.shape[1])
        return reduce(
            iadd, shared(lambda rows: _scatter(*self._part(rows), y[rows], self.shape[1]), self.shares)
        )

    def _part(self, rows: slice) -> tuple[Array, Array, Array, float]:
        return self.entries[0][rows.start : rows.stop + 1], *self.entries[1:]


class Tiles:
    """One rectangle after another, with the rectangles shared between threads."""

    def __init__(self, A: Matrix) -> None:
        lines = Rows(A)
        self.shape, down, across = lines.shape, -(-lines.shape[0] // HEIGHT), -(-lines.shape[1] // WIDTH)
        self.starts, rows, columns, self.values = _tiled(*lines.entries[:3], down, across)
        tops, lefts = np.divmod(np.arange(down * across), across)
        self.rows, self.columns = (tops * HEIGHT, rows), (lefts * WIDTH, columns)
        self.shares = np.split(np.arange(down * across), _cuts(self.starts, A.shape)[1:-1])

    def apply(self, x: Array) -> Array:
        return self._product(self.rows, self.columns, x, self.shape[0])

    def adjoint(self, y: Array) -> Array:
        return self._product(self.columns, self.rows, y, self.shape[1])

    def _product(self, target: Side, source: Side, x: Array, size: int) -> Array:
        add = partial(_add_tiles, self.starts, self.values, target, source, x)
        return reduce(iadd, shared(lambda tiles: add(np.zeros(size), tiles), self.shares))


def _cuts(starts: Array, shape: tuple[int, int]) -> list[int]:
    """Ranges of rows or tiles with equally many nonzeros, one for each thread."""
    count = min(int(starts[-1]) // max(SHARE, *shape), CORES)
    inner = (
        np.searchsorted(starts, np.arange(1, count) * int(starts[-1]) / count).tolist() if count > 1 else []
    )
    return [0, *inner, starts.size - 1]


def shared(task: Callable[[Any], Array], shares: Sequence[Any]) -> list[Array]:
    """The task on each share, each in a thread of its own."""
    try:
        others = [_helpers(os.getpid()).submit(task, share) for share in shares[1:]]
    except RuntimeError:  # no thread can start, as when the interpreter is shutting down
        return list(map(task, shares))
    return [task(shares[0]), *(other.result() for other in others)]


@cache
def _helpers(process: int) -> ThreadPoolExecutor:
    """One pool for each process, because a fork inherits no threads."""
    return ThreadPoolExecutor(CORES, "proxform")


@helper
def _entry(value: float, power: float) -> float:
    return (
        value if power < 0 else value * value if power == 2 else abs(value) if power else 1.0 * (value != 0)
    )


@kernel()
def _gather(starts: Array, columns: Array, values: Array, power: float, x: Array) -> Array:
    out = np.empty(starts.size - 1)
    for i in range(out.size):
        even = odd = 0.0  # two sums, so that one addition need not wait for the other
        k, end, one = starts[i], starts[i + 1], np.uint64(1)
        while k + one < end:
            even += _entry(values[k], power) * x[columns[k]]
            odd += _entry(values[k + one], power) * x[columns[k + one]]
            k += one + one
        if k < end:
            even += _entry(values[k], power) * x[columns[k]]
        out[i] = even + odd
    return out


@kernel()
def _scatter(starts: Array, columns: Array, values: Array, power: float, y: Array, size: int) -> Array:
    out = np.zeros(size)
    for i in range(starts.size - 1):
        weight = y[i]
        if weight != 0.0:
            for k in range(starts[i], starts[i + 1]):
                out[columns[k]] += _entry(values[k], power) * weight
    return out


@kernel()
def _tiled(starts: Array, columns: Array, values: Array, down: int, across: int) -> tuple[Array, ...]:
    """A counting sort by tile: where each tile starts, and each nonzero's row and column in it, and value."""
    counts = np.zeros(down * across + 1, np.int64)
    for i in range(starts.size - 1):
        for k in range(starts[i], starts[i + 1]):
            counts[i // HEIGHT * across + columns[k] // WIDTH + 1] += 1
    free, size = np.cumsum(counts), starts[-1]
    firsts = free.astype(np.uint64)
    row, column, value = np.empty(size, np.uint16), np.empty(size, np.uint16), np.empty(size)
    for i in range(starts.size - 1):
        for k in range(starts[i], starts[i + 1]):
            tile = i // HEIGHT * across + columns[k] // WIDTH
            row[free[tile]], column[free[tile]], value[free[tile]] = i % HEIGHT, columns[k] % WIDTH, values[k]
            free[tile] += 1
    return firsts, row, column, value


@kernel()
def _add_tiles(
    starts: Array, values: Array, target: Side, source: Side, x: Array, out: Array, tiles: Array
) -> Array:
    (tops, rows), (lefts, columns) = target, source
    for tile in tiles:
        part, sums = x[lefts[tile] :], out[tops[tile] :]
        for k in range(starts[tile], starts[tile + 1]):
            sums[rows[k]] += values[k] * part[columns[k]]
    return out
