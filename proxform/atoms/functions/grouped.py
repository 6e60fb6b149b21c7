"""Functions of a whole group of entries: norms, maxima and their relatives."""

from dataclasses import dataclass

import numpy as np
from scipy.special import rel_entr

from proxform.arrays import Array, largest, row_maxima, row_norms
from proxform.atoms.base import Atom
from proxform.atoms.conic.builder import Builder
from proxform.atoms.conic.linear import Linear
from proxform.atoms.faces import Face, curved, held, pairs
from proxform.atoms.functions.exponentials import log_sum_exp_prox
from proxform.atoms.threshold import water_level
from proxform.kernels import Kernel, kernel

MODERATE = 100.0  # the exponential of a smaller number neither overflows nor underflows


class Norm2(Atom):
    """‖x‖₂"""

    name, rule = "2-norm", "group soft threshold"
    kinked = True

    def values(self, X: Array) -> Array:
        return row_norms(X)

    def shrink(self, V: Array, t: Array) -> Array:
        return _group_threshold(V, t)

    def compiled_prox(self) -> tuple[Kernel, list[Array]]:
        return _norm_prox, [self.weight]

    def face(self, V: Array, t: Array) -> Face:
        Z = self.prox_of_rows(V, t)
        return curved((self.weight / row_norms(Z))[:, None] * np.ones(self.width), along=Z)

    def conic_form(self, model: Builder, X: Linear, size: Array) -> Linear:
        return model.norm(X, size)

    def subdifferential(self, x: Array, force: Array, step: Array) -> tuple[Array, Array, Array]:
        """A group at zero stays there while the length of its force is below its weight."""
        radius = np.repeat(self.weight * (row_norms(x.reshape(-1, self.width)) == 0), self.width)
        return -radius, radius, np.repeat(row_norms(force.reshape(-1, self.width)), self.width)


class NormInf(Atom):
    """max |xⱼ|"""

    name, rule = "∞-norm", "clipping at a searched level"
    effort = 20.0

    def values(self, X: Array) -> Array:
        return np.abs(X).max(axis=1)

    def shrink(self, V: Array, t: Array) -> Array:
        level = np.maximum(water_level(np.abs(V), t), 0)
        return np.clip(V, -level, level)

    def face(self, V: Array, t: Array) -> Face:
        Z = self.prox_of_rows(V, t)
        return held(np.abs(Z) == row_maxima(np.abs(Z)), along=np.sign(Z))

    def conic_form(self, model: Builder, X: Linear, size: Array) -> Linear:
        return model.above(row_maxima(size), X, -X)


@dataclass(eq=False)
class SumLargest(Atom):
    """The sum of the k largest entries; k may be fractional, and k = 1 is the maximum."""

    k: float
    name, rule = "sum of the largest", "clipping at a searched level"
    effort = 20.0

    def values(self, X: Array) -> Array:
        return -np.sort(-X, axis=1) @ np.clip(self.k - np.arange(self.width), 0, 1)

    def shrink(self, V: Array, t: Array) -> Array:
        level = water_level(V, min(self.k, self.width) * t, t[:, None])
        return np.maximum(np.minimum(V, level), V - t[:, None])

    def face(self, V: Array, t: Array) -> Face:
        steps = (t * self.weight)[:, None]
        level = water_level(V, min(self.k, self.width) * steps[:, 0], steps)
        return held((level < V) & (V - steps < level), along=np.ones(V.shape))

    def conic_form(self, model: Builder, X: Linear, size: Array) -> Linear:
        return _largest(model, self.k, X, size)


@dataclass(eq=False)
class SortedSum(Atom):
    """Σⱼ wⱼ·(the j-th smallest entry), for increasing w."""

    w: Array
    name, rule = "sorted weighted sum", "sorting, then pooling adjacent violators"
    effort = 100.0

    def values(self, X: Array) -> Array:
        return np.einsum("ij,ij->i", np.sort(X, axis=1), self.w)

    def shrink(self, V: Array, t: Array) -> Array:
        from scipy.optimize import isotonic_regression

        X = np.empty(V.shape)
        for x, v, order, slopes in zip(X, V, np.argsort(V, axis=1), t[:, None] * self.w):
            x[order] = isotonic_regression(v[order] - slopes).x
        return X

    def slopes(self, magnitude: Array) -> Array:
        return np.repeat(self.weight * np.abs(self.w).max(axis=1), self.width)

    def face(self, V: Array, t: Array) -> Face:
        """Neighbours in a pool stay equal. Without a rise of the weights, equal entries are no pool."""
        order = np.argsort(V, axis=1) + self.width * np.arange(len(V))[:, None]
        Z = self.prox_of_rows(V, t).take(order)
        pushes = (V.take(order) - Z - (t * self.weight)[:, None] * self.w).cumsum(axis=1)[:, :-1]
        pooled = (np.diff(Z, axis=1) == 0) & (pushes > 1e-12 * row_maxima(np.abs(V)))
        return pairs(V.size, order[:, 1:], order[:, :-1], -1.0, np.where(pooled, np.inf, 0.0))

    def conic_form(self, model: Builder, X: Linear, size: Array) -> Linear:
        """Each rise of the weights pays for the sum of the entries from there up."""
        rises = np.diff(self.w, axis=1)
        for j in np.flatnonzero(rises.any(axis=0)).tolist():
            model.pay((self.weight * rises[:, j])[:, None] * _largest(model, self.width - 1 - j, X, size))
        return (self.w[:, :1] * X).sum()


