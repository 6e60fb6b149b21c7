"""Each atom in cones.

A lift takes the atom's argument X, and the likely size of each of its entries. That of a set constrains X.
That of a function returns affine terms for each group, whose sum is at least the function there.
"""

from collections.abc import Callable
from typing import Any

import numpy as np

from proxform.arrays import Array
from proxform.atoms.base import Atom
from proxform.atoms.blocks import Domain
from proxform.atoms.functions import elementwise, grouped, powers, spectral
from proxform.atoms.functions.variation import TotalVariation
from proxform.atoms.sets import cones, simple
from proxform.atoms.sets.monotone import Monotone
from proxform.backends.newton import bounds, matrix_lifts
from proxform.backends.newton.bounds import above, between, log_above, norm_below, power_bound
from proxform.backends.newton.linear import Linear
from proxform.backends.newton.program import Sketch


def has_lift(atom: Atom) -> bool:
    """A user's function or set has none, and nor has the entropy of a matrix."""
    inner = getattr(atom, "inner", None)
    if isinstance(atom, spectral.OfEigenvalues) and isinstance(inner, elementwise.NegEntropy):
        return False
    return type(atom) in LIFTS and (inner is None or has_lift(inner))


def lift(sketch: Sketch, atom: Atom, X: Linear, size: Array) -> None:
    if (bound := LIFTS[type(atom)](sketch, atom, X, size)) is not None:
        sketch.pay(atom.weight[:, None] * bound)


def _top(size: Array) -> Array:
    return size.max(axis=1, keepdims=True)


def _column(values: Array) -> Linear:
    return Linear.of(values[:, None], (values.size, 1))


def _two_piece(sketch: Sketch, left: Array, right: Array, X: Linear, size: Array) -> Linear:
    return left * X + (right - left) * above(sketch, size, X, 0.0)


def _huber(sketch: Sketch, atom: elementwise.Huber, X: Linear, size: Array) -> Linear:
    outlier = sketch.variables(size)
    sketch.squares(X - outlier, atom.weight[:, None])
    return atom.corner[:, None] * above(sketch, size, outlier, -outlier)


def _logistic(sketch: Sketch, atom: Atom, X: Linear, size: Array) -> Linear:
    t, share = sketch.variables(1 + size), sketch.variables(np.ones(X.shape))
    log_above(sketch, X - t, 1.0, share)
    log_above(sketch, -t, 1.0, 1 - share)
    return t


def _exp(sketch: Sketch, atom: Atom, X: Linear, size: Array) -> Linear:
    log_above(sketch, X, 1.0, t := sketch.variables(np.ones(X.shape)))
    return t


def _neg_log(sketch: Sketch, atom: Atom, X: Linear, size: Array) -> Linear:
    log_above(sketch, t := sketch.variables(np.ones(X.shape)), 1.0, X / size)
    return -t


def _entropy(sketch: Sketch, X: Linear, Y: Any, size: Array, ratio: Array) -> Linear:
    """x·log(x/y), where x is near `size` and x/y near `ratio`."""
    log_above(sketch, t := sketch.variables(size), X, ratio * Y)
    return np.log(ratio) * X - t


def _power(sketch: Sketch, atom: powers.Power, X: Linear, size: Array) -> Linear | None:
    if atom.p == 2:
        sketch.squares(X + above(sketch, size, 0.0), 2 * atom.weight[:, None])
        return None
    return (
        (-1 if 0 < atom.p < 1 else 1)
        * size**atom.p
        * power_bound(sketch, X / size, 1.0, atom.p, atom.negative)
    )


def _power_mean(sketch: Sketch, atom: powers.PowerMean, X: Linear, size: Array) -> Linear:
    if atom.p == 0:
        return -bounds.geometric_mean(sketch, X, size, atom.w)[0]
    unit = np.abs(atom.values(size))[:, None]
    t, shares = sketch.variables(unit), atom.w * (size / unit) ** atom.p
    excess = t / unit - (shares * power_bound(sketch, X / size, t / unit, atom.p, 1.0)).sum()
    sketch.nonnegative(-excess if 0 < atom.p < 1 else excess)
    return t if atom.p > 1 else -t


def _power_ball(sketch: Sketch, atom: powers.PowerBall, X: Linear, size: Array) -> None:
    unit = atom.reach().reshape(X.shape)
    sketch.nonnegative(atom.width - power_bound(sketch, X / unit, 1.0, atom.p, atom.negative).sum())


def _norm2(sketch: Sketch, atom: Atom, X: Linear, size: Array) -> Linear:
    norm_below(sketch, X, size, t := sketch.variables(grouped.row_norms(size)[:, None]))
    return t


def _largest(sketch: Sketch, k: float, X: Linear, size: Array) -> Linear:
    if k <= 1:
        return k * above(sketch, _top(size), X)
    if k >= X.shape[1]:
        return X
    level = sketch.variables(_top(size))
    return k * level + above(sketch, size, X - level, 0.0).sum()


