"""Sparse rows in plain arrays.

A model built in a loop has thousands of tiny maps. SciPy's classes cost about fifty microseconds to
construct, so the reduction keeps triplets and makes one SciPy matrix at the end.
"""

from collections.abc import Sequence
from copy import copy
from functools import cached_property
from itertools import accumulate

import numpy as np
import scipy.sparse as sp

from proxform.arrays import Array, Matrix, same, triplets

NO_INDEX, NO_VALUE = np.zeros(0, int), np.zeros(0)
SORTED = 3000  # nonzeros, from which SciPy puts them in order faster than a later sort would


class Rows:
    """`size` rows with values[k] at (rows[k], columns[k]). Repeated places add up.

    `rows` is None when row k holds entry k alone, as in a variable and its slices.
    """

    is_compact = False

    def __init__(self, size: int, rows: Array | None, columns: Array, values: Array) -> None:
        self.size, self._rows, self.columns, self.values = size, rows, columns, values

    @classmethod
    def empty(cls, size: int) -> "Rows":
        return cls(size, NO_INDEX, NO_INDEX, NO_VALUE)

    @classmethod
    def picking(cls, columns: Array, values: Array | None = None) -> "Rows":
        return cls(columns.size, None, columns, np.ones(columns.size) if values is None else values)

    @classmethod
    def of(cls, matrix: Matrix) -> "Rows":
        if sp.issparse(matrix) and matrix.nnz > SORTED:
            matrix = matrix.tocsr()
        rows, columns, values = triplets(matrix)
        return cls(matrix.shape[0], rows.astype(int, copy=False), columns.astype(int, copy=False), values)

    @property
    def picks(self) -> bool:
        return self._rows is None

    @property
    def rows(self) -> Array:
        return np.arange(self.size) if self._rows is None else self._rows

    @cached_property
    def counts(self) -> Array:
        return np.bincount(self.rows, minlength=self.size)

    @cached_property
    def _by_row(self) -> tuple[Array, Array]:
        return np.argsort(self.rows, kind="stable"), np.cumsum(self.counts) - self.counts

    def take(self, index: Array) -> "Rows":
        if self._rows is None:
            return Rows(index.size, None, self.columns[index], self.values[index])
        if not self.values.size:
            return Rows.empty(index.size)
        order, starts = self._by_row
        counts = self.counts[index]
        rows = np.repeat(np.arange(index.size), counts)
        chosen = order[np.arange(rows.size) + (starts[index] + counts - np.cumsum(counts))[rows]]
        return Rows(index.size, rows, self.columns[chosen], self.values[chosen])

    def scaled(self, factor: Array | float) -> "Rows":
        if isinstance(factor, np.ndarray) and self._rows is not None:
            factor = factor[self._rows]
        return Rows(self.size, self._rows, self.columns, factor * self.values)

    def with_values(self, values: Array) -> "Rows":
        """In the same places. What was worked out about those is kept."""
        twin = copy(self)
        twin.values = values
        return twin

    def has_pattern_of(self, other: "Rows") -> bool:
        """Of compact rows."""
        return same(self.columns, other.columns) and same(self.counts, other.counts)

    def through(self, M: "Rows") -> "Rows":
        """The product M·self."""
        if M.values.size * self.values.size > 1e5 * self.size and not (self.picks or M.picks):
            used, local = np.unique(self.columns, return_inverse=True)
            right = Rows(self.size, self._rows, local, self.values).matrix(used.size)
            product = Rows.of(M.matrix(self.size) @ right)
            return Rows(M.size, product.rows, used[product.columns], product.values)
        spread = self.take(M.columns).scaled(M.values)
        if M.picks:
            return spread
        product = Rows(M.size, M.rows if spread.picks else M.rows[spread.rows], spread.columns, spread.values)
        return product if self.picks else product.compact()

    def compact(self) -> "Rows":
        """The same rows in order, with repeated places summed and zeros dropped."""
        if self.is_compact or not self.values.size or (self.picks and self.values.all()):
            return self
        rows, columns, values = self.rows, self.columns, self.values
        places = rows * (columns.max() - columns.min() + 1) + columns
        if not (places[1:] > places[:-1]).all():
            order = np.argsort(places, kind="stable")
            places = places[order]
            firsts = np.flatnonzero(np.concatenate(([True], places[1:] != places[:-1])))
            values, order = np.add.reduceat(values[order], firsts), order[firsts]
            rows, columns = rows[order], columns[order]
        if not values.all():
            kept = np.flatnonzero(values)
            rows, columns, values = rows[kept], columns[kept], values[kept]
        picks = rows.size == self.size and (rows[1:] > rows[:-1]).all()
        tidy = Rows(self.size, None if picks else rows, columns, values)
        tidy.is_compact = True
        return tidy

    def combine(self, entries: Array) -> Array:
        """The product with a vector x, given x[columns]."""
        terms = self.values * entries
        return terms if self._rows is None else np.bincount(self._rows, terms, self.size).astype(float)

    def matrix(self, width: int) -> Matrix:
        tidy = self.compact()
        starts = np.zeros(self.size + 1, int)
        tidy.counts.cumsum(out=starts[1:])
        return sp.csr_array((tidy.values, tidy.columns, starts), shape=(self.size, width))

    @staticmethod
    def add(parts: Sequence["Rows"]) -> "Rows":
        filled = [part for part in parts if part.values.size]
        if len(filled) <= 1:
            return filled[0] if filled else parts[0]
        return Rows._gathered(parts[0].size, np.concatenate([part.rows for part in filled]), filled)

    @staticmethod
    def stack(parts: Sequence["Rows"]) -> "Rows":
        tops = [0, *accumulate(part.size for part in parts)]
        if all(part.picks for part in parts):
            return Rows._gathered(tops[-1], None, parts)
        rows = np.concatenate([part.rows + top for part, top in zip(parts, tops)])
        whole = Rows._gathered(tops[-1], rows, parts)
        whole.is_compact = all(part.is_compact for part in parts)
        return whole

    @staticmethod
    def _gathered(size: int, rows: Array | None, parts: Sequence["Rows"]) -> "Rows":
        columns = np.concatenate([part.columns for part in parts])
        return Rows(size, rows, columns, np.concatenate([part.values for part in parts]))
