"""Atoms on bare variables go into g, fused where their sum has a known prox."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from proxform.arrays import Array, as_slice, dot, members
from proxform.atoms.base import Atom
from proxform.atoms.blocks import Block, Blocks
from proxform.atoms.functions.elementwise import Square, TwoPiece
from proxform.atoms.sets.monotone import Monotone
from proxform.atoms.sets.nonconvex import Union
from proxform.atoms.sets.simple import Box, Slab
from proxform.form import Quadratic
from proxform.reductions.assembly.batches import Batch
from proxform.reductions.assembly.chains import find_chains
from proxform.reductions.matching.pieces import Piece

CHAIN = 8  # links; a shorter chain is no hindrance as rows
CANCELS = 0.1  # a sum below this share of its terms loses digits


class Folded(NamedTuple):
    """A block of g, and the rows of the batch that it stands for."""

    block: Block
    batch: Batch
    rows: Array


class Bound(NamedTuple):
    """The tightest bound on each entry of x, and the row and scale of the constraint that gives it."""

    value: Array
    row: Array
    scale: Array


def _priority(batch: Batch) -> tuple[bool, ...]:
    """Where atoms compete for an entry, the one whose exactness matters most to the user wins."""
    atom = batch.atom
    return not isinstance(atom, Union), atom.convex, atom.finite, atom.width > 1


class Folding:
    """Bounds come first, so that they hold exactly. `may_fold` can keep a set out of g."""

    def __init__(
        self, batches: Sequence[Batch], f: Quadratic, may_fold: Callable[[Piece], bool] | None
    ) -> None:
        size = f.c.size
        self.f, self.batches, self.may_fold = f, batches, may_fold
        self.folded: list[Folded] = []
        self.taken = np.zeros(size, bool)
        self.lower, self.upper = (
            Bound(np.full(size, v), np.full(size, -1), np.ones(size)) for v in (-np.inf, np.inf)
        )
        self.box = next((batch for batch in batches if isinstance(batch.atom, Box)), None)
        # Unequal squares would keep a nonconvex set that needs equal steps out of g, and so inexact.
        rigid = any(not (batch.atom.convex or batch.atom.any_steps) for batch in batches)
        for batch in batches:
            if isinstance(batch.atom, Square) and not rigid:
                self._fold_squares(batch)
        if self.box is not None:
            self._fold_bounds(self.box)
        self.bounded = np.isfinite(self.lower.value) | np.isfinite(self.upper.value)
        for batch in sorted(batches, key=_priority):
            if isinstance(batch.atom, TwoPiece):
                self._fold_kinks(batch, batch.atom)
            if batch is self.box:
                self._fold_chains(batch)
            elif batch.pending.any() and batch.atom.exact:
                self._fold_atom(batch)
        if self.box is not None:
            self._fold_sums(self.box)

    def blocks(self) -> Blocks:
        blocks, size = [folded.block for folded in self.folded], self.taken.size
        if self.bounded.any():
            entries = np.flatnonzero(self.bounded)
            where = slice(int(entries[0]), int(entries[-1]) + 1)
            lower, upper = self.lower.value[where], self.upper.value[where]
            blocks.append(Block(Box(np.ones(lower.size), lower, upper), where))
        return Blocks(blocks, size)

    def _allowed(self, batch: Batch) -> Array:
        if self.may_fold is None or not batch.atom.is_set:
            return batch.pending
        return batch.pending & batch.per_group([self.may_fold(piece) for piece in batch.pieces])

    def _claim(self, folded: Folded) -> None:
        self.folded.append(folded)
        self.taken[folded.block.where] = True

    def _fold_squares(self, batch: Batch) -> None:
        """A row that a mask has emptied is a constant."""
        if (empty := np.flatnonzero(batch.pending & (batch.reads == 0))).size:
            b = batch.arg.offset[empty]
            self.f = replace(self.f, constant=self.f.constant + dot(batch.atom.weight[empty] * b, b) / 2)
            batch.fold(empty)
        groups = np.flatnonzero(batch.bare())
        if groups.size:
            (columns, a, b), w, f = batch.entries(groups), batch.atom.weight[groups], self.f
            c, q = (np.bincount(columns, part, f.c.size) for part in (w * a * b, w * a * a))
            self.f = replace(f, c=f.c + c, q=f.q + q, constant=f.constant + dot(w * b, b) / 2)
            batch.fold(groups)

    def _fold_bounds(self, batch: Batch) -> None:
        box = batch.atom
        assert isinstance(box, Box)
        low, high = box.lower - batch.arg.offset, box.upper - batch.arg.offset
        batch.pending &= (np.isfinite(low) | np.isfinite(high)) & (
            (batch.reads != 0) | (low > 0) | (high < 0)
        )
        rows = np.flatnonzero(batch.bare() & self._allowed(batch))
        if not rows.size:
            return
        columns, a, _ = batch.entries(rows)
        ends = low[rows] / a + 0.0, high[rows] / a + 0.0
        for bound, tighter, value in (
            (self.lower, np.maximum, np.minimum(*ends)),
            (self.upper, np.minimum, np.maximum(*ends)),
        ):
            tighter.at(bound.value, columns, value)
            binding = (value == bound.value[columns]) & np.isfinite(value)
            bound.row[columns[binding]], bound.scale[columns[binding]] = rows[binding], a[binding]
        # Bounds that contradict each other stay rows, where they yield a certificate.
        empty = self.lower.value > self.upper.value
        self.lower.value[empty], self.upper.value[empty] = -np.inf, np.inf
        self.lower.row[empty] = self.upper.row[empty] = -1
        batch.fold(rows[~empty[columns]])

    def _fold_chains(self, batch: Batch) -> None:
        columns, rows = find_chains(batch, self._allowed(batch), self.taken, 1 if self.may_fold else CHAIN)
        if columns.size:
            where = as_slice(columns)
            parts = rows >= 0, self.lower.value[where], self.upper.value[where]
            atom = Monotone(np.ones(1), *(part[None] for part in parts), width=columns.size)
            if not (self.bounded[where].any() and atom.is_empty()):
                self._claim(Folded(Block(atom, where), batch, rows[rows >= 0]))
                batch.fold(rows[rows >= 0])
                self.bounded[where] = False

    def _fold_kinks(self, batch: Batch, atom: TwoPiece) -> None:
        """Two-piece functions with their kink at zero add up, however often an entry occurs.

        They take in a linear term that cancels one of their slopes, as in |x| − x.
        """
        groups = np.flatnonzero(batch.bare() & (batch.arg.offset == 0))
        groups = groups[~self.taken[batch.entries(groups)[0]]]
        if groups.size:
            columns, a, _ = batch.entries(groups)
            used = np.flatnonzero(np.bincount(columns))
            slopes = atom.weight[groups] * a * atom.left[groups], atom.weight[groups] * a * atom.right[groups]
            left, right = (np.bincount(columns, pick(*slopes))[used] for pick in (np.minimum, np.maximum))
            c = self.f.c.copy()
            taken = c[used] * (
                np.minimum(np.abs(left + c[used]), np.abs(right + c[used])) < CANCELS * np.abs(c[used])
            )
            c[used] -= taken
            self.f, left, right = replace(self.f, c=c), left + taken, right + taken
            self._claim(
                Folded(Block(TwoPiece(np.ones(used.size), left, right), as_slice(used)), batch, groups)
            )
            batch.fold(groups)

    def _fold_atom(self, batch: Batch) -> None:
        atom, groups = batch.atom, np.flatnonzero(batch.bare() & self._allowed(batch))
        if not groups.size:
            return
        columns, a, b = batch.entries(groups)
        first = np.empty(self.taken.size, int)
        first[columns[::-1]] = np.arange(columns.size)[::-1]
        fits = ~self.taken[columns] & (first[columns] == np.arange(columns.size))
        whole = (
            groups.size == atom.weight.size and (a == 1).all() and not b.any() and self.bounded[columns].any()
        )
        if whole and (fused := atom.within(self.lower.value[columns], self.upper.value[columns])):
            atom = fused
        elif atom.width > 1 or not atom.convex:
            fits &= ~self.bounded[columns]
        elif not atom.finite:  # a domain that misses the bounds must yield a certificate, not be clipped
            fits &= self._meets_bounds(batch, groups)
        if atom.width > 1 and not atom.any_steps:
            for amount in (a * a, self.f.q[columns]):
                fits &= np.abs(amount - Atom.pool(atom, amount)) <= 1e-12 * amount
        groups = groups[fits.reshape(-1, atom.width).all(axis=1)]
        if groups.size:
            columns, a, b = batch.entries(groups)
            plain = np.abs(a - 1).max() <= 1e-15
            block = Block(
                atom.select(groups), as_slice(columns), b if b.any() else None, None if plain else a
            )
            self._claim(Folded(block, batch, members(groups, atom.width)))
            batch.fold(groups)

    def _meets_bounds(self, batch: Batch, groups: Array) -> Array:
        """Whether the bounds leave a positive argument, which every elementwise domain contains."""
        columns, a, b = batch.entries(groups)
        return np.maximum(a * self.lower.value[columns], a * self.upper.value[columns]) + b > 0

    def _fold_sums(self, batch: Batch) -> None:
        """Fuse sums over disjoint entries with their bounds; any coefficients if nothing else is left."""
        waiting = np.add.reduceat(batch.pending, batch.tops[:-1], dtype=int)
        alone = np.count_nonzero(waiting) == 1
        alone &= not any(
            other.pending.any() and not other.atom.smooth for other in self.batches if other is not batch
        )
        allowed, slabs = self._allowed(batch), dict[int, list[tuple[Slab, Array, Array]]]()
        if not (alone or self.may_fold):
            light = batch.arg.light
            allowed = allowed & (np.bincount(light.rows, ~self.bounded[light.columns], allowed.size) == 0)
        waiting *= allowed[batch.tops[:-1]]
        for k in np.flatnonzero(waiting == np.diff(batch.tops)):
            rows = np.arange(batch.tops[k], batch.tops[k + 1])
            width = int(batch.reads[rows[0]])
            if width < 2 or rows.size * width > self.taken.size:
                continue
            if (batch.reads[rows] != width).any():
                continue
            light = batch.arg.light.take(rows)
            columns, a = light.columns, light.values.reshape(-1, width)
            if self.taken[columns].any() or np.bincount(columns).max() > 1:
                continue
            if not (alone or self.may_fold or (self.bounded[columns].all() and (a == a[:, :1]).all())):
                continue
            if (slab := self._slab(batch, rows, columns, a)) is not None:
                self.taken[columns] = True
                slabs.setdefault(width, []).append((slab, columns, rows))
                batch.fold(rows)
        for alike in slabs.values():
            atom = Slab.join([slab for slab, _, _ in alike])
            columns, rows = (np.concatenate(part) for part in list(zip(*alike))[1:])
            self._claim(Folded(Block(atom, as_slice(columns)), batch, rows))
            self.bounded[columns] = False

    def _slab(self, batch: Batch, rows: Array, columns: Array, a: Array) -> Slab | None:
        box = batch.atom
        assert isinstance(box, Box)
        least, most = box.lower[rows] - batch.arg.offset[rows], box.upper[rows] - batch.arg.offset[rows]
        lower, upper = self.lower.value[columns].reshape(a.shape), self.upper.value[columns].reshape(a.shape)
        lowest, highest = (pick(a * lower, a * upper).sum(axis=1) for pick in (np.minimum, np.maximum))
        if (lowest >= most).any() or (highest <= least).any():
            return None
        most = least if (least == most).all() else most
        return Slab(np.ones(rows.size), a, least, most, lower, upper, width=a.shape[1])
