"""The pseudoinverse of a symmetric saddle-point system, whose rows may be dependent.

    [[P + diag(q), Kᵀ], [K, −diag(e)]]·(x, y) = (r, t),    e ≥ 0

A tiny shift δ of the diagonal makes it invertible. The shifted inverse multiplies the null space by 1/δ and
leaves the rest almost as it is, so it also tells the two apart.
"""

from collections.abc import Callable
from typing import TypeAlias

import numpy as np
import scipy.sparse as sp
from scipy.linalg.lapack import dgetrf, dgetrs
from scipy.sparse.linalg import LinearOperator, minres, splu

from proxform.arrays import Array, Matrix, dense, norm, triplets
from proxform.free_memory import fits
from proxform.linalg.plans import sparse_plan
from proxform.operators import Operator, from_matrix

Solve: TypeAlias = Callable[[Array], Array]

SHIFT, FILTERS = 1e-11, 3  # δ in equilibrated units, and the times that the null space is taken out
PASSES, RANGE = 4, 1e6  # of Ruiz's equilibration, and the most by which one of them scales
SMALL, FULL = 300, 0.05  # a dense factor is used up to this order, or from this share of nonzeros
PIVOT = 1e-2  # a diagonal entry that may be eliminated ahead of the others
LONGEST, MINRES_STEPS = 1e11, 3000  # nanoseconds for a sparse factor, and the steps in its place


class Pseudoinverse:
    """Only the `free` entries of x are unknown. `units` are their typical sizes, and `objective` that of xᵀr.

    An equation on a single entry is solved first, and only the rest is factored.
    """

    def __init__(
        self, P: Operator | None, q: Array, K: Operator, e: Array, free: Array, units: Array, objective: float
    ) -> None:
        self.P, self.q, self.K, self.e = P, q, K, e
        self.fixing, self.fixed = _single_equations(K, e, free)
        self.pivots = K.apply(1.0 * free)[self.fixing]
        free, other = free.copy(), np.ones(e.size, bool)
        free[self.fixed] = other[self.fixing] = False
        self.columns, self.rows = np.flatnonzero(free), np.flatnonzero(other)
        squares = K.entrywise(2).apply(units**2 * free)[self.rows] / objective + e[self.rows]
        self.scale = np.concatenate(
            (units[free] / objective**0.5, np.where(squares > 0, squares, 1.0) ** -0.5)
        )
        self.singular = True
        self._inverse = self._factored() or self._minres

    def curvature(self, x: Array) -> Array:
        return self.q * x if self.P is None else self.q * x + self.P.apply(x)

    def solve(self, r: Array, t: Array, given: Array) -> tuple[Array, Array, Array]:
        """x, which is `given` where it is not free, y, and what is left of the first equation."""
        x, y = given.copy(), np.zeros(t.size)
        x[self.fixed] = (t - self.K.apply(x))[self.fixing] / self.pivots
        right = np.concatenate(((r - self.curvature(x))[self.columns], (t - self.K.apply(x))[self.rows]))
        u = self.scale * self._inverse(self.scale * right) if right.any() else right
        x[self.columns], y[self.rows] = u[: self.columns.size], u[self.columns.size :]
        force = self.curvature(x) - r
        y[self.fixing] = -(force + self.K.adjoint(y))[self.fixed] / self.pivots
        return x, y, force + self.K.adjoint(y)

    def _times(self, u: Array) -> Array:
        """The equilibrated system."""
        x, y, u = np.zeros(self.q.size), np.zeros(self.e.size), self.scale * u
        x[self.columns], y[self.rows] = u[: self.columns.size], u[self.columns.size :]
        top, bottom = self.curvature(x) + self.K.adjoint(y), self.K.apply(x) - self.e * y
        return self.scale * np.concatenate((top[self.columns], bottom[self.rows]))

    def _minres(self, right: Array) -> Array:
        M = LinearOperator((right.size, right.size), self._times, dtype=float)
        return minres(M, right, rtol=1e-11, maxiter=MINRES_STEPS)[0]

    def _factored(self) -> Solve | None:
        n, size = self.columns.size, self.scale.size
        if not all(A is None or A.is_stored for A in (self.K, self.P)):
            return None
        K = self.K.block(self.rows, self.columns)
        P = None if self.P is None else self.P.block(self.columns, self.columns)
        M = self._equilibrated(K, P)
        shift = SHIFT * np.where(np.arange(size) < n, 1.0, -1.0)
        if not size or (inverse := _shifted_inverse(M, shift, K, P)) is None:
            return None
        probe = np.sin(np.arange(1.0, size + 1) ** 2)
        self.singular = not SHIFT * norm(inverse(probe)) < 1e-4 * norm(probe)

        def once(right: Array) -> Array:
            u = inverse(right)
            for _ in range(FILTERS * self.singular):
                u = u - inverse(shift * u)
            return u

        return lambda right: (u := once(right)) + once(right - M @ u)

    def _equilibrated(self, K: Matrix, P: Matrix | None) -> Matrix:
        n, every, (i, j, values) = self.columns.size, np.arange(self.scale.size), triplets(K)
        diagonal = np.concatenate((self.q[self.columns], -self.e[self.rows]))
        parts = [(every, every, diagonal), (n + i, j, values), (j, n + i, values)]
        i, j, values = map(np.concatenate, zip(*parts, *([] if P is None else [triplets(P)])))
        for _ in range(PASSES):
            most = np.zeros(every.size)
            np.maximum.at(most, i, np.abs(values) * self.scale[i] * self.scale[j])
            self.scale *= np.minimum(np.where(most > 0, most, 1.0) ** -0.5, RANGE ** (1 / PASSES))
        values = values * self.scale[i] * self.scale[j]
        if every.size > SMALL:
            return sp.csc_array((values, (i, j)), (every.size, every.size))
        return np.bincount(i * every.size + j, values, every.size**2).reshape(every.size, every.size)


