"""Array types, and the decorator that turns a loop into a compiled kernel."""

import functools
import time
from collections.abc import Callable
from typing import Any, TypeAlias, TypeVar, cast

import numpy as np
import psutil
import scipy.sparse as sp

Array: TypeAlias = np.ndarray
Matrix: TypeAlias = Any  # a dense array or a SciPy sparse array
Function = TypeVar("Function", bound=Callable[..., Any])

MEMORY_SHARE = 0.6  # of the free memory, for any one thing
COMPILE_SECONDS: list[float] = []  # for each kernel so far, so that a comparison can leave them out


def kernel(loop: Function, liberties: tuple[str, ...] = ("contract",)) -> Function:
    """Compile `loop` with Numba at its first call, so that importing the package compiles nothing.

    Of the fast-math liberties only fused multiply-add is safe everywhere: others break infinite bounds.
    """
    compiled = None

    @functools.wraps(loop)
    def call(*arguments: Any) -> Any:
        nonlocal compiled
        if compiled is None:
            started = time.perf_counter()
            compiled = _compile(loop, arguments, liberties)
            COMPILE_SECONDS.append(time.perf_counter() - started)
        return compiled(*arguments)

    return cast(Function, call)


def summing_kernel(loop: Function) -> Function:
    """A kernel that may add in any order, which lets its sums use vector instructions."""
    return kernel(loop, ("contract", "reassoc"))


def _compile(loop: Callable[..., Any], arguments: tuple[Any, ...], liberties: tuple[str, ...]) -> Any:
    import numba

    options = {"nogil": True, "error_model": "numpy", "fastmath": set(liberties)}
    try:
        compiled = numba.njit(cache=True, **options)(loop)
    except RuntimeError:  # no folder to cache in is writable
        compiled = numba.njit(**options)(loop)
    compiled.compile(tuple(map(numba.typeof, arguments)))
    return compiled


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
