"""Directions that a model nearly loses, as it does those between nearly collinear features.

With A the weighted columns of K, brought to unit length, they are the singular vectors of A with small
singular values. AᵀA shows where they lie, but squares away their digits, so A itself then sorts them.
"""

from typing import NamedTuple

import numpy as np
import qdldl
import scipy.sparse as sp
from scipy.linalg import cho_solve
from scipy.linalg.lapack import dpotrf, dpstrf

from proxform import costs, deadline
from proxform.arrays import Array, Matrix, dense
from proxform.form import ProxForm
from proxform.free_memory import fits
from proxform.linalg.factor_size import factor_size
from proxform.linalg.threads import blas_threads
from proxform.operators import Operator

WEAK = 1e-2  # a singular value below this is small
DEPENDENT = 1e-13  # and one below this is a rounded zero; for P, this bounds the square
FEW, MANY = 200, 3000  # columns that are decomposed in any case, and at most
FULL = 0.1  # share of nonzeros from which columns count as dense
SAMPLE = 3  # rows for each column
VECTORS = 4  # weak directions that are sought at once in sparse columns
SPARSE_WORK = 5e6, 50  # operations for a sparse factor: a constant, and so many for each nonzero
PRODUCTS = 1e9  # nanoseconds for reading the columns of a map that has no matrix
CHUNK = 2**18  # entries that are weighted at a time, so that a tall matrix is not copied


class Weights(NamedTuple):
    """‖Av‖² = ‖rows∘Kv‖² + ‖columns∘v‖² + curvature·vᵀ∇²f·v, for v that is zero outside `free`."""

    rows: Array
    columns: Array
    curvature: float
    free: Array


class Weak(NamedTuple):
    V: Array  # the directions in x, as columns, such that AV is orthonormal
    values: Array  # their singular values
    lengths: Array  # of A's columns before they were brought to 1; zero outside the free ones
    singular: bool = False  # A may also lose some directions entirely


def is_loose(form: ProxForm, weights: Weights) -> Array:
    """An entry is in no weak direction if a fair part of its column lies in rows that it has to itself."""
    total, loose = _lengths(form, weights)
    return loose & (weights.curvature * form.f.q <= WEAK**2 * total)


def _lengths(form: ProxForm, weights: Weights) -> tuple[Array, Array]:
    """The squared lengths of A's columns, and which of them the search takes.

    Curvature must be most of a column to excuse it, since the gain against it is the square of an error.
    """
    K, squares = form.K, weights.rows**2
    own, entries = weights.columns**2, K.entrywise(2)
    total = entries.adjoint(squares) + own + weights.curvature * form.f.diagonal
    if K.entries <= 2 * K.shape[0]:
        own += entries.adjoint(squares * (K.entrywise(0).apply(np.ones(form.size)) == 1))
    return total, weights.free & (own <= WEAK**2 * total) & (weights.curvature * form.f.q <= total / 2)


def search_cost(form: ProxForm) -> float:
    """Nanoseconds for one search, roughly and at most."""
    (m, n), entries = form.K.shape, form.K.entries
    if entries < FULL * m * n and n > FEW:
        return costs.sparse_search(entries + m + n)
    return costs.dense_search(m, min(n, MANY))


def weak_directions(form: ProxForm, weights: Weights) -> Weak:
    """V is empty if there are none, or if the search is not affordable."""
    squares, loose = _lengths(form, weights)
    free, f = np.flatnonzero(loose), form.f
    nothing = Weak(np.zeros((form.size, 0)), np.zeros(0), np.zeros(form.size))
    if free.size > MANY and _is_crowded(form.K.entrywise(0).apply(1.0 * loose) * (weights.rows != 0)):
        return nothing
    if free.size < 2 or (K := _columns(form.K, free)) is None:
        return nothing
    diagonal = (weights.columns**2 + weights.curvature * f.q)[free]
    if (P := None if f.P is None or not weights.curvature else _columns(f.P, free)) is not None:
        P = weights.curvature * P[free]
    with blas_threads(not sp.issparse(K) and K.size * free.size > 1e9):
        if _sample_is_strong(K, weights.rows, squares[free]):
            return nothing
        G = _gram(K, weights.rows, diagonal, P)
        if G is None or not np.isfinite(G.diagonal()).all():
            return nothing
        lengths = np.sqrt(np.maximum(G.diagonal(), 0))
        A = _Weighted(
            K,
            weights.rows[:, None],
            diagonal[:, None],
            P,
            1 / np.where(lengths > 0, lengths, np.inf)[:, None],
        )
        V = (_sparse_search if sp.issparse(G) else _dense_search)(G * A.unit * A.unit.T, A)
        if V is None:
            return nothing._replace(singular=not lengths.all())
        _, values, Qt = np.linalg.svd(np.linalg.qr(A.image(V), mode="r"))
    kept = (values > DEPENDENT) & (values < WEAK)
    directions, everywhere = np.zeros((form.size, np.count_nonzero(kept))), np.zeros(form.size)
    directions[free], everywhere[free] = A.unit * V @ Qt[kept].T / values[kept], lengths
    return Weak(
        directions, values[kept], everywhere, sp.issparse(G) or values[-1] <= DEPENDENT or not lengths.all()
    )


