"""Directions that a model nearly loses, as it does those between nearly collinear features.

With A the weighted columns of K, brought to unit length, they are the singular vectors of A with small
singular values. AᵀA shows where they lie, but squares away their digits, so A itself then sorts them.
"""

from typing import NamedTuple

import numpy as np
import qdldl
import scipy.sparse as sp
from scipy.linalg import cho_solve
from scipy.linalg.lapack import dgeqrf, dorgqr, dpotrf, dpstrf

from proxform import costs, deadline
from proxform.arrays import Array, Matrix, by_rows, cut, dense, scaled, scattered, triplets
from proxform.form import ProxForm
from proxform.free_memory import fits
from proxform.linalg.factor_size import factor_size
from proxform.linalg.systems import MARK
from proxform.linalg.threads import blas_threads
from proxform.operators import Operator
from proxform.operators.triangles import DEPENDENT

WEAK = 1e-2  # a singular value below this is small. One below DEPENDENT is zero; for P, so is such a square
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
    if (P := None if f.P is None or not weights.curvature else _columns(f.P, free, free)) is not None:
        P = weights.curvature * P
    with blas_threads(not sp.issparse(K) and K.size * free.size > 1e9):
        if _sample_is_strong(K, weights.rows, squares[free]):
            return nothing
        G = _gram(K, weights.rows, diagonal, P)
        if G is None or not np.isfinite(squares := G.diagonal()).all():
            return nothing
        lengths = np.sqrt(squares * (squares > 2 * MARK))
        unit = 1 / np.where(lengths > 0, lengths, np.inf)
        A = _Weighted(K, K.T, weights.rows[:, None], diagonal[:, None], P, unit[:, None])
        V = _sparse_search(G, A) if sp.issparse(G) else _dense_search(G * unit * A.unit, A)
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
    transposed: Matrix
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
        product = self.transposed @ (self.rows**2 * (self.K @ V)) + self.diagonal * V
        return self.unit * (product if self.P is None else product + self.P @ V)


def _columns(K: Operator, free: Array, rows: Array | None = None) -> Matrix | None:
    if K.is_stored and free.size <= FEW and K.shape[0] * K.shape[1] <= FEW**2:
        return cut(dense(K.matrix()), rows, free)
    if K.is_stored:
        affordable = free.size <= MANY or K.entries < FULL * K.shape[0] * K.shape[1]
        return K.block(rows, free) if affordable else None
    if free.size > MANY or free.size * K.cost > PRODUCTS or K.shape[0] * free.size > 1e7:
        return None
    deadline.require(free.size * K.cost)
    return cut(np.column_stack([K.apply(np.eye(1, K.shape[1], j)[0]) for j in free]), rows, None)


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
        K = scaled(by_rows(K), rows)
        lengths = np.diff(K.indptr)[rows != 0]
        thin = lengths.sum() < FULL * max(lengths.size, 1) * count
        if count > FEW and thin and (P is None or P.size < FULL * count**2):
            return None if _is_crowded(lengths) else _sparse_gram(K, rows, diagonal, P)
    if count > MANY or not fits(40 * count**2):
        return None
    deadline.require(costs.dense_search(int(np.count_nonzero(rows)), count))
    G = np.diag(diagonal) if P is None else np.diag(diagonal) + dense(P)
    if sp.issparse(K) and thin:
        return G + dense(K.T @ K)
    if sp.issparse(K):
        K, rows = K[np.flatnonzero(rows)], np.ones(lengths.size)
    height = max(CHUNK // count, count)
    for top in range(0, rows.size, height):
        part = dense(K[top : top + height]) * rows[top : top + height, None]
        G += part.T @ part
    return G


def _sparse_gram(A: Matrix, rows: Array, diagonal: Array, P: Matrix | None) -> Matrix:
    """With every diagonal entry stored. The diagonal joins A as rows of one entry."""
    count, used = diagonal.size, (rows != 0).repeat(np.diff(A.indptr))
    lengths = np.concatenate(([0], np.diff(A.indptr)[rows != 0], np.ones(count, int)))
    values = np.concatenate((A.data[used], np.sqrt(diagonal + MARK)))
    places = np.concatenate((A.indices[used], np.arange(count))), lengths.cumsum()
    A = sp.csr_array((values, *(index.astype(np.int32) for index in places)), (lengths.size - 1, count))
    return A.T @ A if P is None else A.T @ A + sp.csr_array(P)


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
    if size**3 / 3 > limit and factor_size(G, limit / 10, size, limit)[1] > limit:
        return None
    (i, j, entries), unit = triplets(G), A.unit.ravel()
    i, j = (i, j) if G.format == "csc" else (j, i)
    i, j, entries = i[kept := i <= j], j[kept], entries[kept]
    entries = entries * unit[i] * unit[j] + DEPENDENT * (i == j)
    upper = sp.csc_matrix((entries, i, np.searchsorted(j, np.arange(size + 1))), G.shape)
    ldl = qdldl.Solver(upper, upper=True)

    def solve(R: Array) -> Array:
        packed, reflections = dgeqrf(np.array([ldl.solve(r) for r in np.ascontiguousarray(R.T)]).T)[:2]
        return dorgqr(packed, reflections)[0]

    start = A.unit * (A.transposed @ (A.rows * scattered((A.rows.size, VECTORS))))
    V = solve(A.gram(solve(solve(start))))
    return V if np.isfinite(V).all() else None
