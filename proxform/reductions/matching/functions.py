"""The table from CVXPY's nonlinear atoms to ours."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any, NamedTuple

import cvxpy as cp
import numpy as np

from proxform.arrays import Array
from proxform.atoms.base import Atom
from proxform.atoms.functions.elementwise import Exp, Huber, Logistic, NegEntropy, NegLog, Square, TwoPiece
from proxform.atoms.functions.grouped import LogSumExp, Norm2, NormInf, RelativeEntropy, SumLargest
from proxform.atoms.functions.spectral import OfEigenvalues, OfSingularValues
from proxform.reductions.affine.functions import Affine
from proxform.reductions.affine.rules import Lower, packed, spread, times
from proxform.reductions.constants import by_groups, constant, flat
from proxform.reductions.matching.roots import root
from proxform.reductions.nodes import UserFunction


class Match(NamedTuple):
    """Entry k of the node is sign·(its equal share of the groups of atom(arg)) + rest[k]."""

    atom: Atom
    arg: Affine
    sign: float = 1.0
    rest: Affine | None = None
    vanishing: Affine | None = None  # the node is finite only where this is zero

    def weighted(self, weights: Array) -> Atom:
        """The atom with each entry of the node weighted."""
        share = self.atom.weight.size // weights.size
        return replace(self.atom, weight=self.atom.weight * np.repeat(self.sign * weights, share))


def match(node: Any, lower: Lower) -> Match | None:
    rule = RULES.get(type(node))
    return rule(node, lower) if rule else None


def operands(node: Any) -> list[Any]:
    """The arguments that the node's rule lowers."""
    inner = _squared_norm(node)
    return node.args if inner is None else inner.args


def _grouped(node: Any, lower: Lower) -> Affine:
    arg, axis = node.args[0], getattr(node, "axis", None)
    return lower(arg) if axis is None else lower(arg).take(by_groups(arg.shape, axis))


def _each(make: Callable[[Array], Atom], sign: float = 1.0, shift: float = 0.0) -> Callable[..., Match]:
    def rule(node: Any, lower: Lower) -> Match:
        arg = _grouped(node, lower)
        return Match(make(np.ones(arg.size)), arg.shifted(shift) if shift else arg, sign)

    return rule


