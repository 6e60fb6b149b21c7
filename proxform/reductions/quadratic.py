"""Quadratic forms in the objective, which stay matrices."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import cvxpy as cp
import numpy as np

from proxform.arrays import Array
from proxform.form import Quadratic
from proxform.operators import Adjoint, Grid, Operator, Product
from proxform.reductions.affine import Affine
from proxform.reductions.data import constant
from proxform.reductions.linear import Lower, times
from proxform.reductions.rows import Rows


class Pair(NamedTuple):
    """The inner product of u and v, whose matrix UᵀV is symmetric."""

    u: Affine
    v: Affine
    node: Any
    convex: bool = True


def as_pair(node: Any, weights: Array, lower: Lower) -> Pair | None:
    if not isinstance(node, cp.atoms.QuadForm):
        return None
    u = lower(node.args[0])
    return Pair(u, times(constant(node.args[1]), u).scaled(weights[0]), node)


def quadratic(linear: Sequence[Affine], pairs: Sequence[Pair], size: int) -> Quadratic:
    """The sum of scalar affine functions and of pairs."""
    crossed = [a.linear().weighted_sum(b.offset) for u, v, *_ in pairs for a, b in ((u, v), (v, u))]
    total = Affine.add([*linear, *crossed])
    c = np.bincount(total.light.columns, total.light.values, size).astype(float)
    offset = total.offset[0] + sum(pair.u.offset @ pair.v.offset for pair in pairs)
    q, parts = np.zeros(size), []
    if pairs:
        u, v = Affine.stack([pair.u for pair in pairs]), Affine.stack([pair.v for pair in pairs]).scaled(2.0)
        q, parts = _hessian(u, v, size, convex=all(pair.convex for pair in pairs))
    P = Grid.of((size, size), parts) if parts else None
    return Quadratic(c, q, P, float(offset), all(pair.convex for pair in pairs))


def _hessian(u: Affine, v: Affine, size: int, convex: bool) -> tuple[Array, list[tuple[slice, slice, Operator]]]:
    everything, q = slice(0, size), np.zeros(size)
    if u.heavy:
        return q, [(everything, everything, Product([Adjoint(u.operator(size)), v.operator(size)]))]
    P = v.through(Rows(size, u.light.columns, u.light.rows, u.light.values)).compact()
    if convex and not P.heavy and (P.light.rows == P.light.columns).all():
        return np.bincount(P.light.rows, P.light.values, size).astype(float), []
    return q, [(everything, everything, P.operator(size))]
