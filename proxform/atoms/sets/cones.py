"""The second-order, exponential and power cones. Each kernel projects many cones in one call."""

from dataclasses import dataclass

import numpy as np

from proxform.arrays import Array, Matrix, row_norms
from proxform.atoms.base import Set
from proxform.atoms.conic.builder import WIDEST, Builder
from proxform.atoms.conic.linear import Linear
from proxform.atoms.conic.scalings import ConeScaling, balancing, diagonal, keeping_the_mean, on_pairs
from proxform.atoms.faces import Face, curved, held, tangent
from proxform.kernels import Kernel, kernel


class SecondOrderCone(Set):
    """(t, x) with ‖x‖ ≤ t"""

    name, rule = "second-order cone", "closed form"

    def project(self, V: Array) -> Array:
        return _second_order(V)

    def compiled_prox(self) -> tuple[Kernel, list[Array]]:
        return _second_order_prox, []

    def face(self, V: Array, t: Array) -> Face:
        Z = self.project(V)
        Y = (V - Z) / t[:, None]
        H = -Y[:, :1] / Z[:, :1] * (np.arange(self.width) > 0)
        return _on_boundary(H, Z, Y, Z[:, 0] > 0)

    def conic_form(self, model: Builder, X: Linear, size: Array) -> None:
        model.norm_below(X[:, 1:], size[:, 1:], X[:, :1])

    def cone_scaling(self, Z: Array, Y: Array) -> ConeScaling:
        """A Lorentz boost along the axis j that dominates: t + xⱼ is multiplied by a, and t − xⱼ divided."""
        shares = sum(np.abs(V[:, 1:]) / (np.abs(V[:, :1]) + 1e-300) for V in (Z, Y))
        j, groups = 1 + np.argmax(shares, axis=1), np.arange(len(Z))
        logs = balancing(*(V[:, :1] + V[groups, j][:, None] * [1, -1] for V in (Z, Y)))[:, 0]
        return ConeScaling(
            logs, lambda a: on_pairs(self.width, j, [[np.cosh(a), np.sinh(a)], [np.sinh(a), np.cosh(a)]])
        )


class RotatedCone(Set):
    """(u, v, x) with ‖x‖² ≤ 2uv and u, v ≥ 0.

    Scaling u by a, v by b and x by √(ab) maps the cone to itself, so u and v can have steps of their
    own. That is what keeps the epigraph of a square well scaled in any unit.
    """

    name, rule = "rotated second-order cone", "closed form"
    effort = 10.0

    def project(self, V: Array) -> Array:
        return rotate(_second_order(rotate(V)))

    def prox(self, v: Array, step: Array) -> Array:
        unit = np.sqrt(step)
        return unit * super().prox(v / unit, step)

    def pool(self, amounts: Array) -> Array:
        A = amounts.reshape(-1, self.width)
        x = A[:, 2:].mean(axis=1)
        u, v = A[:, 0] + x, A[:, 1] + x
        total = np.maximum(u + v, 1e-300)
        pooled = np.repeat((u * (v / total))[:, None], self.width, axis=1)
        pooled[:, 0], pooled[:, 1] = u * (u / total), v * (v / total)
        return pooled.ravel()

    def face(self, V: Array, t: Array) -> Face:
        """With u the larger of the two, the boundary is v = ‖x‖²/2u."""
        W = rotate(V)
        Z, Y = rotate(_second_order(W)), rotate(W - _second_order(W)) / t[:, None]
        groups, larger = np.arange(len(V)), np.argmax(Z[:, :2], axis=1)
        H = (-Y[groups, 1 - larger] / Z[groups, larger])[:, None] * (np.arange(self.width) > 1)
        H[groups, larger] = np.inf
        return _on_boundary(H, Z, Y, Z[groups, larger] > 0)

    def conic_form(self, model: Builder, X: Linear, size: Array) -> None:
        boost = np.sqrt(size[:, 1:2] / size[:, :1])
        u, v = boost * X[:, :1], X[:, 1:2] / boost
        length = X[:, 2:] if self.width <= WIDEST else model.norm(X[:, 2:], size[:, 2:])
        model.second_order(u + v, u - v, 2**0.5 * length)

    def cone_scaling(self, Z: Array, Y: Array) -> ConeScaling:
        return keeping_the_mean(Z, Y, np.full((len(Z), 2), 0.5))


