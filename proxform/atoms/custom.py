"""Functions and sets that the user gives as Python callables, and the sets below their graphs."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cache
from typing import Any, cast

import numpy as np

from proxform.arrays import Array, dense, dot, largest, norm
from proxform.atoms import faces
from proxform.atoms.base import Atom, Set
from proxform.atoms.faces import Face

REGIONS = 40  # trust regions for one prox, at most
EARLY_CHECKS = 4  # a prox is checked at its first calls, and then whenever their number has doubled
TRIAL_MOVES = 1, -1, 0.1, -0.1, 0.01, -0.01
INEXACT = 1e-3  # of its squared move: a prox may be computed to a few digits only


class CallableError(ValueError):
    """A user's callable returned something that cannot be used."""


@dataclass(frozen=True, eq=False)
class Checked:
    """A user's callable on arrays of `shape`, as a map of flat vectors that checks what comes back."""

    function: Callable[..., Any]
    role: str
    shape: tuple[int, ...]
    returns: tuple[int, ...]

    @property
    def title(self) -> str:
        return f"The {self.role} callable {getattr(self.function, '__name__', self.function)!r}"

    def __call__(self, x: Array, *rest: Any) -> Array:
        answer = self.function(x.reshape(self.shape, order="F").copy(), *rest)
        who = self.title
        if answer is None or np.asarray(answer).dtype.kind not in "biuf":
            raise CallableError(f"{who} returned {type(answer).__name__}, not real numbers.")
        answer = np.array(answer, float)
        if answer.shape != self.returns and not (answer.size == 1 and self.returns == ()):
            raise CallableError(f"{who} returned shape {answer.shape}, where {self.returns} is needed.")
        if np.isnan(answer).any() and np.isfinite(x).all():
            raise CallableError(f"{who} returned NaN.")
        return answer.ravel(order="F")


@dataclass(eq=False)
class CustomFunction(Atom):
    """One group, with a value and either a prox or a gradient."""

    function: Checked
    proximal: Checked | None
    derivative: Checked | None
    jacobian: Callable[..., Any] | None = None  # of the prox, or else of the gradient
    is_convex: bool = True
    name, rule = "user function", "the user's prox or gradient"
    effort, users = 50.0, True

    def __post_init__(self) -> None:
        traits = {"smooth": self.derivative is not None, "exact": self.proximal is not None}
        self.__dict__.update(traits, finite=traits["smooth"], convex=self.is_convex)

    def values(self, X: Array) -> Array:
        return np.concatenate([self.function(x) for x in X])

    def derivatives(self, X: Array) -> Array:
        assert self.derivative is not None
        return np.array([self.derivative(x) for x in X])

    def shrink(self, V: Array, t: Array) -> Array:
        X = np.array([(self.proximal or self._minimise)(v, float(step)) for v, step in zip(V, t)])
        calls = self.__dict__["_calls"] = self.__dict__.get("_calls", 0) + 1
        if self.proximal is not None and (calls < EARLY_CHECKS or calls.bit_count() == 1):
            self._check_prox(V[0], float(t[0]), X[0])
        return X

    def face(self, V: Array, t: Array) -> Face:
        steps = t * self.weight
        if self.proximal is None:
            Z = self.prox_of_rows(V, t)
            H = faces.jacobians(self.derivatives, Z) if self.jacobian is None else self._jacobians(Z)
            return faces.of_matrices(H, lambda values: self.weight[:, None] * values * _beyond_noise(values))
        if self.jacobian is None:
            return super().face(V, t)
        J = self._jacobians(V, steps.tolist())
        return faces.of_matrices(J, lambda slopes: faces.stiffness_of(slopes, t[:, None]))

    def _jacobians(self, V: Array, *rest: list[float]) -> Array:
        """The user's acts on the entries in NumPy's order, and may be given by its diagonal."""
        assert self.jacobian is not None
        shape, found = self.function.shape, []
        order = np.arange(self.width).reshape(shape).ravel(order="F")
        for v, *step in zip(V, *rest):
            J = dense(self.jacobian(v.reshape(shape, order="F").copy(), *step)).astype(float)
            if J.shape not in (shape, (self.width,) * 2) or not np.isfinite(J).all():
                raise CallableError(
                    f"The jacobian callable returned shape {J.shape}, where finite numbers of shape "
                    f"{(self.width,) * 2}, or a diagonal of shape {shape}, are needed."
                )
            found.append((np.diag(J.ravel()) if J.shape == shape else J)[np.ix_(order, order)])
        return np.array(found)

    def _check_prox(self, v: Array, t: float, x: Array) -> None:
        """No point towards v, towards the origin, or away from either, may do clearly better than x."""

        def value(u: Array) -> float:
            try:
                return float(self.function(u)[0])
            except (ValueError, ArithmeticError):  # outside the function's domain
                return np.inf

        here = value(x)
        for u in (x + share * way for way in (v - x, -x) for share in TRIAL_MOVES if np.isfinite(here)):
            there, before, after = value(u), dot(x - v, x - v) / 2, dot(u - v, u - v) / 2
            doubt = INEXACT * (before + after) + 1e-9 * t * abs(here) + 1e-12 * dot(v, v)
            if there != here and t * (here - there) + before - after > doubt:
                raise CallableError(
                    f"{cast(Checked, self.proximal).title} disagrees with the value: it must minimise "
                    f"t·value(x) + ½‖x − v‖². With t = {t:.3g} its answer gives {t * here + before:.6g}, "
                    f"and another point {t * there + after:.6g}. Does it have the value's weight, and use t?"
                )

    def _minimise(self, v: Array, t: float) -> Array:
        """The prox from the gradient alone, in a trust region around the latest one: v may be far off."""
        x, radius = self.__dict__.get("_latest", (0 * v, 1.0))
        for tries_left in range(REGIONS, -1, -1):
            try:
                before, x = x, self._within(x, radius, v, t)
            except (CallableError, OverflowError):  # the region reaches to where the function overflows
                if not tries_left or radius < 1e-12 * largest(x):
                    raise
                radius /= 8
                continue
            if largest(x - before) < 0.99 * radius:
                break
            radius *= 2
        self.__dict__["_latest"] = x, radius
        return x

    def _within(self, x: Array, radius: float, v: Array, t: float) -> Array:
        """The root of u + t·∇φ(u) − v, or the best u within `radius` of x, by L-BFGS."""
        from scipy.optimize import minimize

        def residual(u: Array) -> Array:
            return u + t * self.derivatives(u[None])[0] - v

        base, first = self.function(x)[0], residual(x)
        if not 0 < (length := norm(first)) < np.inf:
            return x
        unit = min(length, radius)

        # The value is taken from the gradients, by the trapezoid rule, once its own digits run out.
        def model(d: Array) -> tuple[float, Array]:
            d, slope = unit * d, residual(x + unit * d)
            change = t * (self.function(x + d)[0] - base) + dot(d, x - v + d / 2)
            if not np.isfinite(change):
                raise CallableError(f"{self.function.title} returned a value that is not finite.")
            change = dot(first + slope, d) / 2 if abs(change) < 1e-9 * t * abs(base) else change
            return change / (unit * length), slope / length

        settings = {"gtol": 1e-5 / x.size**0.5, "ftol": 0, "maxiter": 50}
        box = None if length < radius else [(-1, 1)] * x.size  # the answer is within `length` in any case
        return x + unit * minimize(model, 0 * x, jac=True, method="L-BFGS-B", bounds=box, options=settings).x


