"""The size of a sparse LDLᵀ factor, found before any of it is allocated."""

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import spilu

from proxform.arrays import Array, Matrix
from proxform.kernels import kernel

NEIGHBOURS, HOPS, SAMPLE, LINK = 12, 4, 5, 3  # of the test for a tangled matrix


def factor_size(upper: Matrix, limit: float, side: int, enough: float) -> tuple[float, float]:
    """The entries of the factor under a good order, and the sum of its squared column counts.

    Both are infinite once the entries pass `limit`. If it is tangled, a dense block of order `side` at most
    is assumed, because there the search for an order takes as long as a solve and finds nothing better.
    Nor is it searched for if the order by degree already brings the sum below `enough`.
    """
    size = upper.shape[0]
    pattern = sp.csc_array((np.ones(upper.nnz), upper.indices, upper.indptr), shape=upper.shape)
    pattern = pattern + pattern.T
    starts, rows = pattern.indptr.astype(int), pattern.indices.astype(int)
    order = np.argsort(np.diff(starts), kind="stable")
    found = _count(starts, rows, order, _inverse(order), min(float(limit), 10.0 * upper.nnz))
    if found[1] <= enough:
        return found
    crowded = np.diff(starts) > max(40, 4 * size**0.5)
    rest = np.flatnonzero(~crowded)
    sparse = pattern[rest][:, rest] if crowded.any() else pattern
    if rest.size and (knot := _tangle(sparse)):
        return min(side, knot) ** 2 / 2, min(side, knot) ** 3 / 3
    order = np.concatenate((rest[_minimum_degree(sparse)] if rest.size else rest, np.flatnonzero(crowded)))
    return _count(starts, rows, order, _inverse(order), float(limit))


def _minimum_degree(pattern: Matrix) -> Array:
    """SciPy offers this order only through a factorisation: ask for one that drops every entry."""
    size, options = pattern.shape[0], {"SymmetricMode": True}
    dominant = (pattern + size * sp.eye_array(size)).tocsc()
    narrow = {"panel_size": 1, "relax": 1}  # the default panels' work arrays outweigh the matrix
    factors = spilu(dominant, 1e3, 1, None, "MMD_AT_PLUS_A", diag_pivot_thresh=0, options=options, **narrow)
    return _inverse(factors.perm_c)


def _inverse(permutation: Array) -> Array:
    inverse = np.empty(permutation.size, int)
    inverse[permutation] = np.arange(permutation.size)
    return inverse


def _tangle(pattern: Matrix) -> int:
    """How many entries are tangled: they have many neighbours, and a few hops reach most of the others.

    Entries that only link a few others, as the arcs of a network do, are eliminated first.
    """
    if (link := np.diff(pattern.indptr) <= LINK + 1).mean() > 0.5:
        core = pattern[~link]
        pattern = core[:, ~link] + core[:, link] @ core[:, link].T
    if not 0 < NEIGHBOURS * (size := pattern.shape[0]) <= pattern.nnz:
        return 0
    reached = np.zeros((size, SAMPLE))
    reached[np.linspace(0, size - 1, SAMPLE + 2, dtype=int)[1:-1], np.arange(SAMPLE)] = 1
    for _ in range(HOPS):
        reached = pattern @ reached
    return size if np.median(np.count_nonzero(reached, axis=0)) > size / 2 else 0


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
