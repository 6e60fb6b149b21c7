"""Bounds by cones that several atoms share. Arguments have one row for each group."""

from math import ceil
from typing import Any

import numpy as np

from proxform.arrays import Array
from proxform.atoms.functions.grouped import row_norms
from proxform.backends.newton.cones import SecondOrder
from proxform.backends.newton.hypographs import Hypograph
from proxform.backends.newton.linear import Linear
from proxform.backends.newton.program import Sketch

WIDEST = 16  # entries of a second-order cone, whose rows all fill in


def between(sketch: Sketch, lower: Array, X: Linear, upper: Array) -> None:
    X, lower, upper = X.reshape(-1, 1), lower.reshape(-1, 1), upper.reshape(-1, 1)
    equal = lower == upper
    for require, bound, sign, chosen in (
        (sketch.zero, lower, 1.0, equal),
        (sketch.nonnegative, lower, 1.0, np.isfinite(lower) & ~equal),
        (sketch.nonnegative, upper, -1.0, np.isfinite(upper) & ~equal),
    ):
        if (rows := np.flatnonzero(chosen)).size:
            require(sign * (X[rows] - bound[rows]))


def above(sketch: Sketch, unit: Array, *floors: Any) -> Linear:
    """New variables that are at least each of the floors."""
    t = sketch.variables(unit)
    for floor in floors:
        sketch.nonnegative(t - floor)
    return t


def norm_below(sketch: Sketch, X: Linear, unit: Array, t: Linear) -> None:
    """‖X‖ ≤ t. A long vector's norm is the norm of the norms of its pieces."""
    count, width = X.shape
    if width == 0:
        sketch.nonnegative(t)
    elif width < WIDEST:
        sketch.within(SecondOrder(count, width + 1), [t, X])
    else:
        size = ceil(width / ceil(width / (WIDEST - 1)))
        places = np.arange(ceil(width / size) * size)
        padded = (X[:, places % width] * (places < width)).reshape(-1, size)
        units = row_norms(unit[:, places % width].reshape(-1, size))[:, None]
        norms = sketch.variables(units)
        sketch.within(SecondOrder(len(units), size + 1), [norms, padded])
        norm_below(sketch, norms.reshape(count, -1), units.reshape(count, -1), t)


def mean_above(sketch: Sketch, r: Any, p: Any, q: Any, alpha: Array | float) -> None:
    """r ≤ p^α·q^(1−α), entry by entry. α = 1 stands for r ≤ p·log(q/p)."""
    shape = np.broadcast_shapes(*map(np.shape, (r, p, q)))
    parts = [Linear.of(part, shape).reshape(-1, 1) for part in (r, p, q)]
    sketch.within(Hypograph((alpha + np.zeros(shape)).ravel()), parts)


def log_above(sketch: Sketch, r: Any, p: Any, q: Any) -> None:
    mean_above(sketch, r, p, q, 1.0)


def geometric_mean(sketch: Sketch, X: Linear, size: Array, w: Array) -> tuple[Linear, Array]:
    """A lower bound on ∏ Xⱼ^wⱼ by means of pairs, and its size. The weights of a row sum to 1."""
    unit, X = np.exp((w * np.log(size)).sum(axis=1, keepdims=True)), X / size
    if X.shape[1] == 1:
        sketch.nonnegative(X)
    while (width := X.shape[1]) > 1:
        means, even = sketch.variables(np.ones((len(w), (width + 1) // 2))), width - width % 2
        w, first = np.add.reduceat(w, np.arange(0, width, 2), axis=1), w[:, :even:2]
        alpha = np.minimum(first / w[:, : even // 2], 1 - 1e-15)
        mean_above(sketch, means[:, : even // 2], X[:, :even:2], X[:, 1::2], alpha)
        if width % 2:
            sketch.nonnegative(X[:, -1:] - means[:, -1:])
        X = means
    return unit * X, unit


def power_bound(sketch: Sketch, X: Linear, one: Any, p: float, negative: float) -> Linear:
    """A bound on X^p·one^(1−p), for X and `one` near 1: from below if 0 < p < 1, and else from above."""
    ones = np.ones(X.shape)
    t = sketch.variables(ones)
    if p < 0:
        mean_above(sketch, one, X, t, p / (p - 1))
    elif p < 1:
        mean_above(sketch, t, X, one, p)
    else:
        if negative == np.inf:
            sketch.nonnegative(X)
        mean_above(sketch, above(sketch, ones, X, -X) if negative == 1 else X, t, one, 1 / p)
    return t
