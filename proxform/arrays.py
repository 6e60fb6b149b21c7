"""Array types, and small helpers on them."""

from typing import Any, TypeAlias

import numpy as np
import psutil
import scipy.sparse as sp

Array: TypeAlias = np.ndarray
Matrix: TypeAlias = Any  # a dense array or a SciPy sparse array

MEMORY_SHARE = 0.6  # of the free memory, for any one thing


def dense(matrix: Matrix) -> Array:
    return matrix.toarray() if sp.issparse(matrix) else np.asarray(matrix)


def dot(a: Array, b: Array) -> float:
    """The inner product, without waking BLAS's threads for one pass over memory."""
    return float(a.dot(b) if a.size < 8192 else np.einsum("i,i->", a, b))


def norm(a: Array) -> float:
    return dot(a, a) ** 0.5


def rms(a: Array) -> float:
    return norm(a) / max(a.size, 1) ** 0.5


def largest(a: Array) -> float:
    return float(np.abs(a).max(initial=0.0))


def as_slice(index: Array) -> slice | Array:
    """The same selection as a slice, which copies nothing, if the indices are consecutive."""
    if index.size and index[-1] - index[0] == index.size - 1 and (index[1:] - index[:-1] == 1).all():
        return slice(int(index[0]), int(index[-1]) + 1)
    return index


def members(groups: Array, width: int) -> Array:
    """The entries of some groups, in a vector that is cut into groups of `width`."""
    return groups if width == 1 else (groups[:, None] * width + np.arange(width)).ravel()


def fits(size: float) -> bool:
    """Whether this many bytes may be allocated."""
    return size < 1e8 or size < MEMORY_SHARE * psutil.virtual_memory().available
