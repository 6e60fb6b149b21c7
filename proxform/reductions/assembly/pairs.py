"""For every piece of a model, its argument z at a solution and a subgradient y there.

Both are as exact as the prox that gave them, whatever the assembly has joined, fused or compressed.
"""

from typing import TypeAlias

import numpy as np

from proxform.arrays import Array, members, row_norms
from proxform.atoms.blocks import Block
from proxform.atoms.functions.elementwise import TwoPiece
from proxform.reductions.assembly.batches import Batch
from proxform.reductions.assembly.reduced import Reduced, beyond_slopes
from proxform.reductions.matching.pieces import Links, Piece

Pair: TypeAlias = tuple[Array, Array]


def pairs_at(reduced: Reduced, x: Array, y: Array, z: Array, s: Array) -> list[Pair]:
    """In the order of the model's pieces."""
    shares, found = reduced.multipliers(x, y, z, s), dict[int, Pair]()
    for batch in reduced.batches:
        ys, zs = map(np.concatenate, zip(*(shares[id(piece)] for piece in batch.pieces)))
        if not batch.pending.all():
            _fill_in(reduced, batch, x, s, ys, zs)
        for piece, top, end in zip(batch.pieces, batch.tops, batch.tops[1:]):
            pair = zs[top:end], ys[top:end]
            found |= (
                {id(piece): pair} if piece.links is None else _unlinked(piece.links, piece.atom.width, *pair)
            )
    return [
        found[id(piece)] if id(piece) in found else _restored(piece, found.get(id(shorter)), x)
        for piece, shorter in zip(reduced.model.pieces, reduced.pieces)
    ]


def _fill_in(reduced: Reduced, batch: Batch, x: Array, s: Array, ys: Array, zs: Array) -> None:
    """The rows that are not in h."""
    atom, rows = batch.atom, members(np.flatnonzero(~batch.pending), batch.atom.width)
    zs[rows] = (batch.arg.probe(x.__getitem__) + batch.arg.offset)[rows]
    if atom.is_set:
        return
    if atom.smooth:
        ys[rows] = atom.gradient(zs)[rows]
        return
    for block, owner, owned in reduced.folding.folded:
        if owner is batch:
            own = s[block.where] - (
                beyond_slopes(block, x, s) if reduced.folding.bounded[block.where].any() else 0
            )
            if isinstance(atom, TwoPiece) and block.shift is None:
                ys[owned] = _at_kinks(batch, atom, owned, block, own, x.size)
            else:
                ys[owned] = own / (1.0 if block.scale is None else block.scale)


def _at_kinks(batch: Batch, atom: TwoPiece, rows: Array, block: Block, s: Array, size: int) -> Array:
    """Kinks on one entry were added up. Each takes the same share of its interval of slopes as their sum."""
    total, (columns, a, _), shares = block.atom, batch.entries(rows), np.zeros(size)
    assert isinstance(total, TwoPiece)
    scale = total.weight * (1.0 if block.scale is None else block.scale)
    low, high = np.sort([scale * total.left, scale * total.right], axis=0)
    shares[block.where] = np.clip((s - low) / (high - low), 0, 1)
    share = np.where(a > 0, shares[columns], 1 - shares[columns])
    return atom.weight[rows] * (atom.left[rows] + share * (atom.right - atom.left)[rows])


def _unlinked(links: Links, width: int, z: Array, y: Array) -> dict[int, Pair]:
    """The forces along a chain add up to the multipliers of its differences."""
    zs, ys = np.empty((2, links.order.size))
    zs[links.order] = np.diff(z.reshape(-1, width)).ravel() * links.scale
    ys[links.order] = -y.reshape(-1, width).cumsum(axis=1)[:, :-1].ravel() / links.scale
    ends = np.cumsum([piece.arg.size for piece in links.pieces])[:-1]
    return dict(zip(map(id, links.pieces), zip(np.split(zs, ends), np.split(ys, ends))))


def _restored(piece: Piece, shorter: Pair | None, x: Array) -> Pair:
    """A piece that was left out has no force. A compressed one has a force of the same length, along z."""
    z = piece.arg.probe(x.__getitem__) + piece.arg.offset
    if shorter is None:
        return z, 0 * z
    if piece.atom.smooth:
        return z, piece.atom.gradient(z)
    length, force = row_norms(np.array(shorter))
    return (z, z * (force / length)) if length else (0 * z, 0 * z)