def _per_group(make: Callable[..., Atom], sign: float = 1.0, **settings: Any) -> Callable[..., Match]:
    def rule(node: Any, lower: Lower) -> Match:
        arg = _grouped(node, lower)
        atom = make(np.ones(node.size), width=arg.size // node.size, **settings)
        return Match(atom, arg if sign > 0 else arg.scaled(-1.0), sign)

    return rule


def _is_norm2(node: Any) -> bool:
    return isinstance(node, cp.Pnorm) and node.p == 2


def _is_square(node: Any) -> bool:
    return isinstance(node, cp.Power) and node.p.value == 2


def _squared_norm(node: Any) -> Any:
    """The 2-norm that the node squares, if that is what it does."""
    summed = isinstance(node, cp.quad_over_lin) and node.axis is None and node.args[1].is_constant()
    return node.args[0] if (summed or _is_square(node)) and _is_norm2(node.args[0]) else None


def _squares(node: Any, lower: Lower) -> Match | None:
    divisor = 1.0
    if isinstance(node, cp.quad_over_lin):
        divisor = constant(node.args[1]).item() if node.args[1].is_constant() else 0.0
    if divisor <= 0 or (isinstance(node, cp.Power) and not _is_square(node)):
        return None
    inner = _squared_norm(node)
    arg = _grouped(node if inner is None else inner, lower)
    return Match(Square(np.full(arg.size, 2 / divisor)), arg)


def _quad_form(node: Any, lower: Lower) -> Match:
    R = root(node)
    arg = times(R, lower(node.args[0])) if R.shape[0] else Affine.constant(np.zeros(1))
    return Match(Square(np.full(arg.size, 2.0)), arg, 1.0 if node.is_convex() else -1.0)


def _pnorm(node: Any, lower: Lower) -> Match | None:
    if not _is_norm2(node):
        return None
    single = node.args[0].size == node.size
    return (_each(TwoPiece.absolute) if single else _per_group(Norm2))(node, lower)


def _extremum(node: Any, lower: Lower) -> Match | None:
    """max(u, v) is v + max(u − v, 0); where v is a multiple of u − v, the slopes take it in."""
    if len(node.args) != 2:
        return None
    sign = 1.0 if isinstance(node, cp.maximum) else -1.0
    u, v = sorted((spread(arg, node.shape, lower) for arg in node.args), key=lambda arg: arg.is_constant)
    if not (np.isfinite(u.offset).all() and np.isfinite(v.offset).all()):
        return None
    gap, left = Affine.add([u.scaled(sign), v.scaled(-sign)]), np.zeros(node.size)
    rest: Affine | None = v
    if not v.is_constant:
        samples = np.array([[a.offset, a.probe(np.sin), a.probe(lambda j: np.cos(j * j))] for a in (v, gap)])
        ratio = (samples[0] * samples[1]).sum(axis=0) / np.maximum((samples[1] ** 2).sum(axis=0), 1e-300)
        if np.allclose(samples[0], ratio * samples[1], rtol=1e-12, atol=0):
            left, rest = sign * ratio, None
    return Match(TwoPiece(np.ones(node.size), left, left + 1), gap, sign, rest)


def _huber(node: Any, lower: Lower) -> Match | None:
    if len(node.args) != 1:
        return None
    return Match(Huber(np.full(node.size, 2.0), flat(node.M, node.shape).copy()), lower(node.args[0]))


def _relative_entropy(node: Any, lower: Lower) -> Match:
    x, y = (spread(arg, node.shape, lower) for arg in node.args)
    rest = [y, x.scaled(-1.0)] if isinstance(node, cp.kl_div) else [Affine.constant(np.zeros(node.size))]
    if y.is_constant and (y.offset >= 0).all():
        ratio, vanishing = (
            x.scaled(1 / np.where(y.offset, y.offset, 1)),
            x.take(np.flatnonzero(y.offset == 0)),
        )
        return Match(NegEntropy(y.offset.copy()), ratio, 1.0, Affine.add(rest), vanishing)
    if x.is_constant and (x.offset >= 0).all():
        ratio = y.scaled(1 / np.where(x.offset, x.offset, 1))
        return Match(NegLog(x.offset.copy()), ratio, 1.0, Affine.add(rest))
    pairs = Affine.interleave([x, y], node.size)
    return Match(RelativeEntropy(np.ones(node.size), width=2), pairs, 1.0, Affine.add(rest))


def _sum_largest(node: Any, lower: Lower) -> Match | None:
    k = node.k.value if isinstance(node.k, cp.Expression) else node.k
    return _per_group(SumLargest, k=float(k))(node, lower)


def _singular(node: Any, lower: Lower) -> Match | None:
    arg = node.args[0]
    if arg.ndim != 2:
        return None
    count = min(arg.shape)
    inner = (
        TwoPiece.absolute(np.ones(count))
        if isinstance(node, cp.normNuc)
        else NormInf(np.ones(1), width=count)
    )
    return Match(OfSingularValues(np.ones(1), inner, arg.shape[0], width=arg.size), lower(arg))


def _eigen(node: Any, lower: Lower) -> Match | None:
    order, ones, matrix = node.args[0].shape[-1], np.ones(node.size), lower(node.args[0])
    inner: Atom = NegLog(np.ones(node.size * order))
    if not isinstance(node, cp.log_det):
        # These atoms also constrain their argument to be symmetric, which the cone form takes care of.
        for sample in (matrix.offset, matrix.probe(np.sin)):
            M = sample.reshape(node.args[0].shape, order="F")
            if np.abs(M - M.mT).max() > 1e-12 * np.abs(M).max():
                return None
        inner = SumLargest(ones, float(getattr(node, "k", 1)), width=order)
    atom = OfEigenvalues(ones, inner, order, width=order * (order + 1) // 2)
    return Match(atom, packed(node.args[0], lower), -1.0 if isinstance(node, cp.log_det) else 1.0)


RULES: dict[type, Callable[[Any, Lower], Match | None]] = {
    cp.abs: _each(TwoPiece.absolute),
    cp.norm1: _each(TwoPiece.absolute),
    cp.exp: _each(Exp),
    cp.logistic: _each(Logistic),
    cp.log: _each(NegLog, sign=-1.0),
    cp.log1p: _each(NegLog, sign=-1.0, shift=1.0),
    cp.entr: _each(NegEntropy, sign=-1.0),
    cp.huber: _huber,
    cp.maximum: _extremum,
    cp.minimum: _extremum,
    cp.kl_div: _relative_entropy,
    cp.rel_entr: _relative_entropy,
    cp.Power: _squares,
    cp.PowerApprox: _squares,
    cp.quad_over_lin: _squares,
    cp.QuadForm: _quad_form,
    cp.Pnorm: _pnorm,
    cp.PnormApprox: _pnorm,
    cp.norm_inf: _per_group(NormInf),
    cp.max: _per_group(SumLargest, k=1.0),
    cp.min: _per_group(SumLargest, sign=-1.0, k=1.0),
    cp.sum_largest: _sum_largest,
    cp.log_sum_exp: _per_group(LogSumExp),
    cp.normNuc: _singular,
    cp.sigma_max: _singular,
    cp.lambda_max: _eigen,
    cp.lambda_sum_largest: _eigen,
    cp.log_det: _eigen,
    UserFunction: lambda node, lower: Match(node.atom, lower(node.args[0])),
}
