"""Constraints that are not convex, for `problem.solve(solver="PDA", nonconvex=True)`."""

from numbers import Integral, Real
from typing import Any

import cvxpy as cp
import numpy as np

from proxform.atoms.base import Atom
from proxform.atoms.functions.spectral import OfSingularValues
from proxform.atoms.sets.nonconvex import Complementary, SparseSet, Sphere
from proxform.atoms.sets.simple import Box
from proxform.reductions.constants import by_groups
from proxform.reductions.nodes import SetConstraint
from proxform.reductions.wording import brief

ONE = np.ones(1)


def sparse(x: Any, k: int, axis: int | None = None) -> cp.Constraint:
    """At most k entries of x are nonzero: in all, or in each slice along `axis` (each column for axis=0)."""
    x, k = real_affine(x, "pf.sparse"), _count(k, "k of pf.sparse")
    if axis is not None and not (isinstance(axis, Integral) and -x.ndim <= axis < x.ndim):
        raise ValueError(f"The axis of pf.sparse is {axis!r}, but the expression has {x.ndim} dimensions.")
    width = x.size if axis is None else x.shape[axis]
    text = f"sparse({brief(x)}, {k}{'' if axis is None else f', axis={axis}'})"
    return SetConstraint(x, _sparse_set(x.size // width, width, k), by_groups(x.shape, axis), text)


def low_rank(X: Any, r: int) -> cp.Constraint:
    """The matrix X has rank at most r."""
    X, r = _matrix(X, "pf.low_rank"), _count(r, "r of pf.low_rank")
    return _on_spectrum(X, _sparse_set(1, min(X.shape), r), f"low_rank({brief(X)}, {r})")


def sphere(x: Any, radius: float = 1) -> cp.Constraint:
    """The entries of x have Euclidean norm `radius`."""
    x = real_affine(x, "pf.sphere")
    if not (isinstance(radius, Real) and 0 < radius < np.inf):
        raise ValueError(f"The radius of pf.sphere must be a positive number, not {radius!r}.")
    atom = Sphere(ONE, float(radius) * ONE, width=x.size)
    return SetConstraint(x, atom, np.arange(x.size), f"sphere({brief(x)}, {radius})")


def orthonormal(U: Any) -> cp.Constraint:
    """The columns of U are orthonormal: UᵀU = I."""
    U = _matrix(U, "pf.orthonormal")
    if U.shape[0] < U.shape[1]:
        raise ValueError(
            f"A matrix of shape {U.shape} cannot have orthonormal columns; for rows, pass its transpose."
        )
    ones = _UnitSpectrum(np.ones(U.shape[1]), np.ones(U.shape[1]), np.ones(U.shape[1]))
    return _on_spectrum(U, ones, f"orthonormal({brief(U)})")


def complementary(x: Any, y: Any) -> cp.Constraint:
    """x ≥ 0, y ≥ 0, and in each place at least one of the two is zero."""
    x, y = real_affine(x, "pf.complementary"), real_affine(y, "pf.complementary")
    if x.shape != y.shape:
        raise ValueError(f"pf.complementary needs equal shapes, not {x.shape} and {y.shape}.")
    pairs = cp.vstack([cp.vec(x, order="F"), cp.vec(y, order="F")])
    text = f"complementary({brief(x)}, {brief(y)})"
    return SetConstraint(pairs, Complementary(np.ones(x.size), width=2), np.arange(pairs.size), text)


class _UnitSpectrum(Box):
    """All singular values are one. A point is convex, but the matrices with this spectrum are not."""

    name, convex, bounded = "all ones", False, True


def real_affine(expr: Any, caller: str) -> Any:
    expr = cp.Expression.cast_to_const(expr)
    if not expr.is_affine() or expr.is_complex() or not expr.size:
        raise ValueError(
            f"{caller} needs a real, affine expression with at least one entry, not {brief(expr)}."
        )
    return expr


def _matrix(expr: Any, caller: str) -> Any:
    expr = real_affine(expr, caller)
    if expr.ndim != 2:
        raise ValueError(f"{caller} needs a matrix, not an expression of shape {expr.shape}.")
    return expr


def _count(value: Any, what: str) -> int:
    if isinstance(value, bool) or not isinstance(value, Integral) or value < 0:
        raise ValueError(f"The {what} must be a nonnegative integer, not {value!r}.")
    return int(value)


def _sparse_set(count: int, width: int, k: int) -> Atom:
    return SparseSet(
        np.ones(count), k, np.full((count, width), -np.inf), np.full((count, width), np.inf), width=width
    )


def _on_spectrum(X: Any, inner: Atom, text: str) -> cp.Constraint:
    return SetConstraint(X, OfSingularValues(ONE, inner, X.shape[0], width=X.size), np.arange(X.size), text)