def _exponentials(X: Array) -> tuple[Array, Array, Array | float]:
    """exp(X − shift), its row sums, and the shift. The maxima of short rows are slow to find."""
    shift = 0.0 if largest(X) < MODERATE else X.max(axis=1)
    terms = np.exp(X if isinstance(shift, float) else X - shift[:, None])
    return terms, np.einsum("ij->i", terms), shift


class LogSumExp(Atom):
    """log Σ exp(xⱼ)"""

    name, rule = "log-sum-exp", "Halley's method on the normaliser"
    smooth, curvature, effort = True, 0.5, 50.0

    def values(self, X: Array) -> Array:
        _, sums, shift = _exponentials(X)
        return np.log(sums) + shift

    def derivatives(self, X: Array) -> Array:
        terms, sums, _ = _exponentials(X)
        return terms / sums[:, None]

    def shrink(self, V: Array, t: Array) -> Array:
        return log_sum_exp_prox(np.ascontiguousarray(V), t)

    def face(self, V: Array, t: Array) -> Face:
        return curved(
            self.weight[:, None] * self.derivatives(self.prox_of_rows(V, t)), along=np.ones(V.shape)
        )

    def conic_form(self, model: Builder, X: Linear, size: Array) -> Linear:
        t, shares = model.variables(1 + row_maxima(size)), model.variables(np.ones(X.shape))
        model.log_above(X - t, 1.0, shares)
        model.nonnegative(1 - shares.sum())
        return t


class RelativeEntropy(Atom):
    """x log(x/y) of pairs (x, y)."""

    name, rule = "relative entropy", "Newton's method on log(x/y)"
    finite, effort = False, 200.0

    def values(self, X: Array) -> Array:
        return rel_entr(X[:, 0], X[:, 1])

    def shrink(self, V: Array, t: Array) -> Array:
        return _relative_entropy_prox(V, t)

    def face(self, V: Array, t: Array) -> Face:
        """Its curvature is (dx − x·dy/y)²/x."""
        Z = self.prox_of_rows(V, t)
        return curved(np.column_stack((self.weight / Z[:, 0], np.full(len(Z), np.inf))), along=Z)

    def conic_form(self, model: Builder, X: Linear, size: Array) -> Linear:
        return model.entropy(X[:, :1], X[:, 1:], size[:, :1], size[:, :1] / size[:, 1:])


def _largest(model: Builder, k: float, X: Linear, size: Array) -> Linear:
    """A bound on the sum of the k largest entries of each row."""
    if k <= 1:
        return k * model.above(row_maxima(size), X)
    if k >= X.shape[1]:
        return X
    level = model.variables(row_maxima(size))
    return k * level + model.above(size, X - level, 0.0).sum()


@kernel(lambda V, t: V * np.maximum(1 - t / np.maximum(row_norms(V), 1e-300), 0)[:, None])
def _group_threshold(V: Array, t: Array) -> Array:
    X = np.empty(V.shape)
    if V.shape[1] == 2:  # image gradients and complex numbers: a loop of fixed width vectorises
        v, x = V.ravel(), X.ravel()
        for i in range(t.size):
            factor = max(1 - t[i] / max(np.sqrt(v[2 * i] ** 2 + v[2 * i + 1] ** 2), 1e-300), 0.0)
            x[2 * i], x[2 * i + 1] = factor * v[2 * i], factor * v[2 * i + 1]
        return X
    for i in range(len(V)):
        square = 0.0
        for j in range(V.shape[1]):
            square += V[i, j] * V[i, j]
        factor = 1 - t[i] / np.sqrt(square) if square > t[i] * t[i] else 0.0
        for j in range(V.shape[1]):
            X[i, j] = factor * V[i, j]
    return X


@kernel(effort=8000)
def _relative_entropy_prox(V: Array, t: Array) -> Array:
    """With r = log(x/y) and all in units of t: x = a − 1 − r, y = b + eʳ, and x = y·eʳ fixes r."""
    X = np.zeros(V.shape)
    for i in range(len(V)):
        a, b = V[i, 0] / t[i], V[i, 1] / t[i]
        if b < 0 and a - 1 <= np.log(-b):
            continue
        # From here down to the root, y·eʳ − x is convex and increasing.
        r = min(a - 1, np.log(1 + abs(b) + np.sqrt(abs(a))))
        for _ in range(1000):
            e = np.exp(r)
            change = (e * (b + e) + r + 1 - a) / (e * (b + 2 * e) + 1)
            r -= change
            if not change > 1e-15 * (1 + abs(r)):
                break
        e = np.exp(r)
        y = b + e if b >= 0 else max(a - 1 - r, 0.0) / e
        X[i, 0], X[i, 1] = t[i] * y * e, t[i] * y
    return X


@kernel()
def _norm_prox(data: Array, v: Array, step: Array, width: int) -> Array:
    return _group_threshold(v.reshape((data.size, width)), data * step[::width]).ravel()
