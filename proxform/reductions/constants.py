"""The values of constant expressions, as checked float64 arrays."""

from collections.abc import Iterator
from copy import deepcopy
from functools import lru_cache
from math import prod
from typing import Any

import cvxpy as cp
import numpy as np
import scipy.sparse as sp

from proxform.arrays import Array, Matrix, dense
from proxform.free_memory import fits
from proxform.reductions.wording import brief

BYTES_PER_ENTRY = 150  # of an expression: its rows, and the vectors that a solve keeps for it


def constant(expr: Any, infinite: bool = False) -> Matrix:
    """The value, dense or sparse as the user gave it. Do not write to it: only a Parameter's is a copy."""
    value = deepcopy(expr.value) if expr.parameters() else expr.value
    if sp.issparse(value) and value.ndim == 2:
        value = (sp.csc_array if value.format == "csc" else sp.csr_array)(value.astype(float, copy=False))
        numbers = value.data
    else:
        value = dense(value)
        numbers = value = np.asarray(np.real(value), dtype=float)
    if not _is_finite(numbers):
        if np.isnan(numbers).any():
            raise ValueError(f"Problem data contains NaN, in {brief(expr)}.")
        if not infinite:
            raise infinite_data(expr)
    return value


def _is_finite(numbers: Array) -> bool:
    """One product shows that of a large matrix, several times faster."""
    if numbers.size > 1e5 and numbers.ndim == 2:
        with np.errstate(all="ignore"):
            if np.isfinite(numbers @ np.ones(numbers.shape[1])).all():
                return True
    return bool(np.isfinite(numbers).all())


def flat(expr: Any, shape: tuple[int, ...], infinite: bool = False) -> Array:
    """The value, broadcast to `shape` and stacked by columns."""
    value = constant(expr, infinite)
    value = dense(value)
    if value.shape != shape and value.size != prod(shape):
        value = np.broadcast_to(value, shape)
    return value.ravel(order="F")


def infinite_data(expr: Any) -> ValueError:
    return ValueError(f"Problem data contains Inf, in {brief(expr)}. Only a bound may be infinite.")


def require_room(expr: Any) -> None:
    if not fits(size := BYTES_PER_ENTRY * expr.size):
        raise cp.SolverError(
            f"The expression {brief(expr)}, of shape {expr.shape}, needs about {size / 1e9:,.0f} GB, "
            "which is more memory than this machine has free."
        )


def nodes_of(problem: cp.Problem) -> Iterator[Any]:
    """Each node once. Asking the problem for its leaves or atoms would visit them at every level."""
    seen, stack = set(), [problem]
    while stack:
        node = stack.pop()
        if isinstance(node, list):
            stack += node
        elif id(node) not in seen:
            seen.add(id(node))
            stack += node.args
            yield node


@lru_cache(maxsize=16)
def positions(shape: tuple[int, ...]) -> Array:
    """Where each entry of an array of this shape stands once it is stacked by columns."""
    return np.arange(prod(shape)).reshape(shape, order="F")


def by_groups(shape: tuple[int, ...], axis: Any) -> Array:
    """The positions in an order that puts together the entries which are reduced along `axis`."""
    if axis is None or not shape:
        return positions(shape).ravel(order="F")
    axes = np.atleast_1d(axis).tolist()
    return np.moveaxis(positions(shape), axes, range(len(axes))).ravel(order="F")
