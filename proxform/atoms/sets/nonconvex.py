"""Sets that are not convex, each with an exact projection."""

from dataclasses import dataclass, replace

import numpy as np

from proxform.arrays import Array, row_norms
from proxform.atoms.base import Atom, Set
from proxform.atoms.sets.simple import Box


class Union(Set):
    """A union of boxes. Once the box is chosen, what is left is convex."""

    convex, any_steps = False, True

    def box_at(self, x: Array) -> Box:
        """A box of the union that holds the point x of the set."""
        raise NotImplementedError

    def project(self, V: Array) -> Array:
        return self.prox(V.ravel(), np.ones(V.size))


@dataclass(eq=False)
class SparseSet(Union):
    """At most k nonzeros in each group, inside a box that holds zero."""

    k: int
    lower: Array
    upper: Array
    name, rule = "sparse set", "keep the largest entries"
    effort = 10.0

    def prox(self, v: Array, step: Array) -> Array:
        V = v.reshape(self.lower.shape)
        X = np.clip(V, self.lower, self.upper)
        if self.k < self.width:
            gain = X * (2 * V - X) / step.reshape(V.shape)
            dropped = np.argpartition(gain, self.width - self.k - 1, axis=1)[:, : self.width - self.k]
            np.put_along_axis(X, dropped, 0.0, axis=1)
        return X.ravel()

    def within(self, lower: Array, upper: Array) -> Atom | None:
        if (lower > 0).any() or (upper < 0).any():
            return None
        return replace(self, lower=lower.reshape(self.lower.shape), upper=upper.reshape(self.lower.shape))

    def box_at(self, x: Array) -> Box:
        free = np.zeros(self.lower.shape, bool)
        np.put_along_axis(
            free, np.argsort(x.reshape(free.shape) == 0, axis=1, kind="stable")[:, : self.k], True, 1
        )
        return Box(
            np.ones(x.size), np.where(free, self.lower, 0).ravel(), np.where(free, self.upper, 0).ravel()
        )


class Complementary(Union):
    """Pairs (u, v) with u ≥ 0, v ≥ 0 and uv = 0."""

    name, rule = "complementary pairs", "keep the larger positive entry"

    def prox(self, v: Array, step: Array) -> Array:
        X = np.maximum(v, 0).reshape(-1, 2)
        X[np.arange(len(X)), np.argmin(X * X / step.reshape(-1, 2), axis=1)] = 0
        return X.ravel()

    def within(self, lower: Array, upper: Array) -> Atom | None:
        return self if (lower <= 0).all() and np.isinf(upper).all() else None

    def box_at(self, x: Array) -> Box:
        second = x[1::2] > x[::2]
        return Box(
            np.ones(x.size), np.zeros(x.size), np.where(np.column_stack([~second, second]).ravel(), np.inf, 0)
        )


@dataclass(eq=False)
class Integers(Union):
    """Whole numbers between whole bounds."""

    lower: Array
    upper: Array
    name, rule = "integers", "rounding"

    def prox(self, v: Array, step: Array) -> Array:
        return np.clip(np.round(v), self.lower, self.upper) + 0.0

    def within(self, lower: Array, upper: Array) -> Atom | None:
        lower, upper = np.maximum(self.lower, np.ceil(lower)), np.minimum(self.upper, np.floor(upper))
        return replace(self, lower=lower, upper=upper) if (lower <= upper).all() else None

    def box_at(self, x: Array) -> Box:
        return Box(np.ones(x.size), np.round(x) + 0.0, np.round(x) + 0.0)

    def reach(self) -> Array:
        return np.ones(self.size)


@dataclass(eq=False)
class Sphere(Set):
    """‖x‖ = radius, and x ≥ 0 if `nonnegative`."""

    radius: Array
    nonnegative: bool = False
    name, rule = "sphere", "normalisation"
    convex, bounded = False, True

    def project(self, V: Array) -> Array:
        X = np.maximum(V, 0) if self.nonnegative else V.copy()
        lost = np.flatnonzero(row_norms(X) == 0)
        X[lost, V[lost].argmax(axis=1)] = 1
        return X * (self.radius / row_norms(X))[:, None]

    def within(self, lower: Array, upper: Array) -> Atom | None:
        fits = (lower == 0).all() and (upper >= self.radius.max()).all()
        return replace(self, nonnegative=True) if fits else None

    def reach(self) -> Array:
        return np.repeat(self.radius / self.width**0.5, self.width)