def _single_equations(K: Operator, e: Array, free: Array) -> tuple[Array, Array]:
    """Such rows, one for each entry that has any, and their entries."""
    pattern, size = K.entrywise(0), free.size
    rows = np.flatnonzero((e == 0) & (pattern.apply(1.0 * free) == 1) & (K.apply(1.0 * free) != 0))
    entries = pattern.apply(np.arange(size, dtype=float) * free)[rows].astype(int)
    entries, first = np.unique(entries, return_index=True)
    return rows[first], entries


def _shifted_inverse(M: Matrix, shift: Array, K: Matrix, P: Matrix | None) -> Solve | None:
    if not sp.issparse(M):
        return _dense_inverse(M + np.diag(shift))
    M, (m, n) = M + sp.diags_array(shift), K.shape
    full = M.nnz > FULL * (m * n if P is None else (m + n) * n) > 0
    # The larger of the two diagonal blocks is eliminated first, as far as its pivots allow.
    side = (shift > 0) == (P is None and n > m)
    first = side & (np.abs(M.diagonal()) > PIVOT)
    if full and fits(16 * np.count_nonzero(~first) * (m + n)):
        return _by_schur_complement(M, first)
    if m * n and sparse_plan(from_matrix(K), None if P is None else from_matrix(P), LONGEST) is None:
        return None
    return splu(sp.csc_array(M), diag_pivot_thresh=0.1).solve


def _dense_inverse(M: Array) -> Solve:
    if not M.size:
        return np.copy
    lu, order, _ = dgetrf(M, overwrite_a=True)
    return lambda right: dgetrs(lu, order, right)[0]


def _by_schur_complement(M: Matrix, first: Array) -> Solve:
    d, rest = M.diagonal()[first], M[:, np.flatnonzero(~first)]
    B = dense(rest[np.flatnonzero(first)])
    inner = _dense_inverse(dense(rest[np.flatnonzero(~first)]) - B.T @ (B / d[:, None]))

    def solve(right: Array) -> Array:
        u = np.empty(right.size)
        u[~first] = inner(right[~first] - (right[first] / d) @ B)
        u[first] = (right[first] - B @ u[~first]) / d
        return u

    return solve
