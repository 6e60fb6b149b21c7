"""The length of Ax + b, for a tall A, is that of Rx + d, where [R d] is the triangular factor of [A b]."""

from dataclasses import replace

import numpy as np

from proxform import costs, deadline
from proxform.arrays import Array, as_slice, dense
from proxform.atoms.functions.elementwise import Square
from proxform.atoms.functions.grouped import Norm2
from proxform.atoms.sets.simple import Ball2
from proxform.operators import Dense, Operator, Sparse
from proxform.operators.distributed import RowBlocks
from proxform.operators.triangles import without_rounded_rows
from proxform.reductions.affine.functions import Affine
from proxform.reductions.affine.rows import Rows
from proxform.reductions.matching.pieces import Piece

TALL = 3  # rows for each column
PRODUCTS = 150  # in a typical run
WORTH = 1e4  # nanoseconds: a cheaper product is not worth saving
EXTRA = 20  # other columns beside A, such as an intercept


class Compressed(Dense):
    def __init__(self, array: Array, of: Operator) -> None:
        super().__init__(array)
        self.source = of.describe()

    def describe(self) -> str:
        return f"{self.source}, compressed to {self.shape[0]} rows"


def compressed(piece: Piece) -> Piece:
    """The same piece, if that does not pay."""
    atom, arg = piece.atom, piece.arg
    squares = isinstance(atom, Square)
    if len(arg.heavy) != 1 or not (squares or (isinstance(atom, Norm2 | Ball2) and atom.weight.size == 1)):
        return piece
    (outer, core, inner), (m, n) = arg.heavy[0], arg.heavy[0].core.shape
    pays = m >= TALL * n and core.cost > max(WORTH, m * n * (costs.FLOP * n + 1) / PRODUCTS)
    if not (pays and isinstance(core, Dense | Sparse | RowBlocks) and np.isfinite(arg.offset).all()):
        return piece
    outer, (others, places) = outer.compact(), np.unique(arg.light.columns, return_inverse=True)
    if not (outer.picks and isinstance(rows := as_slice(outer.columns), slice)) or others.size > EXTRA:
        return piece
    root = np.sqrt(atom.weight) if squares else np.ones(arg.size)
    scale, extra = np.zeros(m), np.zeros((m, others.size + 1))
    scale[rows], extra[rows, -1] = root * outer.values, root * arg.offset
    extra[rows, :-1] = dense(
        Rows(arg.size, arg.light.rows, places, arg.light.values).scaled(root).matrix(others.size)
    )
    deadline.require(m * n * (4 * costs.FLOP * n + 1))
    R = without_rounded_rows(core.triangle(scale, extra))
    main, beside = (
        Compressed(R[:, :n].copy(), core),
        Affine(Rows.picking(others)).through(Rows.of(R[:, n:-1])),
    )
    arg = Affine.add([inner.linear().mapped(main), beside]).shifted(R[:, -1])
    return replace(piece, atom=Square(np.ones(len(R))) if squares else replace(atom, width=len(R)), arg=arg)