class ExponentialCone(Set):
    """The closure of (x, y, z) with y·exp(x/y) ≤ z and y > 0."""

    name, rule = "exponential cone", "Newton's method in one variable"
    effort = 100.0

    def project(self, V: Array) -> Array:
        return _exponential(V)

    def compiled_prox(self) -> tuple[Kernel, list[Array]]:
        return _exponential_prox, []

    def face(self, V: Array, t: Array) -> Face:
        Z = self.project(V)
        Y = (V - Z) / t[:, None]
        H = np.column_stack((Y[:, 0] / Z[:, 1], np.full(len(V), np.inf), np.zeros(len(V))))
        return _on_boundary(H, Z, Y, Z[:, 1] > 0)

    def conic_form(self, model: Builder, X: Linear, size: Array) -> None:
        model.log_above(X[:, :1], X[:, 1:2], X[:, 2:])

    def cone_scaling(self, Z: Array, Y: Array) -> ConeScaling:
        """(x, y, z) → (x + y·log a, y, az). The multipliers show a as the ratio of the first to the last."""

        def matrix(a: Array) -> Matrix:
            shear = on_pairs(3, np.ones(len(Z), int), [[1 + 0 * a, a], [0 * a, 1 + 0 * a]])
            return shear @ diagonal(a[:, None] * [0, 0, 1])

        return ConeScaling(np.diff(balancing(Z[:, 1:], Y[:, ::2]))[:, 0], matrix)


@dataclass(eq=False)
class PowerCone(Set):
    """(x, z) with ∏ xⱼ^alphaⱼ ≥ |z| and x ≥ 0."""

    alpha: Array
    name, rule = "power cone", "Newton's method in one variable"
    effort = 200.0

    def project(self, V: Array) -> Array:
        return _power(V, self.alpha)

    def face(self, V: Array, t: Array) -> Face:
        Z = self.project(V)
        Y = (V - Z) / t[:, None]
        H = np.column_stack((-Y[:, :-1] / Z[:, :-1], np.zeros(len(V))))
        return _on_boundary(H, Z, Y, Z[:, :-1].min(axis=1) > 0)

    def conic_form(self, model: Builder, X: Linear, size: Array) -> None:
        mean = model.geometric_mean(X[:, :-1], size[:, :-1], self.alpha)
        model.nonnegative(mean - X[:, -1:] * np.array([1.0, -1.0]))

    def cone_scaling(self, Z: Array, Y: Array) -> ConeScaling:
        return keeping_the_mean(Z, Y, self.alpha)


def _on_boundary(H: Array, Z: Array, Y: Array, smooth: Array) -> Face:
    """Where it is smooth, a cone has the normal Y and the curvature H, but none along Z.

    At its apex and on its flat faces, it holds each entry that the projection has moved.
    """
    curving = (smooth & Y.any(axis=1))[:, None]
    moved = np.where(Z.any(axis=1, keepdims=True), Y != 0, True) & ~smooth[:, None]
    return curved(np.where(curving, H, 0.0), along=Z) + tangent(Y * curving) + held(moved)


def rotate(V: Array) -> Array:
    """Between the second-order cone and the rotated one, either way."""
    W = V.copy()
    W[:, 0], W[:, 1] = (V[:, 0] + V[:, 1]) * 0.5**0.5, (V[:, 0] - V[:, 1]) * 0.5**0.5
    return W


def _second_order_at_once(V: Array) -> Array:
    t, length = V[:, 0], row_norms(V[:, 1:])
    head = np.where(length <= t, t, np.maximum(t + length, 0.0) / 2)
    return np.column_stack(
        (head, V[:, 1:] * np.where(length <= t, 1.0, head / np.maximum(length, 1e-300))[:, None])
    )


@kernel(_second_order_at_once)
def _second_order(V: Array) -> Array:
    X = np.empty(V.shape)
    for i in range(len(V)):
        square = 0.0
        for j in range(1, V.shape[1]):
            square += V[i, j] * V[i, j]
        t, length = V[i, 0], np.sqrt(square)
        X[i, 0] = t if length <= t else max(t + length, 0.0) / 2
        factor = 1.0 if length <= t else 0.0 if length <= -t else X[i, 0] / length
        for j in range(1, V.shape[1]):
            X[i, j] = factor * V[i, j]
    return X


