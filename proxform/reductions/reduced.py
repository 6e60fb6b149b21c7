"""The ProxForm of a model, and the way back from a point to values and duals."""

from collections.abc import Callable
from typing import Any

import numpy as np

from proxform.arrays import Array, largest, members
from proxform.atoms.sets import Slab
from proxform.form import ProxForm, Term
from proxform.reductions.batches import Batch, batches
from proxform.reductions.folding import Folding
from proxform.reductions.model import Model
from proxform.reductions.pieces import Piece
from proxform.reductions.quadratic import quadratic

NUDGE = 1e-8  # relative: a prox step this short shows a function's slope, well above rounding


class Reduced:
    def __init__(self, model: Model, may_fold: Callable[[Piece], bool] | None = None) -> None:
        self.model, self.batches = model, batches(model.pieces)
        self.folding = Folding(self.batches, quadratic(model.linear, model.pairs, model.size), may_fold)
        self.term_rows: list[tuple[Batch, Array]] = []
        terms = []
        for batch in self.batches:
            if (groups := np.flatnonzero(batch.pending)).size:
                rows = members(groups, batch.atom.width)
                arg = batch.arg if rows.size == batch.arg.size else batch.arg.take(rows)
                shift = arg.offset if arg.offset.any() else None
                name = f"{batch.atom.name} in {batch.piece_at(rows[0]).origin.name}"
                terms.append(Term(batch.atom.select(groups), arg.operator(model.size), shift, name))
                self.term_rows.append((batch, rows))
        self.form = ProxForm(self.folding.f, self.folding.blocks(), terms)

    def values(self, x: Array) -> dict[int, Any]:
        return {variable.id: self.model.slots[variable.id].read(x) for variable in self.model.problem.variables()}

    def duals(self, x: Array, y: Array, z: Array, s: Array) -> dict[int, Any]:
        """Each constraint's dual value, from y ∈ ∂h(z) and s ∈ ∂g(x)."""
        shares = self.multipliers(x, y, z, s)
        duals: dict[int, Any] = {c.id: np.zeros(c.shape) for c in self.model.problem.constraints if c.size == 0}
        for key, piece in self.model.owners.items():
            assert piece.dual is not None
            duals[key] = piece.dual(*(shares.get(id(piece)) or (np.zeros(piece.arg.size),) * 2))
        return duals

    def multipliers(self, x: Array, y: Array, z: Array, s: Array) -> dict[int, tuple[Array, Array]]:
        """For each piece, by its id, the multiplier and the point at which it holds."""
        ys, zs = ({id(batch): np.zeros(batch.arg.size) for batch in self.batches} for _ in range(2))
        for (batch, rows), block in zip(self.term_rows, self.form.h):
            ys[id(batch)][rows], zs[id(batch)][rows] = y[block.where], block.argument(z)
        # s is the sum of the multipliers of all that was fused; the bounds get what the others leave.
        rest = s.copy()
        step = np.full(x.size, NUDGE * (largest(x) or 1.0) / (largest(s) or 1.0))
        for block, owner, owned in self.folding.folded:
            atom, where = block.atom, block.where
            if isinstance(atom, Slab):
                length = step[where].reshape(atom.a.shape) / NUDGE
                share = atom.multipliers((x + step / NUDGE * s)[where].reshape(length.shape), length)
                rest[where] -= (share[:, None] * atom.a).ravel()
                ys[id(owner)][owned] = share
            elif atom.width == 1 and not atom.is_set:
                rest[where] = (block.prox(x + step * s, step) - x[where]) / step[where]
            else:
                rest[where] = 0
                ys[id(owner)][owned] = s[where] / (1.0 if block.scale is None else block.scale)
                zs[id(owner)][owned] = block.argument(x)
        if (box := self.folding.box) is not None:
            for bound, side in ((self.folding.lower, rest < 0), (self.folding.upper, rest > 0)):
                active = np.flatnonzero(side & (bound.row >= 0) & (x == bound.value))
                rows, scale = bound.row[active], bound.scale[active]
                ys[id(box)][rows], zs[id(box)][rows] = rest[active] / scale, scale * x[active] + box.arg.offset[rows]
        return {
            id(piece): (ys[id(batch)][top:end], zs[id(batch)][top:end])
            for batch in self.batches
            for piece, top, end in zip(batch.pieces, batch.tops.tolist(), batch.tops[1:].tolist())
        }
