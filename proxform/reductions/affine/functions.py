"""Affine functions of the stacked variables, with their large maps kept whole."""

from collections.abc import Callable, Sequence
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from proxform.arrays import Array, Matrix, as_slice
from proxform.operators import Dense, Diagonal, Grid, Operator, Product, Sparse, from_matrix
from proxform.reductions.affine.rows import Rows

SMALL = 4096  # a map with at most this many entries is cheaper inside one sparse matrix than on its own
LARGE = 200_000  # nonzeros from which a sparse matrix is worth keeping as it came


class Mapped(NamedTuple):
    """outer · core · (the linear part of inner)"""

    outer: Rows
    core: Operator
    inner: "Affine"


class Affine:
    """light·x + Σ heavy·x + offset, with matrices stacked by columns. Never changed once made."""

    __slots__ = ("heavy", "light", "offset")

    def __init__(self, light: Rows, offset: Array | None = None, heavy: Sequence[Mapped] = ()) -> None:
        self.light, self.heavy = light, heavy
        self.offset = np.zeros(light.size) if offset is None else offset

    @classmethod
    def constant(cls, offset: Array) -> "Affine":
        return cls(Rows.empty(offset.size), offset)

    @property
    def size(self) -> int:
        return self.light.size

    @property
    def is_constant(self) -> bool:
        return not self.heavy and not self.light.values.size

    def shifted(self, by: Array | float) -> "Affine":
        return Affine(self.light, self.offset + by, self.heavy)

    def linear(self) -> "Affine":
        return Affine(self.light, None, self.heavy)

    def compact(self) -> "Affine":
        heavy = [m if m.outer.values.all() else m._replace(outer=m.outer.compact()) for m in self.heavy]
        return Affine(self.light.compact(), self.offset, [m for m in heavy if m.outer.values.size])

    def scaled(self, factor: Array | float) -> "Affine":
        heavy = [Mapped(outer.scaled(factor), core, inner) for outer, core, inner in self.heavy]
        return Affine(self.light.scaled(factor), factor * self.offset, heavy)

    def take(self, index: Array) -> "Affine":
        return self._with_outer(lambda rows: rows.take(index), self.offset[index])

    def through(self, M: Rows) -> "Affine":
        """M·self, for a sparse or small M."""
        offset = M.combine(self.offset[M.columns]) if self.offset.any() else np.zeros(M.size)
        return self._with_outer(lambda rows: rows.through(M), offset)

    def weighted_sum(self, weights: Array) -> "Affine":
        used = np.flatnonzero(weights)
        return self.through(Rows(1, np.zeros(used.size, int), used, weights[used]))

    def mapped(self, core: Operator) -> "Affine":
        """core·self, with `core` left as it is unless it is small."""
        if core.shape[0] == 1:
            return self.weighted_sum(core.adjoint(np.ones(1)))
        if core.entries <= SMALL or (isinstance(core, Sparse) and not _is_data(core.stored)):
            return self.through(Rows.of(core.matrix()))
        heavy = [] if self.is_constant else [Mapped(Rows.picking(np.arange(core.shape[0])), core, self)]
        return Affine(
            Rows.empty(core.shape[0]), core.apply(self.offset) if self.offset.any() else None, heavy
        )

    def _with_outer(self, change: Callable[[Rows], Rows], offset: Array) -> "Affine":
        result = Affine(change(self.light), offset)
        if not self.heavy:
            return result
        return Affine.add([result, *(_trimmed(change(m.outer), m.core, m.inner) for m in self.heavy)])

    @staticmethod
    def add(parts: Sequence["Affine"]) -> "Affine":
        heavy: dict[tuple[int, int], Mapped] = {}
        for piece in (piece for part in parts for piece in part.heavy):
            key = id(piece.core), id(piece.inner)
            if key in heavy:
                piece = piece._replace(outer=Rows.add([heavy[key].outer, piece.outer]).compact())
            heavy[key] = piece
        offset = sum((part.offset for part in parts[1:]), parts[0].offset)
        return Affine(Rows.add([part.light for part in parts]), offset, list(heavy.values()))

    @staticmethod
    def stack(parts: Sequence["Affine"]) -> "Affine":
        if len(parts) == 1:
            return parts[0]
        light, heavy, top = Rows.stack([part.light for part in parts]), [], 0
        for part in parts:
            for outer, core, inner in part.heavy:
                heavy.append(
                    Mapped(Rows(light.size, outer.rows + top, outer.columns, outer.values), core, inner)
                )
            top += part.size
        return Affine.add([Affine(light, np.concatenate([part.offset for part in parts]), heavy)])

    @staticmethod
    def interleave(parts: Sequence["Affine"], count: int) -> "Affine":
        """`count` groups, each with its share of the first part, then of the second, and so on."""
        tops = np.cumsum([0] + [part.size for part in parts])
        shares = [np.arange(top, end).reshape(count, -1) for top, end in pairwise(tops)]
        return Affine.stack(parts).take(np.hstack(shares).ravel())

    def probe(self, x: Callable[[Array], Array]) -> Array:
        """The linear part at the point whose entries the function `x` gives."""
        total = self.light.combine(x(self.light.columns))
        for outer, core, inner in self.heavy:
            total = total + outer.combine(core.apply(inner.probe(x))[outer.columns])
        return total

    def adjoint(self, y: Array, width: int) -> Array:
        """The transposed linear part, times y."""
        light = self.light
        total = np.bincount(light.columns, light.values * (y if light.picks else y[light.rows]), width)
        for outer, core, inner in self.heavy:
            total = total + inner.adjoint(core.adjoint(Affine(outer).adjoint(y, core.shape[0])), width)
        return total.astype(float, copy=False)

    def beyond(self, count: int) -> "Affine":
        """With the first `count` entries of x at zero, as a function of the others."""
        light, kept = self.light, self.light.columns >= count
        rows = None if light.picks and kept.all() else light.rows[kept]
        inners = [piece._replace(inner=piece.inner.beyond(count)) for piece in self.heavy]
        light = Rows(light.size, rows, light.columns[kept] - count, light.values[kept]).compact()
        return Affine(light, self.offset, [piece for piece in inners if not piece.inner.is_constant])

    def operator(self, width: int) -> Operator:
        """The linear part, as a map from vectors of `width` entries."""
        everything = slice(0, self.size), slice(0, width)
        parts: list[tuple[slice, slice, Operator]] = []
        if self.light.values.size or not self.heavy:
            parts.append((*everything, Sparse(self.light.matrix(width))))
        for outer, core, inner in self.heavy:
            rows, columns, before = _window(outer)
            if rows is None or columns != slice(0, core.shape[0]):
                rows, before = everything[0], [Sparse(outer.matrix(core.shape[0]))]
            inner_rows, columns, after = _window(inner.light)
            if inner.heavy or inner_rows != slice(0, inner.size) or columns is None:
                columns, after = everything[1], [inner.operator(width)]
            parts.append((rows, columns, Product([*before, core, *after]) if before or after else core))
        return Grid.of((self.size, width), parts)


