"""The size of a sparse LDLᵀ factor, found before any of it is allocated."""

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import spilu

from proxform.arrays import Array, Matrix, kernel


def factor_size(upper: Matrix, limit: float) -> tuple[float, float]:
    """The entries of the factor under a minimum-degree order, and the sum of its squared column counts.

    Both are infinite once the entries pass `limit`.
    """
    size = upper.shape[0]
    pattern = sp.csc_array((np.ones(upper.nnz), upper.indices, upper.indptr), shape=upper.shape)
    pattern = pattern + pattern.T
    crowded = np.diff(pattern.indptr) > max(40, 4 * size**0.5)
    rest = np.flatnonzero(~crowded)
    if rest.size:
        # SciPy offers its ordering only through a factorisation: ask for one that drops every entry.
        sparse = (pattern[rest][:, rest] if crowded.any() else pattern) + size * sp.eye_array(rest.size)
        options = {"SymmetricMode": True}
        factors = spilu(sparse.tocsc(), 1e3, 1, permc_spec="MMD_AT_PLUS_A", diag_pivot_thresh=0, options=options)
        rest = rest[np.argsort(factors.perm_c)]
    order = np.concatenate((rest, np.flatnonzero(crowded)))
    starts, rows = pattern.indptr.astype(int), pattern.indices.astype(int)
    return _count(starts, rows, order, np.argsort(order), float(limit))


@kernel
def _count(starts: Array, rows: Array, order: Array, rank: Array, limit: float) -> tuple[float, float]:
    """Row j of the factor is the set of paths up the elimination tree from the entries of row j."""
    parent, visited, counts = np.full(order.size, -1), np.full(order.size, -1), np.zeros(order.size)
    filled = work = 0.0
    for j in range(order.size):
        visited[j] = j
        for k in range(starts[order[j]], starts[order[j] + 1]):
            i = rank[rows[k]]
            while i < j and visited[i] != j:
                if parent[i] < 0:
                    parent[i] = j
                work += 2 * counts[i] + 1
                filled, counts[i], visited[i] = filled + 1, counts[i] + 1, j
                i = parent[i]
        if filled > limit:
            return np.inf, np.inf
    return filled, work
