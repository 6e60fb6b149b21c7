"""The derivative of a prox, as the curvature of its atom on the active face.

Near z = prox(v), a move dz changes the atom by a linear term and by ½ Σₖ stiffness[k]·(row k)². A row is
linear in dz, and an infinite stiffness makes it an equation. Rows may also use auxiliary entries, which take
whatever values cost least: that keeps the rows of a norm or a maximum sparse.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from proxform.arrays import Array

FLAT = 1e-7  # a slope of the prox this near 0 or 1 is just that
DIFFERENCE = 1e-5  # of a group's size


@dataclass(frozen=True)
class Face:
    """Row rows[k] has values[k] at columns[k]. The auxiliary entries are numbered from the atom's `size`.

    With a `basis`, the rows act on basis[0](dz). That map is orthogonal in each group; basis[1] is its
    inverse.
    """

    size: int
    rows: Array
    columns: Array
    values: Array
    stiffness: Array
    auxiliary: int = 0
    basis: tuple[Callable[[Array], Array], Callable[[Array], Array]] | None = None

    def __add__(self, other: Self) -> Self:
        columns = other.columns + self.auxiliary * (other.columns >= self.size)
        return replace(
            self,
            rows=np.concatenate((self.rows, other.rows + self.stiffness.size)),
            columns=np.concatenate((self.columns, columns)),
            values=np.concatenate((self.values, other.values)),
            stiffness=np.concatenate((self.stiffness, other.stiffness)),
            auxiliary=self.auxiliary + other.auxiliary,
        )

    def placed(self, places: Array, size: int) -> Self:
        """With its entries at these places of a longer vector."""
        columns = np.concatenate((places, size + np.arange(self.auxiliary)))[self.columns]
        return replace(self, size=size, columns=columns)


def curved(H: Array, along: Array | None = None) -> Face:
    """Σ H∘dz², or else the least Σ H∘(dz − α·along)² over one number α for each row of H."""
    entries = np.flatnonzero(H > 0)
    rows, stiffness = np.arange(entries.size), H.ravel()[entries]
    if along is None:
        return Face(H.size, rows, entries, np.ones(rows.size), stiffness)
    direction = along.ravel()[entries]
    moving = np.flatnonzero(direction)
    groups, owner = np.unique(entries[moving] // H.shape[1], return_inverse=True)
    columns = np.concatenate((entries, H.size + owner))
    values = np.concatenate((np.ones(rows.size), -direction[moving]))
    return Face(H.size, np.concatenate((rows, moving)), columns, values, stiffness, groups.size)


def held(mask: Array, along: Array | None = None) -> Face:
    """The marked entries stay as they are, or else move only along one direction in each group."""
    return curved(np.where(mask, np.inf, 0.0), along)


def tangent(N: Array) -> Face:
    """Each group moves at right angles to its row of N."""
    entries = np.flatnonzero(N)
    groups, rows = np.unique(entries // N.shape[1], return_inverse=True)
    return Face(N.size, rows, entries, N.ravel()[entries], np.full(groups.size, np.inf))


def pairs(size: int, first: Array, second: Array, sign: float, stiffness: Array) -> Face:
    """The rows (dz[first] + sign·dz[second])/√2."""
    kept = np.flatnonzero(stiffness > 0)
    first, second, stiffness = (a.ravel()[kept] for a in (first, second, stiffness))
    values = np.repeat([1, sign], kept.size) / 2**0.5
    return Face(size, np.tile(np.arange(kept.size), 2), np.concatenate((first, second)), values, stiffness)


def stiffness_of(slope: Array, step: Array) -> Array:
    """Along a direction in which the prox has this slope."""
    return np.where(slope < FLAT, np.inf, np.where(slope > 1 - FLAT, 0.0, (1 / slope - 1) / step))


def jacobians(function: Callable[[Array], Array], V: Array) -> Array:
    """Of a function that maps each row of V to a row, by central differences."""
    size = np.abs(V).max(axis=1, keepdims=True)
    length = DIFFERENCE * np.where(size > 0, size, 1.0)
    moves = (length * np.eye(1, V.shape[1], j) for j in range(V.shape[1]))
    return np.stack([(function(V + d) - function(V - d)) / (2 * length) for d in moves], axis=2)


def of_matrices(M: Array, stiffness: Callable[[Array], Array]) -> Face:
    """The rows are the eigenvectors of each group's matrix, whose eigenvalues set the stiffness."""
    values, Q = np.linalg.eigh((M + M.mT) / 2)
    H, width = stiffness(values), M.shape[1]
    groups, which = np.nonzero(H > 0)
    columns = (groups[:, None] * width + np.arange(width)).ravel()
    rows = np.arange(groups.size).repeat(width)
    return Face(values.size, rows, columns, Q[groups, :, which].ravel(), H[groups, which])