def _sorted_sum(sketch: Sketch, atom: grouped.SortedSum, X: Linear, size: Array) -> Linear:
    """Each rise of the weights pays for the sum of the entries from there up."""
    total, rises = (atom.w[:, :1] * X).sum(), np.diff(atom.w, axis=1)
    for j in np.flatnonzero(rises.any(axis=0)).tolist():
        sketch.pay((atom.weight * rises[:, j])[:, None] * _largest(sketch, atom.width - 1 - j, X, size))
    return total


def _log_sum_exp(sketch: Sketch, atom: Atom, X: Linear, size: Array) -> Linear:
    t, shares = sketch.variables(1 + _top(size)), sketch.variables(np.ones(X.shape))
    log_above(sketch, X - t, 1.0, shares)
    sketch.nonnegative(1 - shares.sum())
    return t


def _slab(sketch: Sketch, atom: simple.Slab, X: Linear, size: Array) -> None:
    between(sketch, atom.lower, X, atom.upper)
    between(sketch, atom.least, (atom.a * X).sum(), atom.most)


def _monotone(sketch: Sketch, atom: Monotone, X: Linear, size: Array) -> None:
    between(sketch, atom.lower, X, atom.upper)
    links = np.flatnonzero(atom.linked)
    sketch.nonnegative(X[:, links + 1] - X[:, links])


def _affine_set(sketch: Sketch, atom: simple.AffineSet, X: Linear, size: Array) -> None:
    sketch.zero((atom.A * X).sum() - atom.b[:, None])


def _rotated(sketch: Sketch, atom: Atom, X: Linear, size: Array) -> None:
    boost = np.sqrt(size[:, 1:2] / size[:, :1])
    u, v, length = boost * X[:, :1], X[:, 1:2] / boost, X[:, 2:]
    if length.shape[1] >= bounds.WIDEST - 1:
        length = _norm2(sketch, atom, length, size[:, 2:])
    cone = bounds.SecondOrder(len(size), 2 + length.shape[1])
    sketch.within(cone, [u + v, u - v, 2**0.5 * length])


def _power_cone(sketch: Sketch, atom: cones.PowerCone, X: Linear, size: Array) -> None:
    mean, _ = bounds.geometric_mean(sketch, X[:, :-1], size[:, :-1], atom.alpha)
    sketch.nonnegative(mean - X[:, -1:] * np.array([1.0, -1.0]))


def _domain(sketch: Sketch, atom: Domain, X: Linear, size: Array) -> None:
    if isinstance(atom.inner, spectral.OfEigenvalues):
        matrix_lifts.semidefinite(sketch, atom.inner, X, size)
    elif not atom.inner.finite:
        sketch.nonnegative(X)


LIFTS: dict[type, Callable[[Sketch, Any, Linear, Array], Linear | None]] = {
    elementwise.Square: lambda sketch, atom, X, size: sketch.squares(X, atom.weight[:, None]),
    elementwise.TwoPiece: lambda sketch, atom, X, size: _two_piece(
        sketch, atom.left[:, None], atom.right[:, None], X, size
    ),
    TotalVariation: lambda sketch, atom, X, size: _two_piece(
        sketch, atom.left, atom.right, X[:, 1:] - X[:, :-1], size[:, 1:]
    ),
    elementwise.Huber: _huber,
    elementwise.Logistic: _logistic,
    elementwise.Exp: _exp,
    elementwise.NegLog: _neg_log,
    elementwise.NegEntropy: lambda sketch, atom, X, size: _entropy(sketch, X, 1.0, size, size),
    grouped.RelativeEntropy: lambda sketch, atom, X, size: _entropy(
        sketch, X[:, :1], X[:, 1:], size[:, :1], size[:, :1] / size[:, 1:]
    ),
    powers.Power: _power,
    powers.PowerMean: _power_mean,
    powers.PowerBall: _power_ball,
    grouped.Norm2: _norm2,
    grouped.NormInf: lambda sketch, atom, X, size: above(sketch, _top(size), X, -X),
    grouped.SumLargest: lambda sketch, atom, X, size: _largest(sketch, atom.k, X, size),
    grouped.SortedSum: _sorted_sum,
    grouped.LogSumExp: _log_sum_exp,
    simple.Box: lambda sketch, atom, X, size: between(sketch, atom.lower, X, atom.upper),
    simple.Slab: _slab,
    Monotone: _monotone,
    simple.AffineSet: _affine_set,
    simple.Ball2: lambda sketch, atom, X, size: norm_below(sketch, X, size, _column(atom.radius)),
    simple.Ball1: lambda sketch, atom, X, size: sketch.nonnegative(
        atom.radius[:, None] - above(sketch, size, X, -X).sum()
    ),
    cones.SecondOrderCone: lambda sketch, atom, X, size: norm_below(sketch, X[:, 1:], size[:, 1:], X[:, :1]),
    cones.RotatedCone: _rotated,
    cones.ExponentialCone: lambda sketch, atom, X, size: log_above(sketch, X[:, :1], X[:, 1:2], X[:, 2:]),
    cones.PowerCone: _power_cone,
    spectral.PSDCone: matrix_lifts.semidefinite,
    spectral.OfEigenvalues: matrix_lifts.of_eigenvalues,
    spectral.OfSingularValues: matrix_lifts.of_singular_values,
    Domain: _domain,
}
