"""Functions of one number, summed over the entries of a vector."""

from dataclasses import dataclass

import numpy as np
from scipy.special import entr, expit

from proxform.arrays import Array
from proxform.atoms.base import Atom
from proxform.atoms.conic.builder import Builder
from proxform.atoms.conic.linear import Linear
from proxform.atoms.faces import Face, curved, held
from proxform.atoms.functions.exponentials import entropy_prox, logistic_prox, omega
from proxform.kernels import Kernel, kernel

ON_A_PIECE = 1e-9  # a slope this near that of a linear piece, relatively, is that slope


class Square(Atom):
    """½x²"""

    name, rule = "square", "scaling"
    smooth, quadratic, curvature, degree = True, True, 1.0, 2

    def values(self, X: Array) -> Array:
        return X * X / 2

    def derivatives(self, X: Array) -> Array:
        return X

    def shrink(self, V: Array, t: Array) -> Array:
        return V.ravel() / (1 + t)

    def compiled_prox(self) -> tuple[Kernel, list[Array]]:
        return _square_prox, [self.weight]

    def face(self, V: Array, t: Array) -> Face:
        return curved(self.weight)

    def conic_form(self, model: Builder, X: Linear, size: Array) -> None:
        model.squares(X, self.weight[:, None])


@dataclass(eq=False)
class TwoPiece(Atom):
    """max(left·x, right·x) with left ≤ right: the absolute value, the hinge and the pinball loss."""

    left: Array
    right: Array
    name, rule = "two-piece linear", "soft threshold"
    linear = kinked = flat = True

    @classmethod
    def absolute(cls, weight: Array) -> "TwoPiece":
        return cls(weight, np.full(weight.size, -1.0), np.ones(weight.size))

    @property
    def title(self) -> str:
        return "1-norm" if (self.left == -self.right).all() else self.name

    def values(self, X: Array) -> Array:
        return np.maximum(self.left * X.ravel(), self.right * X.ravel())

    def shrink(self, V: Array, t: Array) -> Array:
        return _soft_threshold(V.ravel(), t, self.left, self.right)

    def slopes(self, magnitude: Array) -> Array:
        return self.weight * np.maximum(np.abs(self.left), np.abs(self.right))

    def compiled_prox(self) -> tuple[Kernel, list[Array]]:
        return _two_piece_prox, [self.weight * self.left, self.weight * self.right]

    def face(self, V: Array, t: Array) -> Face:
        return held((self.prox(V.ravel(), t) == 0) & (self.weight * (self.right - self.left) > 0))

    def conic_form(self, model: Builder, X: Linear, size: Array) -> Linear:
        return self.left[:, None] * X + (self.right - self.left)[:, None] * model.above(size, X, 0.0)

    def subdifferential(self, x: Array, force: Array, step: Array) -> tuple[Array, Array, Array]:
        low, high = np.where(x > 0, self.right, self.left), np.where(x < 0, self.left, self.right)
        return self.weight * low, self.weight * high, force

    def slack(self, x: Array, slope: Array) -> Array:
        share = (slope / self.weight - self.left) / (self.right - self.left)
        return np.where(share < ON_A_PIECE, -x, np.where(share > 1 - ON_A_PIECE, x, -np.inf))


@dataclass(eq=False)
class Huber(Atom):
    """½x² up to |x| = corner, and linear beyond."""

    corner: Array
    name, rule = "Huber", "scaling, then a shift"
    smooth, flat, curvature = True, True, 1.0

    def values(self, X: Array) -> Array:
        slope = self.derivatives(X)
        return slope * (X - slope / 2)

    def derivatives(self, X: Array) -> Array:
        return np.clip(X, -self.corner[:, None], self.corner[:, None])

    def shrink(self, V: Array, t: Array) -> Array:
        v = V.ravel()
        return np.copysign(np.maximum(np.abs(v) / (1 + t), np.abs(v) - t * self.corner), v)

    def slopes(self, magnitude: Array) -> Array:
        return self.weight * np.minimum(magnitude, self.corner)

    def compiled_prox(self) -> tuple[Kernel, list[Array]]:
        return _huber_prox, [self.weight, self.corner]

    def face(self, V: Array, t: Array) -> Face:
        return curved(self.weight * (np.abs(self.prox(V.ravel(), t)) < self.corner))

    def conic_form(self, model: Builder, X: Linear, size: Array) -> Linear:
        outlier = model.variables(size)
        model.squares(X - outlier, self.weight[:, None])
        return self.corner[:, None] * model.above(size, outlier, -outlier)

    def slack(self, x: Array, slope: Array) -> Array:
        outlier = np.abs(slope) >= (1 - ON_A_PIECE) * self.weight * self.corner
        return np.where(outlier, x * np.sign(slope) - self.corner, -np.inf)


