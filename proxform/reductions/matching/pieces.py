"""The parts into which a model is taken apart."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

from proxform.arrays import Array
from proxform.atoms.base import Atom
from proxform.reductions.affine.functions import Affine

Dual = Callable[[Array, Array], Any]


@dataclass(frozen=True, eq=False)
class Origin:
    """The user's term, constraint or variable that a piece comes from."""

    node: Any
    name: str  # "the objective", "constraint 2", a label, "variable x"


class Links(NamedTuple):
    """Difference k along the chains is row order[k] of the stacked pieces, divided by scale[k]."""

    pieces: list["Piece"]
    order: Array
    scale: Array


@dataclass(eq=False)
class Piece:
    """atom(arg). `dual` turns the multiplier y at the point z into the dual value that CVXPY expects."""

    atom: Atom
    arg: Affine
    dual: Dual | None = None
    origin: Origin = Origin(None, "the model")
    fallback: Any = None  # the atom in whose cone form this piece stands, if any
    two_sided: bool = False  # its rows are those of an expression, and then those of its negative
    links: Links | None = None  # of a total variation, the pieces whose differences it has linked up
