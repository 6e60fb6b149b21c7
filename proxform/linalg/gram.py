"""Dense Cholesky factors of weighted Gram matrices."""

from collections.abc import Callable
from contextlib import nullcontext
from typing import Any

import numpy as np
import scipy.sparse as sp
from scipy.linalg.blas import dtrsv
from scipy.linalg.lapack import dpotrf

from proxform.arrays import Array, Matrix, dense, scaled
from proxform.kernels import kernel
from proxform.linalg.threads import blas_threads

THIN = 0.12  # share of nonzeros below which a Gram matrix is summed entry by entry
SHARED_ORDER = 700  # from this order on, a factorisation gains from several threads
SINGLE = 100  # up to this order it takes one thread in any case
ALIKE = 1e-14  # relative difference of weights that is rounding
JITTERS = np.logspace(-15, 1, 9)  # relative, on the diagonal: the first that outweighs rounding is used


class Gram:
    """base + Aᵀ diag(weights) A + diag(diagonal)"""

    def __init__(self, A: Matrix, base: Array | None = None) -> None:
        self.thin = thin = sp.issparse(A) and A.nnz < THIN * A.shape[0] * A.shape[1]
        self.A: Matrix = _in_order(A) if thin else dense(A)
        rows: Any = self.A
        self.places = (rows.indptr.astype(np.uint64), rows.indices.astype(np.uint32)) if thin else ()
        self.base, self.G = base, np.empty((A.shape[1],) * 2)
        self.weights: Any = None
        self.kept: Array | None = None  # their part of the matrix, if they seem to keep their proportions

    def solver(self, weights: Array, diagonal: Array) -> Callable[[Array], Array]:
        """Each factor overwrites the one before."""
        for jitter in JITTERS:
            G = self._matrix(weights)
            G.ravel()[:: len(G) + 1] = (G.diagonal() + diagonal) * (1 + jitter)
            with blas_threads(len(G) >= SHARED_ORDER) if len(G) > SINGLE else nullcontext():
                L, failed = dpotrf(G.T, lower=True, clean=False, overwrite_a=True)
            if not failed:
                break
        else:
            raise np.linalg.LinAlgError("the Gram matrix is not positive definite")
        return lambda r: dtrsv(L, dtrsv(L, r, lower=True), lower=True, trans=1, overwrite_x=True)

    def _matrix(self, weights: Array) -> Array:
        A, G = self.A, self.G
        factor = weights[0] / self.weights[0] if self.weights is not None and weights.size else 1.0
        same = self.weights is not None and (np.abs(factor * self.weights - weights) <= ALIKE * weights).all()
        if same and self.kept is not None:
            np.multiply(self.kept, factor, out=G)
            return G if self.base is None else np.add(G, self.base, out=G)
        if self.thin and not _add_outer_products.pays(2e5 + 8 * A.data.size**2 / max(A.shape[0], 1)):
            G[:] = (A.T @ scaled(A, weights)).toarray()
        elif self.thin:
            G[:] = 0.0
            _add_outer_products(G, *self.places, A.data, weights)
        else:
            root = scaled(A, np.sqrt(weights))
            np.matmul(root.T, root, out=G)
        if len(G) > SINGLE or not self.thin:
            self.weights, self.kept = weights, G.copy() if same or self.weights is None else None
        return G if self.base is None else np.add(G, self.base, out=G)


def _in_order(A: Matrix) -> Matrix:
    if A.format == "csr" and A.has_canonical_format:
        return A
    A = sp.csr_array(A, copy=True)
    A.sum_duplicates()  # which also sorts each row
    return A


@kernel()
def _add_outer_products(G: Array, starts: Array, columns: Array, values: Array, weights: Array) -> None:
    """On and above the diagonal, which is all that the factorisation reads."""
    for i in range(weights.size):
        for j in range(starts[i], starts[i + 1]):
            row, factor = G[columns[j]], weights[i] * values[j]
            for k in range(j, starts[i + 1]):
                row[columns[k]] += factor * values[k]
