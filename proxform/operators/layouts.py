"""Two ways to store a sparse matrix for fast products. Unsigned indices spare the kernels a test of sign."""

import os
from concurrent.futures import ThreadPoolExecutor
from functools import cache, partial
from typing import TypeAlias

import numpy as np

from proxform.arrays import Array, Matrix
from proxform.kernels import kernel

Side: TypeAlias = tuple[Array, Array]  # the first row or column of each tile, and each nonzero's offset

HEIGHT, WIDTH = 2**14, 2**11  # of a tile: its parts of the two vectors fit in a core's own caches
SHARE = 250_000  # nonzeros that are worth a thread of their own
CORES = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def layout(A: Matrix) -> "Rows | Tiles":
    """Tiles pay if a large CSR matrix jumps far from one nonzero to the next, and has many in each tile."""
    if A.nnz < max(2 * SHARE, 100 * (A.shape[0] / HEIGHT) * (A.shape[1] / WIDTH)):
        return Rows(A)
    sample = np.linspace(1, A.nnz - 1, 101, dtype=int)
    return Tiles(A) if np.median(np.abs(A.indices[sample] - A.indices[sample - 1])) > WIDTH else Rows(A)


class Rows:
    """One row after another."""

    def __init__(self, A: Matrix) -> None:
        self.width, self.entries = (
            A.shape[1],
            (A.indptr.astype(np.uint64), A.indices.astype(np.uint32), A.data),
        )

    def apply(self, x: Array) -> Array:
        return _gather(*self.entries, x)

    def adjoint(self, y: Array) -> Array:
        return _scatter(*self.entries, y, self.width)


class Tiles:
    """One rectangle after another, with the rectangles shared between threads."""

    def __init__(self, A: Matrix) -> None:
        self.shape, down, across = A.shape, -(-A.shape[0] // HEIGHT), -(-A.shape[1] // WIDTH)
        self.starts, rows, columns, self.values = _tiled(*Rows(A).entries, down, across)
        tops, lefts = np.divmod(np.arange(down * across), across)
        self.rows, self.columns = (tops * HEIGHT, rows), (lefts * WIDTH, columns)
        count = max(min(A.nnz // max(SHARE, *A.shape), CORES), 1)
        cuts = np.searchsorted(self.starts, np.arange(1, count) * A.nnz / count)
        self.shares = np.split(np.arange(down * across), cuts)

    def apply(self, x: Array) -> Array:
        return self._product(self.rows, self.columns, x, self.shape[0])

    def adjoint(self, y: Array) -> Array:
        return self._product(self.columns, self.rows, y, self.shape[1])

    def _product(self, target: Side, source: Side, x: Array, size: int) -> Array:
        add = partial(_add_tiles, self.starts, self.values, target, source, x)
        try:
            others = [_helpers(os.getpid()).submit(add, np.zeros(size), tiles) for tiles in self.shares[1:]]
        except RuntimeError:  # no thread can start, as when the interpreter is shutting down
            return add(np.zeros(size), np.concatenate(self.shares))
        total = add(np.zeros(size), self.shares[0])
        for other in others:
            total += other.result()
        return total


@cache
def _helpers(process: int) -> ThreadPoolExecutor:
    """One pool for each process, because a fork inherits no threads."""
    return ThreadPoolExecutor(CORES, "proxform")


@kernel
def _gather(starts: Array, columns: Array, values: Array, x: Array) -> Array:
    out = np.empty(starts.size - 1)
    for i in range(out.size):
        even = odd = 0.0  # two sums, so that one addition need not wait for the other
        k, end, one = starts[i], starts[i + 1], np.uint64(1)
        while k + one < end:
            even += values[k] * x[columns[k]]
            odd += values[k + one] * x[columns[k + one]]
            k += one + one
        if k < end:
            even += values[k] * x[columns[k]]
        out[i] = even + odd
    return out


@kernel
def _scatter(starts: Array, columns: Array, values: Array, y: Array, size: int) -> Array:
    out = np.zeros(size)
    for i in range(starts.size - 1):
        weight = y[i]
        if weight != 0.0:
            for k in range(starts[i], starts[i + 1]):
                out[columns[k]] += values[k] * weight
    return out


@kernel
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


@kernel
def _add_tiles(
    starts: Array, values: Array, target: Side, source: Side, x: Array, out: Array, tiles: Array
) -> Array:
    (tops, rows), (lefts, columns) = target, source
    for tile in tiles:
        part, sums = x[lefts[tile] :], out[tops[tile] :]
        for k in range(starts[tile], starts[tile + 1]):
            sums[rows[k]] += values[k] * part[columns[k]]
    return out
