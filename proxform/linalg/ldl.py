"""The compiled twin of qdldl's factor, on the ordering and the pattern that qdldl has found.

A compiled loop can call it, and it is several times faster where the factor has dense blocks.
"""

from copy import copy
from typing import Any, TypeAlias

import numpy as np

from proxform.arrays import Array, Matrix, same_pattern
from proxform.kernels import kernel
from proxform.linalg.routines import VECTOR, Routine, routine

# Unsigned places and rows, the entries, and a vector with whatever else a kernel needs.
Lines: TypeAlias = tuple[Array, Array, Array, Array]

ONE, TWO, THREE, FOUR = np.arange(1, 5, dtype=np.uint64)  # a signed number would make a sum signed
RUN = np.uint64(8)  # entries, from which a loop over consecutive ones is faster


class LDL:
    """Of the symmetric matrix whose lower triangle has these sparse rows. Their values may change in place.

    A supernode is a range of L's columns that have the same rows below the range.
    """

    def __init__(self, lower: Matrix, solver: Any) -> None:
        """It starts with the latest factor of qdldl's `solver`."""
        (L, pivots, order), n = solver.factors(), lower.shape[0]
        rank, counts = np.empty(n, int), np.diff(L.indptr)
        rank[order] = np.arange(n)
        i, j = rank[lower.indices], rank.repeat(np.diff(lower.indptr))
        columns = np.minimum(i, j)
        sources = np.argsort(columns, kind="stable")
        starts = np.searchsorted(columns[sources], np.arange(n + 1))
        self.pattern = tuple(
            index.astype(np.uint64) for index in (starts, np.maximum(i, j)[sources], sources)
        )

        joins = np.flatnonzero(counts[:-1] == counts[1:] + 1)
        self.follows = np.zeros(n + 1, np.uint64)  # 1 if a column is in the supernode of the one before it
        self.follows[joins + 1] = L.indices[L.indptr[joins]] == joins + 1
        places, extra = np.concatenate((L.indptr, order)), np.concatenate((pivots, np.zeros(n)))
        self._hold(lower, (places.astype(np.uint64), L.indices.astype(np.uint32), L.data, extra))

    def _hold(self, lower: Matrix, lines: Lines) -> None:
        n = lower.shape[0]
        self.lower, self.lines = lower, lines
        self.data = (
            *self.pattern,
            lower.data,
            *lines,
            self.follows,
            np.empty((3, n), np.uint64),
            np.empty(n),
        )

    def like(self, lower: Matrix) -> "LDL | None":
        """One that is still to be computed, if the other matrix has the same pattern."""
        places, rows, entries, extra = self.lines
        if not same_pattern(self.lower, lower):
            return None
        twin = copy(self)
        twin._hold(lower, (places, rows, np.empty(entries.size), np.empty(extra.size)))
        return twin

    @property
    def pivots(self) -> Array:
        return self.lines[3][: self.lower.shape[0]]

    def update(self) -> bool:
        """False at a zero pivot."""
        return bool(refactor.dispatcher(self.data))

    def solve(self, right: Array, size: int) -> Array:
        """The first `size` entries of the solution. `right` is padded with zeros."""
        _solve.dispatcher(self.lines, np.ascontiguousarray(right), out := np.empty(size))
        return out

    def routines(self) -> tuple[Routine, Routine]:
        """`update` and `solve`, for a compiled loop."""
        return routine(refactor, self.data), routine(_solve, self.lines, VECTOR, VECTOR)


@kernel(price=2e9)
def refactor(data: Any) -> float:
    """Column j is that of the matrix, less a multiple of each earlier column with an entry in row j.

    A supernode waits in the list of the next row in which it has an entry, and `left` counts its rows from
    there on. Its columns are summed densely, four at a time, and then scattered once.
    """
    tops, below, sources, values, starts, rows, L, extra, follows, lists, sums = data
    n, head, link, left = np.uint64(sums.size), lists[0], lists[1], lists[2]
    D, w = extra[:n], extra[n:]
    for j in range(n):
        head[j], w[j] = n, 0.0
    for j in range(n):
        for k in range(tops[j], tops[j + ONE]):
            w[below[k]] += values[sources[k]]
        while head[j] < n:
            first = column = head[j]
            head[j], count, end = link[first], left[first], first + ONE
            while end < j and follows[end]:
                end += ONE
            places = starts[first + ONE] - count
            if count >= RUN and end - first >= FOUR:
                for i in range(count):
                    sums[i] = 0.0
                while column + FOUR <= end:
                    a, b = starts[column + ONE] - count, starts[column + TWO] - count
                    c, d = starts[column + THREE] - count, starts[column + FOUR] - count
                    p, q = L[a] * D[column], L[b] * D[column + ONE]
                    r, s = L[c] * D[column + TWO], L[d] * D[column + THREE]
                    for i in range(count):
                        sums[i] += p * L[a + i] + q * L[b + i] + r * L[c + i] + s * L[d + i]
                    column += FOUR
                for i in range(count):
                    w[rows[places + i]] -= sums[i]
            while column < end:
                a = starts[column + ONE] - count
                p = L[a] * D[column]
                for i in range(count):
                    w[rows[places + i]] -= p * L[a + i]
                column += ONE
            if count > ONE:
                row = rows[places + ONE]
                left[first], link[first], head[row] = count - ONE, head[row], first
        D[j], w[j], top, end = w[j], 0.0, starts[j], starts[j + ONE]
        if D[j] == 0:
            return 0.0
        p = 1 / D[j]
        for k in range(top, end):
            L[k], w[rows[k]] = p * w[rows[k]], 0.0
        if end > top and not follows[j]:
            left[j], link[j], head[rows[top]] = end - top, head[rows[top]], j
    return 1.0


@kernel(summing=True)
def _solve(lines: Lines, right: Array, out: Array) -> None:
    """The last columns of L are often full, and need no row numbers."""
    starts, rows, L, extra = lines
    n = np.uint64(extra.size // 2)
    order, w = starts[n + ONE :], extra[n:]
    for j in range(n):
        w[j] = right[order[j]] if order[j] < right.size else 0.0
    for j in range(n):
        known, top, count = w[j], starts[j], starts[j + ONE] - starts[j]
        if j + count + ONE == n:
            for i in range(count):
                w[j + ONE + i] -= known * L[top + i]
        else:
            for k in range(top, top + count):
                w[rows[k]] -= known * L[k]
    for back in range(n):
        j = n - ONE - back  # type: ignore[assignment]
        total, top, count = w[j] / extra[j], starts[j], starts[j + ONE] - starts[j]
        if count == back:
            for i in range(count):
                total -= L[top + i] * w[j + ONE + i]
        else:
            for k in range(top, top + count):
                total -= L[k] * w[rows[k]]
        w[j] = total
        if order[j] < out.size:
            out[order[j]] = total
