"""Boxes, balls, simplices and affine sets."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from proxform.arrays import Array
from proxform.atoms.base import Set
from proxform.atoms.functions.grouped import row_norms
from proxform.atoms.threshold import balance
from proxform.kernels import kernel


@dataclass(eq=False)
class Box(Set):
    """lower ≤ x ≤ upper. Equal bounds fix an entry, and infinite ones free it."""

    lower: Array
    upper: Array
    name, rule = "equation or inequality", "clipping"
    effort = 0.5

    @property
    def title(self) -> str:
        equal = self.lower == self.upper
        return "equation" if equal.all() else "equation, inequality" if equal.any() else "inequality"

    @classmethod
    def between(cls, lower: Array | float, upper: Array | float, size: int) -> "Box":
        return cls(np.ones(size), np.full(size, lower, float), np.full(size, upper, float))

    def project(self, V: Array) -> Array:
        return _clip(V.ravel(), self.lower, self.upper)

    def reach(self) -> Array:
        return np.maximum(_magnitude(self.lower), _magnitude(self.upper))


@dataclass(eq=False)
class Slab(Set):
    """least ≤ aᵀx ≤ most inside a box: a halfspace, a hyperplane, a simplex, a capped simplex."""

    a: Array
    least: Array
    most: Array
    lower: Array
    upper: Array
    name, rule = "simplex or halfspace", "clipping after a searched shift"
    any_steps, effort = True, 15.0

    def multipliers(self, V: Array, step: Array) -> Array:
        """The multiplier of each row's constraint on aᵀx, in the projection of V."""
        total = self.least
        if self.least is not self.most:
            reached = np.einsum("ij,ij->i", self.a, np.clip(V, self.lower, self.upper))
            total = np.clip(reached, self.least, self.most)
            return balance(V, self.a, step, self.lower, self.upper, total) * (total != reached)
        return balance(V, self.a, step, self.lower, self.upper, total)

    def prox(self, v: Array, step: Array) -> Array:
        V, step = v.reshape(self.a.shape), step.reshape(self.a.shape)
        return _shifted(V, self.multipliers(V, step), step, self.a, self.lower, self.upper).ravel()

    def project(self, V: Array) -> Array:
        return self.prox(V.ravel(), np.ones(V.size))

    def reach(self) -> Array:
        total = np.maximum(_magnitude(self.least), _magnitude(self.most))
        return (total[:, None] / np.abs(self.a) / self.width).ravel()


@dataclass(eq=False)
class Ball2(Set):
    """‖x‖₂ ≤ radius"""

    radius: Array
    name, rule = "2-norm ball", "scaling"

    def project(self, V: Array) -> Array:
        return V * (self.radius / np.maximum(row_norms(V), self.radius))[:, None]

    def reach(self) -> Array:
        return np.repeat(self.radius / self.width**0.5, self.width)


@dataclass(eq=False)
class Ball1(Set):
    """‖x‖₁ ≤ radius"""

    radius: Array
    name, rule = "1-norm ball", "soft threshold at a searched level"
    any_steps, effort = True, 20.0

    def prox(self, v: Array, step: Array) -> Array:
        V, step = v.reshape(-1, self.width), np.ascontiguousarray(step).reshape(-1, self.width)
        sizes, (ones, lower, upper) = np.abs(V), self._orthant
        level = np.maximum(balance(sizes, ones, step, lower, upper, self.radius), 0)
        return np.copysign(_shifted(sizes, level, step, ones, lower, upper), V).ravel() + 0.0

    @cached_property
    def _orthant(self) -> list[Array]:
        return [np.full((self.weight.size, self.width), value) for value in (1.0, 0.0, np.inf)]

    def project(self, V: Array) -> Array:
        return self.prox(V.ravel(), np.ones(V.size))

    def reach(self) -> Array:
        return np.repeat(self.radius / self.width, self.width)


@dataclass(eq=False)
class AffineSet(Set):
    """Ax = b, for one group. The equations may repeat each other, but must not contradict."""

    A: Array
    b: Array
    name, rule = "affine set", "a cached orthogonal basis"

    def kind(self) -> int:
        return id(self)

    @cached_property
    def factors(self) -> tuple[Array, Array]:
        """U and V with orthonormal rows in V and A⁺ = (UV)ᵀ."""
        size = row_norms(self.A)
        size[size == 0] = 1
        U, sigma, V = np.linalg.svd(self.A / size[:, None], full_matrices=False)
        rank = sigma > 1e-12 * sigma.max(initial=0)
        return U[:, rank] / sigma[rank] / size[:, None], V[rank]

    @cached_property
    def _target(self) -> Array:
        return self.b @ self.factors[0]

    def project(self, V: Array) -> Array:
        basis = self.factors[1]
        return V - (V @ basis.T - self._target) @ basis

    def multipliers(self, normal: Array) -> Array:
        """A y with Aᵀy = normal."""
        return self.factors[0] @ (self.factors[1] @ normal)

    @property
    def cost(self) -> float:
        return 0.4 * self.A.size


def _magnitude(bound: Array) -> Array:
    return np.where(np.isfinite(bound), np.abs(bound), 0.0)


@kernel
def _shifted(V: Array, shift: Array, step: Array, a: Array, lower: Array, upper: Array) -> Array:
    X = np.empty(V.shape)
    for i in range(len(V)):
        for j in range(V.shape[1]):
            X[i, j] = min(max(V[i, j] - shift[i] * step[i, j] * a[i, j], lower[i, j]), upper[i, j])
    return X


@kernel
def _clip(v: Array, lower: Array, upper: Array) -> Array:
    x = np.empty(v.size)
    for i in range(v.size):
        x[i] = min(max(v[i], lower[i]), upper[i])
    return x
