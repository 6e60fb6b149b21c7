"""Matrices and factors as plain arrays, with the products and solves that a compiled loop needs."""

from typing import TypeAlias

import numpy as np
import scipy.sparse as sp

from proxform.arrays import Array
from proxform.kernels import kernel
from proxform.linalg.systems import Normal, QuasiDefinite, System, Woodbury
from proxform.operators import Operator

Stored: TypeAlias = tuple[Array, Array, Array, Array]  # sparse rows (starts, columns, values), or else dense
Factor: TypeAlias = tuple[int, Stored, Array, Array]  # its kind, Lᵀ by rows, a diagonal, and an order

SPARSE, NORMAL, WOODBURY = range(3)
NO_INDEX, NO_VALUES, NOT_DENSE = np.zeros(0, np.uint32), np.zeros(0), np.zeros((0, 0))
NO_MATRIX: Stored = NO_INDEX, NO_INDEX, NO_VALUES, NOT_DENSE
NO_FACTOR: Factor = SPARSE, NO_MATRIX, NO_VALUES, NO_INDEX


def stored(A: Operator | None) -> Stored:
    """It is made once for each map."""
    if A is not None and "_stored" not in vars(A):
        M = A.matrix()
        vars(A)["_stored"] = _sparse(M.tocsr()) if sp.issparse(M) else _dense(M)
    return NO_MATRIX if A is None else vars(A)["_stored"]


def _sparse(M: sp.sparray) -> Stored:
    return (
        M.indptr.astype(np.uint32),
        M.indices.astype(np.uint32),
        np.require(M.data, float, ["C", "W"]),
        NOT_DENSE,
    )


def _dense(M: Array) -> Stored:
    return NO_INDEX, NO_INDEX, NO_VALUES, np.require(M, float, ["C", "W"])


def factor_of(system: System) -> Factor | None:
    """It is made once for each factorisation. None if the loop has no solve for this kind."""
    if system.arrays is None and isinstance(system, QuasiDefinite):
        L, pivots, order = system.ldl.factors()
        system.arrays = SPARSE, _sparse(L), 1 / pivots, order.astype(np.uint32)
    elif system.arrays is None and isinstance(system, Normal | Woodbury):
        kind = NORMAL if isinstance(system, Normal) else WOODBURY
        system.arrays = kind, _dense(system.gram.G), 1 / system.d, NO_INDEX
    return system.arrays


@kernel(summing=True)
def product(A: Stored, x: Array, size: int) -> Array:
    """Ax, which has `size` entries."""
    (starts, columns, values, full), out = A, np.zeros(size)
    for i in range(len(full)):
        total, row = 0.0, full[i]
        for j in range(x.size):
            total += row[j] * x[j]
        out[i] = total
    for i in range(starts.size - 1):
        total = 0.0
        for k in range(starts[i], starts[i + 1]):
            total += values[k] * x[columns[k]]
        out[i] = total
    return out


@kernel()
def adjoint(A: Stored, y: Array, size: int) -> Array:
    (starts, columns, values, full), out = A, np.zeros(size)
    for i in range(len(full)):
        weight, row = y[i], full[i]
        for j in range(size):
            out[j] += weight * row[j]
    for i in range(starts.size - 1):
        weight = y[i]
        for k in range(starts[i], starts[i + 1]):
            out[columns[k]] += values[k] * weight
    return out


@kernel(summing=True)
def _cholesky_solve(U: Array, r: Array) -> Array:
    """With UᵀU."""
    x = r.copy()
    for i in range(x.size):
        x[i] /= U[i, i]
        known, row, rest = x[i], U[i, i + 1 :], x[i + 1 :]
        for j in range(rest.size):
            rest[j] -= known * row[j]
    for i in range(x.size - 1, -1, -1):
        total, row, rest = 0.0, U[i, i + 1 :], x[i + 1 :]
        for j in range(rest.size):
            total += row[j] * rest[j]
        x[i] = (x[i] - total) / U[i, i]
    return x


@kernel()
def solve(factor: Factor, K: Stored, r: Array) -> Array:
    """As `System.solve` does, without the refinement."""
    (kind, (starts, rows, values, U), inverse, order), x = factor, np.empty(r.size)
    if kind == NORMAL:
        return _cholesky_solve(U, r)
    if kind == WOODBURY:
        for j in range(r.size):
            x[j] = inverse[j] * r[j]
        back = adjoint(K, _cholesky_solve(U, product(K, x, len(U))), r.size)
        for j in range(r.size):
            x[j] -= inverse[j] * back[j]
        return x
    w = np.empty(order.size)
    for j in range(w.size):
        w[j] = r[order[j]] if order[j] < r.size else 0.0
    for j in range(w.size):
        known = w[j]
        for k in range(starts[j], starts[j + 1]):
            w[rows[k]] -= values[k] * known
    for j in range(w.size - 1, -1, -1):
        total = w[j] * inverse[j]
        for k in range(starts[j], starts[j + 1]):
            total -= values[k] * w[rows[k]]
        w[j] = total
        if order[j] < r.size:
            x[order[j]] = total
    return x
