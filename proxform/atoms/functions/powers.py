"""Powers of single entries, and the means and norms that are made of them.

All their proxes come down to one equation in one positive number, which `_root` solves.
"""

from dataclasses import dataclass

import numpy as np

from proxform.arrays import Array
from proxform.atoms.base import Atom, Set
from proxform.atoms.conic.builder import Builder
from proxform.atoms.conic.linear import Linear
from proxform.atoms.faces import Face, curved, tangent
from proxform.kernels import Kernel, helper, kernel


@dataclass(eq=False)
class Power(Atom):
    """xᵖ for x ≥ 0, or −xᵖ where that is the convex one. For x < 0 it is `negative`·|x|ᵖ: 0, 1 or ∞."""

    p: float
    negative: float = np.inf
    name, rule = "power", "Newton's method on the logarithm"

    def __post_init__(self) -> None:
        finite = self.negative < np.inf
        self.__dict__.update(
            finite=finite, endless=0 < self.p < 1, degree=self.p, effort=4.0 if self.p == 2 else 150.0
        )
        self.__dict__.update(flat=self.negative == 0)
        if finite and self.p == 2:  # the slope of any other power has no Lipschitz constant
            self.__dict__.update(smooth=True, curvature=2.0)

    def _magnitudes(self, X: Array) -> Array:
        return np.abs(X) if self.negative == 1 else np.maximum(X, 0)

    def values(self, X: Array) -> Array:
        return (-1 if 0 < self.p < 1 else 1) * self._magnitudes(X) ** self.p

    def derivatives(self, X: Array) -> Array:
        return np.copysign(2 * self._magnitudes(X), X)

    def shrink(self, V: Array, t: Array) -> Array:
        v = V.ravel()
        u = np.abs(v) if self.negative == 1 else v
        x = np.maximum(u, 0) / (1 + 2 * t) if self.p == 2 else _roots(u, abs(self.p) * t, self.p - 1)
        return x if self.negative == np.inf else np.where(v >= 0, x, -x if self.negative else v)

    def slopes(self, magnitude: Array) -> Array:
        return self.weight * abs(self.p) * np.exp(np.clip((self.p - 1) * np.log(magnitude), -300, 300))

    def compiled_prox(self) -> tuple[Kernel, list[Array]]:
        return _power_prox, [self.weight, np.array([self.p, self.negative])]

    def face(self, V: Array, t: Array) -> Face:
        z = self.prox(V.ravel(), t)
        H = self.weight * abs(self.p * (self.p - 1)) * self._magnitudes(z) ** (self.p - 2)
        return curved(_at_the_edge(H, V.ravel(), self.negative) if self.p > 1 else H)

    def conic_form(self, model: Builder, X: Linear, size: Array) -> Linear | None:
        if self.p == 2:
            model.squares(X + model.above(size, 0.0), 2 * self.weight[:, None])
            return None
        bound = size**self.p * _power_bound(model, X / size, 1.0, self.p, self.negative)
        return -bound if 0 < self.p < 1 else bound

    def slack(self, x: Array, slope: Array) -> Array:
        return np.where(slope == 0, -x, -np.inf)