def _is_data(A: Matrix) -> bool:
    """Whether a sparse matrix is large, and has hardly a row that could be folded or chained."""
    if A.nnz < LARGE:
        return False
    counts = np.diff(A.indptr) if A.format == "csr" else np.bincount(A.indices, minlength=A.shape[0])
    return bool(np.mean(counts <= 2) < 0.01)


def _window(rows: Rows) -> tuple[slice | None, slice | None, list[Operator]]:
    """The ranges of rows and columns, and the scaling between them, if that is all that `rows` does."""
    down, across = as_slice(rows.rows), as_slice(rows.columns)
    if isinstance(down, slice) and isinstance(across, slice):
        return down, across, [] if (rows.values == 1).all() else [Diagonal(rows.values)]
    return None, None, []


def _trimmed(outer: Rows, core: Operator, inner: Affine) -> Affine:
    """outer·core·inner, without paying for the whole of `core` when little of it is used."""
    if not outer.values.size:
        return Affine(outer)
    if isinstance(core, Dense | Sparse) and 2 * outer.values.size <= core.shape[0]:
        part = inner.linear().mapped(from_matrix(core.array[outer.columns]))
        return part.through(Rows(outer.size, outer.rows, np.arange(outer.values.size), outer.values))
    if outer.size == 1:
        return inner.linear().weighted_sum(
            core.adjoint(np.bincount(outer.columns, outer.values, core.shape[0]))
        )
    return Affine(Rows.empty(outer.size), None, [Mapped(outer, core, inner)])