@kernel(effort=20_000, price=1e9)
def _exponential(V: Array) -> Array:
    """Split (r, s, t) into a·(ρ, 1, e^ρ) in the cone and b·(1, 1 − ρ, −e^−ρ) in its polar.

    The first two coordinates give a and b for each ρ. The third is an increasing equation in ρ on the
    interval where both are positive.
    """
    X = np.zeros(V.shape)
    for i in range(len(V)):
        r, s, t = V[i, 0], V[i, 1], V[i, 2]
        if s > 0 and t > 0 and r <= s * np.log(t / s):
            X[i, 0], X[i, 1], X[i, 2] = r, s, t
            continue
        if r > 0 and t < 0 and s <= r * (1 + np.log(-t / r)):
            continue
        low = 1 - s / r if r > 0 else -np.inf
        high = r / s if s > 0 else np.inf
        if (r <= 0 and s <= 0) or low > 1e15 or high < -1e15:
            X[i, 0], X[i, 1], X[i, 2] = min(r, 0.0), max(s, 0.0), max(t, 0.0)
            continue
        low, high = max(low, -2e15), min(high, 2e15)
        margin = min(0.5, (high - low) / 2)
        rho = min(max(0.0, low + margin), high - margin)
        for _ in range(200):
            q = rho * rho - rho + 1
            a, b = (rho - 1) * r + s, r - rho * s
            # Everything is divided by e^|ρ|, which would overflow.
            unit = np.exp(-abs(rho))
            up, down = (1.0, unit * unit) if rho > 0 else (unit * unit, 1.0)
            excess = a * up - b * down - q * t * unit
            slope = (a + r) * up + (b + s) * down - (2 * rho - 1) * t * unit - np.sign(rho) * excess
            low, high = (low, rho) if excess > 0 else (rho, high)
            guess = rho - excess / slope
            if abs(guess - rho) <= 1e-15 * (1 + abs(rho)) or high - low <= 1e-15 * (1 + abs(rho)):
                break
            rho = guess if low < guess < high else np.sinh((np.arcsinh(low) + np.arcsinh(high)) / 2)
            if not low < rho < high:
                rho = (low + high) / 2
        q = rho * rho - rho + 1
        if rho > 0:
            z = max(t + (r - rho * s) / q * np.exp(-rho), 0.0)
            y = z * np.exp(-rho)
        else:
            y = max((rho - 1) * r + s, 0.0) / q
            z = y * np.exp(rho)
        X[i, 0], X[i, 1], X[i, 2] = rho * y, y, z
    return X


@kernel(effort=30_000, price=1.5e9)
def _power(V: Array, alpha: Array) -> Array:
    """The projection has |z| = r and xⱼ² − vⱼxⱼ = alphaⱼ·r·(|v_z| − r), with r = ∏ xⱼ^alphaⱼ.

    The search is on u = log(r/(|v_z| − r)), which resolves both ends of the range of r.
    """
    X = np.zeros(V.shape)
    n = V.shape[1] - 1
    for i in range(len(V)):
        z = abs(V[i, n])
        inside = polar = 1.0
        for j in range(n):
            X[i, j] = max(V[i, j], 0.0)
            inside *= X[i, j] ** alpha[i, j]
            polar *= (max(-V[i, j], 0.0) / alpha[i, j]) ** alpha[i, j]
        if inside >= z or polar >= z:
            X[i, n] = V[i, n] if inside >= z else 0.0
            continue
        low, high, u, share = -100.0, 100.0, 0.0, 0.5
        for _ in range(200):
            share, rest = 1 / (1 + np.exp(-u)), 1 / (1 + np.exp(u))
            excess, slope = np.log(share), rest
            for j in range(n):
                v, c = V[i, j] / z, alpha[i, j] * share * rest
                root = np.sqrt(v * v + 4 * c)
                x = (v + root) / 2 if v > 0 else 2 * c / (root - v)
                X[i, j] = z * x
                excess -= alpha[i, j] * np.log(x)
                slope -= alpha[i, j] * c * (rest - share) / (root * x)
            low, high = (low, u) if excess > 0 else (u, high)
            if abs(excess) <= 1e-15 or high - low <= 1e-13:
                break
            guess = u - excess / slope
            u = guess if low < guess < high else (low + high) / 2
        X[i, n] = share * V[i, n]
    return X


@kernel()
def _second_order_prox(data: Array, v: Array, step: Array, width: int) -> Array:
    return _second_order(v.reshape((v.size // width, width))).ravel()


@kernel()
def _exponential_prox(data: Array, v: Array, step: Array, width: int) -> Array:
    return _exponential(v.reshape((v.size // width, width))).ravel()
