"""A symmetric matrix as a vector: its triangle, with √2 on the entries off the diagonal to keep the norm."""

from functools import lru_cache
from typing import NamedTuple

import numpy as np

from proxform.arrays import Array


class Triangle(NamedTuple):
    """Packed entry k is scale[k]·M[rows[k], columns[k]], and M[i, j] is in packed entry place[i, j]."""

    rows: Array
    columns: Array
    scale: Array
    place: Array

    @property
    def identity(self) -> Array:
        return 1.0 * (self.rows == self.columns)

    def pack(self, M: Array) -> Array:
        return M.reshape(len(M), -1).take(self.rows * len(self.place) + self.columns, axis=1) * self.scale

    def unpack(self, V: Array) -> Array:
        return (V / self.scale).take(self.place, axis=1)


@lru_cache(maxsize=32)
def triangle(order: int) -> Triangle:
    rows, columns = np.triu_indices(order)
    place = np.empty((order, order), int)
    place[rows, columns] = place[columns, rows] = np.arange(rows.size)
    return Triangle(rows, columns, np.where(rows == columns, 1.0, 2**0.5), place)


def order_of(width: int) -> int:
    """The order of the matrix whose triangle has this many entries."""
    return int((2 * width) ** 0.5)