@dataclass(eq=False)
class PowerMean(Atom):
    """The p-norm (Σ wⱼ|xⱼ|ᵖ)^(1/p) for p > 1, and its negative on x ≥ 0 for p < 1. p = 0 is −∏ xⱼ^wⱼ."""

    p: float
    w: Array
    name, rule = "p-norm or mean", "Newton's method on its value"
    any_steps, effort = True, 800.0

    def __post_init__(self) -> None:
        self.__dict__.update(finite=self.p > 1)

    @property
    def title(self) -> str:
        return f"{self.p:g}-norm" if self.p else "geometric mean"

    def values(self, X: Array) -> Array:
        return _means(np.abs(X), self.w, self.p) if self.p > 1 else -_means(np.maximum(X, 0), self.w, self.p)

    def prox(self, v: Array, step: Array) -> Array:
        V = v.reshape(self.w.shape)
        return self._prox(V, step.reshape(V.shape) * self.weight[:, None]).ravel()

    def shrink(self, V: Array, t: Array) -> Array:
        return self._prox(V, np.repeat(t, self.width).reshape(V.shape))

    def _prox(self, V: Array, T: Array) -> Array:
        X = _unit_mean(np.abs(V) if self.p > 1 else V, T, self.w, self.p, np.zeros(len(V)))
        return np.copysign(X, V) if self.p > 1 else X

    def slopes(self, magnitude: Array) -> Array:
        return self.weights() * self.w.ravel() * self.width ** min(1 / self.p - 1 if self.p else 0, 20)

    def face(self, V: Array, t: Array) -> Face:
        Z = self.prox_of_rows(V, t)
        N = np.abs(self.values(Z))[:, None]
        H = self.weight[:, None] * abs(self.p - 1) * self.w * (np.abs(Z) / N) ** (self.p - 2) / N
        return curved(np.where(N > 0, H, np.where((Z == 0) & (V != Z), np.inf, 0.0)), along=Z)

    def conic_form(self, model: Builder, X: Linear, size: Array) -> Linear:
        if self.p == 0:
            return -model.geometric_mean(X, size, self.w)
        unit = np.abs(self.values(size))[:, None]
        t, shares = model.variables(unit), self.w * (size / unit) ** self.p
        excess = t / unit - (shares * _power_bound(model, X / size, t / unit, self.p, 1.0)).sum()
        model.nonnegative(-excess if 0 < self.p < 1 else excess)
        return t if self.p > 1 else -t


@dataclass(eq=False)
class PowerBall(Set):
    """Σ φ(xⱼ) ≤ radiusᵖ, where φ is the `Power` with this p > 1 and `negative`."""

    radius: Array
    p: float
    negative: float = 1.0
    name, rule = "p-norm ball", "Newton's method on the multiplier"
    any_steps, effort = True, 800.0

    def prox(self, v: Array, step: Array) -> Array:
        V = v.reshape(-1, self.width)
        U = np.abs(V) if self.negative == 1 else np.maximum(V, 0)
        X = _unit_mean(U, step.reshape(V.shape), np.ones(V.shape), self.p, self.radius)
        return (X if self.negative == np.inf else np.where(V >= 0, X, -X if self.negative else V)).ravel()

    def project(self, V: Array) -> Array:
        return self.prox(V.ravel(), np.ones(V.size))

    def reach(self) -> Array:
        return np.repeat(self.radius / self.width ** (1 / self.p), self.width)

    def face(self, V: Array, t: Array) -> Face:
        Z = self.prox_of_rows(V, t)
        Y = (V - Z) / t[:, None] * (Z != 0)
        H = np.where(
            Z != 0, (self.p - 1) * Y / Z, np.where(Y.any(axis=1, keepdims=True) & (self.p < 2), np.inf, 0)
        )
        return curved(_at_the_edge(H, V, self.negative)) + tangent(Y)

    def conic_form(self, model: Builder, X: Linear, size: Array) -> None:
        unit = self.reach().reshape(X.shape)
        model.nonnegative(self.width - _power_bound(model, X / unit, 1.0, self.p, self.negative).sum())


def _at_the_edge(H: Array, V: Array, negative: float) -> Array:
    """Below zero a one-sided power is flat, or else its domain holds the entry."""
    return H if negative == 1 else np.where(V > 0, H, negative)


def _power_bound(model: Builder, X: Linear, one: Linear | float, p: float, negative: float) -> Linear:
    """A bound on X^p·one^(1−p), for X and `one` near 1: from below if 0 < p < 1, and else from above."""
    ones = np.ones(X.shape)
    t = model.variables(ones)
    if p < 0:
        model.mean_above(one, X, t, p / (p - 1))
    elif p < 1:
        model.mean_above(t, X, one, p)
    else:
        if negative == np.inf:
            model.nonnegative(X)
        model.mean_above(model.above(ones, X, -X) if negative == 1 else X, t, one, 1 / p)
    return t


