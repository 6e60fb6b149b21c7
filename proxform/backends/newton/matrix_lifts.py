"""The atoms of eigenvalues and of singular values, in semidefinite cones."""

from typing import Any

import numpy as np

from proxform.arrays import Array
from proxform.atoms.functions.elementwise import NegLog
from proxform.atoms.functions.grouped import NormInf, SumLargest
from proxform.atoms.functions.spectral import OfEigenvalues, OfSingularValues, triangle
from proxform.atoms.sets.simple import Ball1, Box
from proxform.backends.newton.bounds import log_above
from proxform.backends.newton.cones import Semidefinite
from proxform.backends.newton.linear import Linear
from proxform.backends.newton.program import Sketch


def _identity(order: int) -> Array:
    return 1.0 * (triangle(order).rows == triangle(order).columns)


def _balanced(X: Linear, size: Array, order: int) -> tuple[Linear, Array]:
    """DXD with a diagonal near 1, and the squares of D."""
    packing = triangle(order)
    D = size[:, packing.place.diagonal()] ** -0.5
    return X * (D[:, packing.rows] * D[:, packing.columns]), D * D


def _bordered(sketch: Sketch, A: Linear, B: Linear, where: tuple[Array, Array], C: Linear) -> None:
    """[[A, B], [Bᵀ, C]] is semidefinite. A and C are packed, and B has its entries at `where`."""
    first, second = (int((2 * M.shape[1]) ** 0.5) for M in (A, C))
    place, top, bottom = triangle(first + second).place, triangle(first), triangle(second)
    places = [place[top.rows, top.columns], place[where[0], first + where[1]]]
    places.append(place[first + bottom.rows, first + bottom.columns])
    sketch.within(Semidefinite(A.shape[0], int(place.max()) + 1), [A, 2**0.5 * B, C], places)


def semidefinite(sketch: Sketch, atom: Any, X: Linear, size: Array) -> None:
    if atom.order == 1:
        sketch.nonnegative(X)
    else:
        sketch.within(Semidefinite(*X.shape), [_balanced(X, size, atom.order)[0]])


def of_eigenvalues(sketch: Sketch, atom: OfEigenvalues, X: Linear, size: Array) -> Linear:
    order, packing, identity = atom.order, triangle(atom.order), _identity(atom.order)
    if isinstance(atom.inner, SumLargest):
        unit, k, ones = size.max(axis=1, keepdims=True), min(atom.inner.k, order), np.ones(X.shape)
        level = sketch.variables(unit)
        if k <= 1:
            semidefinite(sketch, atom, level * identity - X, ones)
            return k * level
        excess = sketch.variables(unit * ones)
        semidefinite(sketch, atom, excess, ones)
        semidefinite(sketch, atom, excess + level * identity - X, ones)
        return k * level + (excess * identity).sum()
    (X, squares), diagonal = _balanced(X, size, order), packing.place.diagonal()
    Y = sketch.variables(np.ones(X.shape))
    if isinstance(atom.inner, NegLog):  # Y is a triangle, and det X is at least the product of its diagonal
        _bordered(sketch, X, Y, (packing.rows, packing.columns), Y * identity)
        log_above(sketch, t := sketch.variables(np.ones(squares.shape)), 1.0, Y[:, diagonal])
        return -t
    _bordered(sketch, X, Linear.of(1.0, squares.shape), (np.arange(order), np.arange(order)), Y)
    return squares * Y[:, diagonal]


def of_singular_values(sketch: Sketch, atom: OfSingularValues, X: Linear, size: Array) -> Linear | None:
    inner, unit, orders = (
        atom.inner,
        size.max(axis=1, keepdims=True),
        (atom.height, atom.width // atom.height),
    )
    if isinstance(inner, NormInf | Box):
        level = inner.upper.reshape(len(unit), -1)[:, :1] if isinstance(inner, Box) else None
        bound = sketch.variables(unit) if level is None else Linear.of(level, unit.shape)
        U, V = (bound * _identity(order) for order in orders)
    else:
        U, V = (sketch.variables(unit + 0 * _identity(order)) for order in orders)
        bound = ((U * _identity(orders[0])).sum() + (V * _identity(orders[1])).sum()) / 2
    columns, rows = np.divmod(np.arange(atom.width), atom.height)
    _bordered(sketch, U, X, (rows, columns), V)
    if isinstance(inner, Ball1):
        sketch.nonnegative(inner.radius[:, None] - bound)
    return None if atom.is_set else bound
