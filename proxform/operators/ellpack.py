"""Sparse rows in the sliced ELLPACK format: four rows of like length are interleaved and summed side by side.

Rows are sorted by length only within a chunk. The loops then have predictable lengths and four independent
sums.
"""

from typing import TypeAlias

import numpy as np

from proxform.arrays import Array, Matrix
from proxform.kernels import kernel

# Each chunk's first slice, each slice's first nonzero and its four rows within the chunk, columns and values.
Sliced: TypeAlias = tuple[Array, Array, Array, Array, Array]


def sliced(A: Matrix, cuts: Array) -> Sliced:
    """A is stored by rows, and chunk k has the rows from cuts[k] to cuts[k + 1]."""
    lengths, chunk = np.diff(A.indptr), np.arange(cuts.size - 1).repeat(np.diff(cuts))
    order = np.lexsort((-lengths, chunk))
    order = order[lengths[order] > 0]
    counts = np.bincount(chunk[order], minlength=cuts.size - 1)
    firsts = np.append(0, np.cumsum(-(-counts // 4)))
    rows = np.full(4 * firsts[-1], -1)
    rows[np.arange(order.size) + (4 * firsts[:-1] - np.cumsum(counts) + counts)[chunk[order]]] = order
    starts = np.append(0, np.cumsum(4 * lengths[rows[::4]])).astype(np.uint64)
    columns, values = _interleaved(
        A.indptr.astype(int), A.indices.astype(np.uint32), A.data.copy(), rows, starts
    )
    local = np.where(rows < 0, 0, rows - cuts[chunk[rows]]) if rows.size else rows  # an empty place adds 0
    return firsts, starts, local.astype(np.uint32), columns, values


@kernel()
def _interleaved(
    pointers: Array, indices: Array, data: Array, rows: Array, starts: Array
) -> tuple[Array, Array]:
    columns, values = np.zeros(starts[-1], np.uint32), np.zeros(starts[-1])
    for i in range(rows.size):
        if rows[i] >= 0:
            place = np.int64(starts[i // 4]) + i % 4
            for k in range(pointers[rows[i]], pointers[rows[i] + 1]):
                columns[place], values[place], place = indices[k], data[k], place + 4
    return columns, values


@kernel()
def add_chunk(A: Sliced, chunk: int, x: Array, out: Array) -> None:
    """Add the chunk's rows of Ax to `out`."""
    (firsts, starts, rows, columns, values), one = A, np.uint64(1)
    for i in range(np.uint64(firsts[chunk]), np.uint64(firsts[chunk + 1])):
        a = b = c = d = 0.0
        k, end, place = starts[i], starts[i + one], i * np.uint64(4)
        while k < end:
            a += values[k] * x[columns[k]]
            b += values[k + one] * x[columns[k + one]]
            k += one + one
            c += values[k] * x[columns[k]]
            d += values[k + one] * x[columns[k + one]]
            k += one + one
        out[rows[place]] += a
        out[rows[place + one]] += b
        out[rows[place + one + one]] += c
        out[rows[place + one + one + one]] += d