@helper
def _root(a: float, c: float, q: float, v: float) -> float:
    """The u ≥ 0 with a·u + sign(q)·c·u^q = v, or else 0.

    With the terms sorted into two positive sides, the logarithm of their ratio is convex or concave in log u.
    The start is on the side from which Newton's method cannot overshoot.
    """
    if q > 0:
        if v <= 0:
            return 0.0
        if q == 0.5:
            return (2 * v / (c + np.sqrt(c * c + 4 * a * v))) ** 2
        u = min(v / a, (v / c) ** (1 / q))
    else:
        u = (c / a) ** (1 / (1 - q))
        u = max(u, v / a) if v >= 0 else min(u, (-v / c) ** (1 / q))
    for _ in range(100 if 0 < u < np.inf else 0):
        line, curve = a * u, c * u**q
        left, right = (line + curve, v) if q > 0 else (line + max(-v, 0.0), curve + max(v, 0.0))
        change = np.log(left / right) / (line / left + abs(q) * curve / (left if q > 0 else right))
        if not np.isfinite(change):
            break
        u *= np.exp(-change)
        if abs(change) * (1 + abs(q)) < 1e-8:  # the error is now its square
            break
    return u


@helper
def _log_mean(u: Array, w: Array, p: float) -> float:
    """The entry that dominates is taken out, so that no power overflows."""
    if p == 0:
        return (w * np.log(u)).sum()
    top = u.max() if p > 0 else u.min()
    return np.log(top) + (np.log((w * (u / top) ** p).sum()) / p if 0 < top < np.inf else 0.0)


@kernel(effort=12_000)
def _roots(v: Array, c: Array, q: float) -> Array:
    x = np.empty(v.size)
    for i in range(v.size):
        x[i] = _root(1.0, c[i], q, v[i])
    return x


@kernel(lambda X, w, p: np.exp([_log_mean(x, weights, p) for x, weights in zip(X, w)]))
def _means(X: Array, w: Array, p: float) -> Array:
    means = np.empty(len(X))
    for i in range(len(X)):
        means[i] = np.exp(_log_mean(X[i], w[i], p))
    return means


@kernel(effort=60_000, price=2e9)
def _unit_mean(V: Array, T: Array, w: Array, p: float, radius: Array) -> Array:
    """x = N·u, where N·u ± λ·t·w·u^(p−1) = v in each entry, and u has the mean 1.

    A prox has λ = 1 and seeks N. A projection has N = radius and seeks λ. The mean falls as either grows.
    """
    X, u, q = np.zeros(V.shape), np.empty(V.shape[1]), p - 1
    for i in range(len(V)):
        v, c, ball = V[i], T[i] * w[i], radius[i] > 0
        if p > 1:
            start = _log_mean(v, w[i], p)
            if start <= np.log(radius[i]):
                X[i] = v
                continue
            dual = _log_mean(v / c, w[i], p / q)
            if dual <= 0 and not ball:
                continue
            start = dual if ball else start
        else:
            start = _log_mean(np.maximum(v, 0) + c, w[i], p)
        low, high, s, stride, N = -np.inf, np.inf, start, 2.0, 0.0
        for _ in range(200):
            N, lam = (radius[i], np.exp(s)) if ball else (np.exp(s), 1.0)
            for j in range(u.size):
                u[j] = _root(N, lam * c[j], q, v[j])
            excess, slope = _log_mean(u, w[i], p), 0.0
            for j in range(u.size):
                if u[j] > 0:
                    line = N * u[j]
                    curve = abs(v[j] - line) if abs(v[j] - line) > 1e-3 * line else lam * c[j] * u[j] ** q
                    share = w[i, j] * np.exp(p * (np.log(u[j]) - excess))
                    slope += share * (curve if ball else line) / (line + abs(q) * curve)
            low, high = (s, high) if excess > 0 else (low, s)
            if abs(excess) <= 2e-15 or high - low <= 1e-14 * (1 + abs(s)) or s < start - 250:
                break
            stride *= 2
            s += min(max(excess / slope, -stride), stride) if slope > 0 else np.sign(excess) * stride
            if not low < s < high:
                if high - low == np.inf:
                    break
                s = (low + high) / 2
        X[i] = N * u
    return X


@kernel()
def _power_prox(data: Array, v: Array, step: Array, width: int) -> Array:
    p, negative, x = data[-2], data[-1], np.empty(v.size)
    for j in range(v.size):
        u, t = abs(v[j]) if negative == 1 else v[j], data[j] * step[j]
        root = max(u, 0.0) / (1 + 2 * t) if p == 2 else _root(1.0, abs(p) * t, p - 1, u)
        x[j] = root if negative == np.inf or v[j] >= 0 else -root if negative else v[j]
    return x
