"""Products and solves as routines, which a compiled loop calls with a vector and the place for the result."""

import numpy as np
import scipy.sparse as sp

from proxform.arrays import Array, Matrix
from proxform.kernels import kernel
from proxform.linalg.ldl import Lines
from proxform.linalg.routines import VECTOR, Routine, routine
from proxform.linalg.systems import Normal, QuasiDefinite, System, Woodbury
from proxform.operators import Operator

NO_LINES: Lines = np.zeros(0, np.uint64), np.zeros(0, np.uint32), VECTOR, VECTOR
NOTHING: Routine = 0, NO_LINES


def products_of(A: Operator | None) -> tuple[Routine, Routine]:
    """The first puts Ax in its place, and the second adds Aᵀy to what is there."""
    if A is None:
        return NOTHING, NOTHING
    if (lines := vars(A).get("_lines")) is None:
        M = A.matrix()
        lines = vars(A)["_lines"] = _sparse(M.tocsr()) if sp.issparse(M) else _dense(M)
    product, adjoint = (
        (_sparse_product, _sparse_adjoint) if lines[0].size else (_dense_product, _dense_adjoint)
    )
    return routine(product, lines, VECTOR, VECTOR), routine(adjoint, lines, VECTOR, VECTOR)


def solve_of(system: System) -> Routine:
    """With its latest factor, unrefined. Of Woodbury's formula, it is only the solve in the middle."""
    if isinstance(system, QuasiDefinite):
        return system.compiled().routines()[1]
    assert isinstance(system, Normal | Woodbury)
    return routine(_cholesky_solve, _dense(system.gram.G), VECTOR, VECTOR)


def has_solve(system: System) -> bool:
    return isinstance(system, QuasiDefinite | Normal | Woodbury)


def _flat(entries: Array) -> Array:
    return flat if (flat := np.asarray(entries, float).ravel()).flags.writeable else flat.copy()


def _sparse(M: Matrix) -> Lines:
    return M.indptr.astype(np.uint64), M.indices.astype(np.uint32), _flat(M.data), VECTOR


def _dense(M: Array) -> Lines:
    return NO_LINES[0], NO_LINES[1], _flat(M), VECTOR


@kernel()
def _sparse_product(lines: Lines, x: Array, out: Array) -> None:
    starts, columns, values, _ = lines
    for i in range(out.size):
        total = 0.0
        for k in range(starts[i], starts[i + 1]):
            total += values[k] * x[columns[k]]
        out[i] = total


@kernel()
def _sparse_adjoint(lines: Lines, y: Array, out: Array) -> None:
    starts, columns, values, _ = lines
    for i in range(y.size):
        weight = y[i]
        for k in range(starts[i], starts[i + 1]):
            out[columns[k]] += values[k] * weight


@kernel(summing=True)
def _dense_product(lines: Lines, x: Array, out: Array) -> None:
    for i in range(out.size):
        total, row = 0.0, lines[2][i * x.size :]
        for j in range(x.size):
            total += row[j] * x[j]
        out[i] = total


@kernel()
def _dense_adjoint(lines: Lines, y: Array, out: Array) -> None:
    for i in range(y.size):
        weight, row = y[i], lines[2][i * out.size :]
        for j in range(out.size):
            out[j] += weight * row[j]


@kernel(summing=True)
def _cholesky_solve(lines: Lines, right: Array, x: Array) -> None:
    """With UᵀU, where U is stored by rows."""
    U, n = lines[2], x.size
    for i in range(n):
        x[i] = right[i]
    for i in range(n):
        x[i] /= U[i * n + i]
        known, row, rest = x[i], U[i * n + i + 1 :], x[i + 1 :]
        for j in range(rest.size):
            rest[j] -= known * row[j]
    for i in range(n - 1, -1, -1):
        total, row, rest = 0.0, U[i * n + i + 1 :], x[i + 1 :]
        for j in range(rest.size):
            total += row[j] * rest[j]
        x[i] = (x[i] - total) / U[i * n + i]