class Logistic(Atom):
    """log(1 + eˣ)"""

    name, rule = "logistic", "Newton's method"
    smooth, curvature, effort = True, 0.25, 15.0

    def values(self, X: Array) -> Array:
        return np.logaddexp(0, X)

    def derivatives(self, X: Array) -> Array:
        return expit(X)

    def shrink(self, V: Array, t: Array) -> Array:
        return logistic_prox(V.ravel(), t)

    def reach(self) -> Array:
        return np.ones(self.size)

    def compiled_prox(self) -> tuple[Kernel, list[Array]]:
        return _logistic_prox, [self.weight]

    def face(self, V: Array, t: Array) -> Face:
        z = self.prox(V.ravel(), t)
        return curved(self.weight * expit(z) * expit(-z))

    def conic_form(self, model: Builder, X: Linear, size: Array) -> Linear:
        t, share = model.variables(1 + size), model.variables(np.ones(X.shape))
        model.log_above(X - t, 1.0, share)
        model.log_above(-t, 1.0, 1 - share)
        return t


class Exp(Atom):
    """eˣ"""

    name, rule = "exponential", "Wright's omega function"
    smooth, effort = True, 25.0

    def values(self, X: Array) -> Array:
        return np.exp(X)

    def derivatives(self, X: Array) -> Array:
        return np.exp(X)

    def shrink(self, V: Array, t: Array) -> Array:
        v = V.ravel()
        w = omega(v + np.log(t))
        return np.where(w < 1, v - w, np.log(np.maximum(w, 1) / t))

    def face(self, V: Array, t: Array) -> Face:
        return curved(self.weight * np.exp(self.prox(V.ravel(), t)))

    def conic_form(self, model: Builder, X: Linear, size: Array) -> Linear:
        model.log_above(X, 1.0, t := model.variables(np.ones(X.shape)))
        return t


class NegLog(Atom):
    """−log x"""

    name, rule = "negative logarithm", "root of a quadratic"
    finite, endless, degree = False, True, 0

    def values(self, X: Array) -> Array:
        return -np.log(np.maximum(X, 0))

    def shrink(self, V: Array, t: Array) -> Array:
        v = V.ravel()
        larger = (np.abs(v) + np.sqrt(v * v + 4 * t)) / 2  # the two roots multiply to −t
        return np.where(v > 0, larger, t / larger)

    def compiled_prox(self) -> tuple[Kernel, list[Array]]:
        return _logarithm_prox, [self.weight]

    def face(self, V: Array, t: Array) -> Face:
        return curved(self.weight / self.prox(V.ravel(), t) ** 2)

    def conic_form(self, model: Builder, X: Linear, size: Array) -> Linear:
        model.log_above(t := model.variables(np.ones(X.shape)), 1.0, X / size)
        return -t


class NegEntropy(Atom):
    """x log x"""

    name, rule = "negative entropy", "Wright's omega function"
    finite, effort = False, 15.0

    def values(self, X: Array) -> Array:
        return -entr(X)

    def shrink(self, V: Array, t: Array) -> Array:
        return entropy_prox(V.ravel(), t)

    def compiled_prox(self) -> tuple[Kernel, list[Array]]:
        return _entropy_prox, [self.weight]

    def conjugate_gradient(self, slope: Array) -> Array:
        x = slope / self.weight
        return np.exp(np.subtract(x, 1, x), x)

    def face(self, V: Array, t: Array) -> Face:
        return curved(self.weight / self.prox(V.ravel(), t))

    def conic_form(self, model: Builder, X: Linear, size: Array) -> Linear:
        return model.entropy(X, 1.0, size, size)


@kernel(lambda v, t, left, right: v - np.minimum(np.maximum(v, t * left), t * right))
def _soft_threshold(v: Array, t: Array, left: Array, right: Array) -> Array:
    x = np.empty(v.size)
    for i in range(v.size):
        x[i] = v[i] - min(max(v[i], t[i] * left[i]), t[i] * right[i])
    return x


@kernel()
def _square_prox(data: Array, v: Array, step: Array, width: int) -> Array:
    return v / (1 + data * step)


@kernel()
def _two_piece_prox(data: Array, v: Array, step: Array, width: int) -> Array:
    return _soft_threshold(v, step, data[: v.size], data[v.size :])


@kernel()
def _huber_prox(data: Array, v: Array, step: Array, width: int) -> Array:
    t, corner = data[: v.size] * step, data[v.size :]
    return np.copysign(np.maximum(np.abs(v) / (1 + t), np.abs(v) - t * corner), v)


@kernel()
def _logistic_prox(data: Array, v: Array, step: Array, width: int) -> Array:
    return logistic_prox(v, data * step)


@kernel()
def _entropy_prox(data: Array, v: Array, step: Array, width: int) -> Array:
    return entropy_prox(v, data * step)


@kernel()
def _logarithm_prox(data: Array, v: Array, step: Array, width: int) -> Array:
    larger = (np.abs(v) + np.sqrt(v * v + 4 * data * step)) / 2
    for j in range(v.size):
        larger[j] = larger[j] if v[j] > 0 else data[j] * step[j] / larger[j]
    return larger
