"""Pieces of one kind joined, so that a model built in a loop becomes its vectorised twin."""

from collections.abc import Hashable, Sequence
from dataclasses import replace
from functools import partial

import numpy as np

from proxform.arrays import Array, members
from proxform.atoms.functions.elementwise import TwoPiece
from proxform.atoms.functions.spectral import OfEigenvalues, PSDCone
from proxform.atoms.functions.variation import TotalVariation
from proxform.atoms.sets.simple import Box
from proxform.reductions.affine.functions import Affine
from proxform.reductions.affine.rows import Rows
from proxform.reductions.constants import infinite_data
from proxform.reductions.matching.pieces import Links, Piece
from proxform.reductions.memo import Memo

LAST_DIGIT = 1e-15  # of a number near 1
ROUNDING = 1e-14  # relative size of a number that is only the error of a cancelled sum


class Batch:
    """The joined pieces. `pending` marks the groups that are still to be placed, in g or in h."""

    def __init__(self, pieces: Sequence[Piece], memo: Memo) -> None:
        self.pieces = list(pieces)
        self.atom = pieces[0].atom.join([piece.atom for piece in pieces])
        args = [piece.arg for piece in pieces]
        sources = [part for arg in args for part in (arg.light, *arg.heavy)]
        self.linear = memo.get(
            ("joined", self.atom.width), sources, lambda: Affine.stack(args).compact().linear()
        )
        self.arg = Affine(self.linear.light, np.concatenate([arg.offset for arg in args]), self.linear.heavy)
        self.tops = np.cumsum([0] + [piece.arg.size for piece in pieces])
        self.pending = self.atom.weight != 0
        self.folded = np.zeros(self.atom.weight.size, bool)
        if not np.isfinite(self.arg.offset).all():
            raise infinite_data(self.piece_at(int(np.argmin(np.isfinite(self.arg.offset)))).origin.node)
        # How many entries of x each row reads, with -1 for a row under a large map.
        self.reads = self.arg.light.counts.copy()
        for heavy in self.arg.heavy:
            self.reads[heavy.outer.rows] = -1

    def piece_at(self, row: int) -> Piece:
        return self.pieces[int(np.searchsorted(self.tops, row, side="right")) - 1]

    def per_group(self, flags: Sequence[bool]) -> Array:
        return np.repeat(flags, np.diff(self.tops) // self.atom.width)

    def bare(self) -> Array:
        """The pending groups in which each row is a multiple of one entry of x, plus a constant."""
        single = self.reads == 1
        return self.pending & (
            single if self.atom.width == 1 else single.reshape(-1, self.atom.width).all(axis=1)
        )

    def entries(self, groups: Array) -> tuple[Array, Array, Array]:
        """The columns, scales and shifts of bare groups."""
        rows = members(groups, self.atom.width)
        light = self.arg.light if rows.size == self.arg.size else self.arg.light.take(rows)
        return light.columns, light.values, self.arg.offset[rows]

    def drop_rounding(self, across_pieces: bool) -> None:
        """Drop equations that are rounding error beside the rest of their constraint.

        The imaginary part of a Hermitian matrix's diagonal is one. Equilibration would make it a real
        constraint. A complex constraint is two pieces, hence `across_pieces`. An equation on variables in
        tiny units is none: its coefficients are not small beside the others of their columns.
        """
        if (
            isinstance(self.atom, Box)
            and (equal := (self.atom.lower == self.atom.upper) & (self.reads > 0)).any()
        ):
            sizes, light = np.abs(self.atom.upper, where=equal, out=np.zeros(equal.size)), self.arg.light
            np.maximum.at(sizes, light.rows, np.abs(light.values))
            scale = np.maximum.reduceat(sizes * equal, self.tops[:-1])
            scale = scale.max() if across_pieces else np.minimum(np.repeat(scale, np.diff(self.tops)), 100)
            if (faint := equal & (sizes < ROUNDING * scale)).any() and not across_pieces:
                values, columns = np.abs(light.values), np.zeros(light.columns.max() + 1)
                np.maximum.at(columns, light.columns, values)
                faint[light.rows[values > np.maximum(ROUNDING * columns[light.columns], LAST_DIGIT)]] = False
            self.pending &= ~faint

    def fold(self, groups: Array) -> None:
        self.pending[groups], self.folded[groups] = False, True


def batches(pieces: Sequence[Piece], memo: Memo) -> list[Batch]:
    kinds: dict[Hashable, list[Piece]] = {}
    for piece in _with_variation(_without_implied(pieces), memo):
        kinds.setdefault(piece.atom.kind(), []).append(piece)
    return [Batch(alike, memo) for alike in kinds.values()]


def _without_implied(pieces: Sequence[Piece]) -> list[Piece]:
    """Drop a PSD cone on the very matrix of a `log_det` or a `tr_inv`: its multiplier is zero."""

    def key(arg: Affine) -> Hashable:
        light = arg.light
        return (
            id(arg)
            if arg.heavy
            else tuple(a.tobytes() for a in (light.rows, light.columns, light.values, arg.offset))
        )

    barriers = {key(p.arg) for p in pieces if isinstance(p.atom, OfEigenvalues) and not p.atom.finite}
    return [p for p in pieces if not (barriers and isinstance(p.atom, PSDCone) and key(p.arg) in barriers)]


def _with_variation(pieces: Sequence[Piece], memo: Memo) -> list[Piece]:
    """Turn absolute differences along chains of entries into total variation, which has an exact prox."""
    result, singles = [], []
    for piece in pieces:
        if not (isinstance(piece.atom, TwoPiece) and piece.arg.light.values.size == 2 * piece.arg.size):
            result.append(piece)
        elif piece.arg.size == 1:
            singles.append(piece)
        else:
            result.append(memo.get("chains", [piece], partial(_chains, [piece])) or piece)
    joined = memo.get("chains", singles, partial(_chains, singles)) if len(singles) > 1 else None
    return result + ([joined] if joined else singles)


def _chains(pieces: Sequence[Piece]) -> Piece | None:
    batch = Batch(pieces, Memo())
    atom, light = batch.atom, batch.arg.light
    assert isinstance(atom, TwoPiece)
    if (batch.reads != 2).any() or batch.arg.offset.any() or (light.values[::2] != -light.values[1::2]).any():
        return None
    tails, heads = light.columns[::2], light.columns[1::2]
    order = np.lexsort((tails, tails % (heads[0] - tails[0])))
    tails, heads = tails[order], heads[order]
    ends = np.flatnonzero(np.append(heads[:-1] != tails[1:], True))
    if ends[0] == 0 or (np.diff(ends) != ends[0] + 1).any():
        return None
    columns = np.column_stack([tails.reshape(ends.size, -1), heads[ends]])
    slopes = np.sort([atom.left, atom.right] * (atom.weight * light.values[1::2]), axis=0)[:, order]
    variation = TotalVariation(
        np.ones(ends.size), *slopes.reshape(2, ends.size, -1).copy(), width=columns.shape[1]
    )
    links = Links(list(pieces), order, light.values[1::2][order])
    return replace(pieces[0], atom=variation, arg=Affine(Rows.picking(columns.ravel())), links=links)