def _beyond_noise(values: Array) -> Array:
    return values > 1e-9 * values.max(axis=1, keepdims=True)


@dataclass(eq=False)
class CustomSet(Set):
    projection: Checked
    is_convex: bool
    name, rule = "user set", "the user's projection"
    effort = 50.0

    def __post_init__(self) -> None:
        self.__dict__.update(convex=self.is_convex)

    def project(self, V: Array) -> Array:
        return np.array([self.projection(v) for v in V])


@dataclass(eq=False)
class Epigraph(Set):
    """One group (t, x) with inner(x) ≤ t, or x alone with inner(x) ≤ level.

    The projection of x is its prox at the step λ at which the constraint becomes tight, and t rises by λ.
    """

    inner: Atom
    level: float | None = None
    name, rule = "sublevel set", "a search on the step of the prox"
    effort = 1000.0

    def __post_init__(self) -> None:
        self.__dict__.update(users=self.inner.users)

    def kind(self) -> int:
        return id(self)

    def project(self, V: Array) -> Array:
        if self.level is not None:
            return self.search(V[0], self.level, 0.0)[1]
        step, x = self.search(V[0, 1:], V[0, 0], 1.0)
        return np.concatenate(([V[0, 0] + step], x))

    def search(self, v: Array, level: float, rise: float) -> tuple[float, Array]:
        """The λ with inner(prox of v at step λ) = level + rise·λ, and that prox."""
        from scipy.optimize import brentq

        def prox(log_step: float) -> Array:
            return self.inner.prox(v, np.full(v.size, np.exp(log_step)))

        @cache  # an inexact prox could change the sign at an end of the bracket if asked again
        def excess(log_step: float) -> float:
            return self.inner.value(prox(log_step)) - level - rise * np.exp(log_step)

        if self.inner.finite and self.inner.value(v) <= level:
            return 0.0, v
        near = self.__dict__.get("_latest", 0.0)
        stride = 0.25 if excess(near) > 0 else -0.25
        while (excess(near + stride) > 0) == (stride > 0):
            near, stride = near + stride, 2 * stride
            if abs(near) > 100:  # the point is inside, or the set is at most the minimisers
                return np.exp(near) * (near > 0), prox(near)
        root = self._latest = brentq(excess, near, near + stride, xtol=1e-14)
        return np.exp(root), prox(root)