class _Weighted(NamedTuple):
    """A, by its parts. The vectors are columns."""

    K: Matrix
    rows: Array
    diagonal: Array
    P: Matrix | None
    unit: Array

    def image(self, V: Array) -> Array:
        """A matrix with the same inner products between its columns as AV."""
        V = self.unit * V
        parts = [self.rows * (self.K @ V), np.sqrt(self.diagonal) * V]
        if self.P is not None:
            squares, Q = np.linalg.eigh(V.T @ (self.P @ V))
            parts.append((Q * np.sqrt(squares * (squares > DEPENDENT / 10))).T)
        return np.vstack(parts)

    def gram(self, V: Array) -> Array:
        """AᵀAV, with the digits that a stored AᵀA has lost."""
        V = self.unit * V
        product = self.K.T @ (self.rows**2 * (self.K @ V)) + self.diagonal * V
        return self.unit * (product if self.P is None else product + self.P @ V)


def _columns(K: Operator, free: Array) -> Matrix | None:
    if K.is_stored and free.size <= FEW and K.shape[0] * K.shape[1] <= FEW**2:
        return dense(K.matrix())[:, free]
    if K.is_stored:
        return (
            K.block(None, free)
            if free.size <= MANY or K.entries < FULL * np.prod(K.shape, dtype=float)
            else None
        )
    if free.size > MANY or free.size * K.cost > PRODUCTS or K.shape[0] * free.size > 1e7:
        return None
    deadline.require(free.size * K.cost)
    return np.column_stack([K.apply(np.eye(1, K.shape[1], j)[0]) for j in free])


def _sample_is_strong(K: Matrix, rows: Array, squares: Array) -> bool:
    """More rows cannot weaken a direction, so a few rows of a tall matrix can show that none is weak."""
    stride = len(rows) // (SAMPLE * squares.size)
    if stride < 2 or sp.issparse(K) or not squares.all():
        return False
    A = K[::stride] * rows[::stride, None] / np.sqrt(squares)
    return not dpotrf(A.T @ A - WEAK**2 * np.eye(squares.size))[1]


def _gram(K: Matrix, rows: Array, diagonal: Array, P: Matrix | None) -> Matrix | None:
    """Dense if the columns are few or dense, sparse if that is cheap, and else None."""
    count = diagonal.size
    if sp.issparse(K):
        K = sp.csr_array(K)[np.flatnonzero(rows)]
        K, rows = sp.diags_array(rows[rows != 0]) @ K, np.ones(K.shape[0])
        filled = K.nnz >= FULL * K.shape[0] * count > 0 or (P is not None and P.size >= FULL * count**2)
        if count > FEW and not filled:
            if _is_crowded(np.diff(K.indptr)):
                return None
            G = K.T @ K + sp.diags_array(diagonal)
            return G if P is None else G + sp.csr_array(P)
    if count > MANY or not fits(40 * count**2):
        return None
    deadline.require(costs.dense_search(rows.size, count))
    G = np.diag(diagonal) if P is None else np.diag(diagonal) + dense(P)
    if sp.issparse(K) and K.nnz < FULL * K.shape[0] * count:
        return G + dense(K.T @ K)
    height = max(CHUNK // count, count)
    for top in range(0, rows.size, height):
        part = dense(K[top : top + height]) * rows[top : top + height, None]
        G += part.T @ part
    return G


def _is_crowded(lengths: Array) -> bool:
    """Whether rows of these lengths make a sparse AᵀA too costly."""
    return bool((lengths**2.0).sum() > SPARSE_WORK[0] / 5 + 5 * lengths.sum())


def _dense_search(G: Array, A: _Weighted) -> Array | None:
    np.fill_diagonal(G, 1.0)
    if not dpotrf(G - WEAK**2 * np.eye(len(G)))[1]:
        return None
    L, order, rank, _ = dpstrf(G, min(len(G) * WEAK**2, 0.1), lower=True)
    strong, V = order[:rank] - 1, np.zeros((len(G), len(G) - rank))
    V[order[rank:] - 1] = np.eye(V.shape[1])
    for product in (G.dot, A.gram):  # the weak columns, less what the strong ones explain
        V[strong] -= cho_solve((L[:rank, :rank], True), product(V)[strong], check_finite=False)
    return np.linalg.qr(V)[0] if V.size else None


def _sparse_search(G: Matrix, A: _Weighted) -> Array | None:
    """Inverse iteration. A last pass through A removes what it loses entirely."""
    size, limit = G.shape[0], SPARSE_WORK[0] + SPARSE_WORK[1] * A.K.size
    upper = sp.csc_matrix(sp.triu(G + DEPENDENT * sp.eye_array(size)))
    if factor_size(upper, limit / 10, size, limit)[1] > limit:
        return None
    ldl = qdldl.Solver(upper, upper=True)

    def solve(R: Array) -> Array:
        return np.linalg.qr(np.column_stack([ldl.solve(np.ascontiguousarray(r)) for r in R.T]))[0]

    start = A.unit * (A.K.T @ (A.rows * np.random.default_rng(0).standard_normal((A.rows.size, VECTORS))))
    V = solve(A.gram(solve(solve(start))))
    return V if np.isfinite(V).all() else None
