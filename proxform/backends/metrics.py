"""The two ways to take a primal step, each with the dual step that goes with it.

    x⁺ = primal step from x along Kᵀy
    v = y/R + K·x̄,   z = prox of h with step 1/R at v,   y⁺ = R·(v − z)

PDHG and PDA are both written in these two steps.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable

import numpy as np

from proxform.arrays import Array, dot, norm
from proxform.atoms.base import Atom
from proxform.atoms.elementwise import Square
from proxform.atoms.sets import Box
from proxform.backends.systems import Plan
from proxform.backends.vectors import add_product, descend, weighted_difference
from proxform.backends.workspace import Workspace
from proxform.form import Point, ProxForm
from proxform.operators import spectral_norm
import os
T = lambda k, d: float(os.environ.get(k, d))

STEP_OVERHEAD = 15_000  # nanoseconds of interpreter time in one step
WEIGHT_POWER = T("WP", 0.6)  # how far ω moves towards its new estimate at a restart
WEIGHT_JUMP = 100.0  # at most, at one restart
WEIGHT_RANGE = 1e10  # around its first guess; further out, rounding spoils the multipliers
SHORTEST_STAGE, LONGEST_STAGE = 10, T("LS", 40)  # steps; a costly factor is used for longer
ROW_JUMP = T("RJ", 10.0)  # at most, for one row's weight at one restart
ROW_RANGE = T("RR", 1e5)  # around ω; equations sit at the top
ROW_FLOOR = T("RF", 3e-2)  # of the typical movement, so that a row at rest keeps its weight
PROXIMAL = T("PX", 1e-6)  # times ω: the weight on entries that g leaves free, which keeps the system definite


def step_cost(form: ProxForm) -> float:
    """Nanoseconds for one step in the diagonal metric."""
    products = 2 * form.K.cost + (0 if form.f.P is None else form.f.P.cost)
    return STEP_OVERHEAD + products + form.g.cost + form.h.cost + 4 * sum(form.K.shape)


class Metric(ABC):
    """Steps in the user's units, set by the equilibration and by the primal weight ω."""

    name: str
    reflection = 1.0  # how much of the full reflection the step tolerates
    patience: float  # the share of all steps after which the weights are renewed in any case
    stage: int  # the fewest steps between two changes of the weights
    R: Array

    def __init__(self, work: Workspace) -> None:
        self.work, self.form, self.scaling = work, work.form, work.scaling
        self.omega = work.kept.get(f"{self.name} weight", self.scaling.weight)
        self.notes: dict[str, float] = {}

    @abstractmethod
    def enter(self, point: Point) -> tuple[Array, Array]:
        """The metric's own x and y at a point."""

    @abstractmethod
    def primal(self, x: Array, y: Array) -> Array: ...

    @abstractmethod
    def dual(self, x: Array, y: Array) -> tuple[Array, Array]:
        """y⁺ and z."""

    @abstractmethod
    def point(self, x: Array, y: Array, z: Array) -> Point:
        """The point that the latest steps have reached."""

    @abstractmethod
    def rows(self, x: Array) -> Array:
        """The map that y multiplies."""

    @abstractmethod
    def distance(self, dx: Array, dy: Array) -> float:
        """The norm in which a PDHG step is firmly nonexpansive."""

    @abstractmethod
    def products(self, a: Array, b: Array) -> tuple[float, float]:
        """⟨a, a⟩ and ⟨a, b⟩ in the metric of the primal step."""

    def dual_square(self, dy: Array) -> float:
        return dot(dy, dy / self.R)

    @abstractmethod
    def adapt(self, dx: Array, dy: Array, dz: Array) -> None:
        """Rebalance the steps, given the movement since the last time."""

    @abstractmethod
    def set_weight(self, omega: float) -> None: ...

    def _moved_weight(self, primal: float, dual: float) -> float:
        """ω moved towards the ratio of the dual to the primal movement."""
        first = self.scaling.weight
        ratio = dual / primal / self.omega if primal > 0 else WEIGHT_JUMP if dual > 0 else 1.0
        lean = self.work.imbalance() ** self.lean
        factor = min(max(ratio**WEIGHT_POWER * lean, 1 / WEIGHT_JUMP), WEIGHT_JUMP) if ratio == ratio else 1.0
        return min(max(self.omega * factor, first / WEIGHT_RANGE), first * WEIGHT_RANGE)

    def _note(self, omega: float) -> None:
        self.omega = self.work.kept[f"{self.name} weight"] = omega
        self.notes = {"weight": omega, "factored": float(self.name == "factored")}


class DiagonalMetric(Metric):
    """x⁺ = prox of g at x − τ·(∇f + Kᵀy), with τ = E²/(ω‖DKE‖) and R = ω·D²/‖DKE‖. Needs no factor."""

    name, patience = "diagonal", T("AD", 0.3)
    stage = 3
    lean = T("LD", 0.05)

    def __init__(self, work: Workspace) -> None:
        super().__init__(work)
        K, P, D, E = self.form.K, self.form.f.P, self.scaling.D, self.scaling.E
        D2 = D * D

        def gram(x: Array) -> Array:
            return E * K.adjoint(D2 * K.apply(E * x))

        self.norm = work.keep("norm", lambda: spectral_norm(gram, E.size) ** 0.5 if D.size else 0.0) or 1.0
        # An explicit gradient step of length 1/L leaves half of the reflection.
        self.reflection = 1.0 if P is None else 0.5
        self.set_weight(self.omega if D.size else self.scaling.weight / WEIGHT_RANGE**0.8)

    def set_weight(self, omega: float) -> None:
        self._note(omega)
        self.tau = self.scaling.E**2 / (omega * self.norm + self.work.curvature)
        self.step = self.tau / (1 + self.tau * self.form.f.q)  # the diagonal quadratic joins g's prox
        self.R = omega / self.norm * self.scaling.D**2
        self.dual_step = 1 / self.R

    def enter(self, point: Point) -> tuple[Array, Array]:
        return point.x, point.y

    def primal(self, x: Array, y: Array) -> Array:
        f, force = self.form.f, self.form.K.adjoint(y)
        self.source = descend(x, self.step, f.q, f.c, force if f.P is None else force + f.P.apply(x))
        return self.form.g.prox(self.source, self.step)

    def dual(self, x: Array, y: Array) -> tuple[Array, Array]:
        v = add_product(self.form.K.apply(x), self.dual_step, y)
        z = self.form.h.prox(v, self.dual_step)
        return weighted_difference(self.R, v, z), z

    def point(self, x: Array, y: Array, z: Array) -> Point:
        source, step = self.source, self.step
        return Point(x, y, z, lambda: (source - x) / step, self.notes)

    def rows(self, x: Array) -> Array:
        return self.form.K.apply(x)

    def distance(self, dx: Array, dy: Array) -> float:
        square = dot(dx, dx / self.tau) + dot(dy, dy * self.dual_step) - 2 * dot(dy, self.rows(dx))
        return max(square, 0.0) ** 0.5

    def products(self, a: Array, b: Array) -> tuple[float, float]:
        weighted = a / self.step
        return dot(weighted, a), dot(weighted, b)

    def adapt(self, dx: Array, dy: Array, dz: Array) -> None:
        self.set_weight(self._moved_weight(norm(dx / self.scaling.E), norm(dy / self.scaling.D)))


class FactoredMetric(Metric):
    """x⁺ = x − (P + KᵀRK)⁻¹(∇f + Kᵀy), where g has joined h as identity rows below K.

    Any positive R is allowed, so each row gets the weight at which its z and its y move equally.
    """

    name, patience = "factored", T("AF", 0.05)
    lean = T("LF", 0.1)

    def __init__(self, work: Workspace, plan: Plan) -> None:
        super().__init__(work)
        form, (m, n) = self.form, self.form.K.shape
        self.m, self.system = m, work.keep("system", lambda: plan.make(form.K, form.f.P if form.f.convex else None))
        # A P that is not convex stays out of the matrix, and its norm takes its place.
        self.diagonal = form.f.q if form.f.convex else work.curvature / self.scaling.E**2 + form.f.q
        self.stage = int(np.clip(T("SF", 0.5) * plan.factor / (plan.solve + step_cost(form)), SHORTEST_STAGE, LONGEST_STAGE))
        self.units = np.concatenate((self.scaling.D, 1 / self.scaling.E)) ** 2
        # Some rows need no guess: equations, entries that g leaves free, and squares.
        self.fixed, self.squares = np.zeros(m + n), np.zeros(m + n)
        self.fixed[m:] = PROXIMAL
        for blocks, rows in ((form.h, slice(0, m)), (form.g, slice(m, None))):
            fixed = self.fixed[rows]
            for block in blocks:
                atom = block.atom
                if isinstance(atom, Box):
                    free = np.isinf(atom.lower) & np.isinf(atom.upper)
                    fixed[block.where] = np.where(free, fixed[block.where], ROW_RANGE * (atom.lower == atom.upper))
                else:
                    fixed[block.where] = 0
                if isinstance(atom, Square):
                    self.squares[block.where] = atom.weight
        self.shift = np.zeros(m + n)
        for block in form.h:
            self.shift[block.where] = 0 if block.shift is None else block.shift
        self.folded = self.fixed[m:] != PROXIMAL
        self.adaptive = (self.fixed == 0) & (self.squares == 0)
        self.weights = np.where(self.fixed > 0, self.fixed, self.pool(work.kept.get("row weights", np.ones(m + n))))
        self.set_weight(self.omega)

    def set_weight(self, omega: float) -> None:
        self._note(omega)
        self.R = np.where(self.squares > 0, self.squares, omega * self.units * self.weights)
        self.dual_step = 1 / self.R
        self.system.factor(self.diagonal + self.R[self.m :], self.R[: self.m])

    def enter(self, point: Point) -> tuple[Array, Array]:
        s = np.zeros(point.x.size) if point.s is None else point.s()
        return point.x, self.with_squares(point.x, np.concatenate((point.y, s)))

    def with_squares(self, x: Array, y: Array) -> Array:
        """With R equal to its weight and y equal to its gradient, a square is minimised exactly."""
        for term, block in zip(self.form.terms, self.form.h):
            if isinstance(block.atom, Square):
                y[block.where] = block.atom.gradient(term.D.apply(x) + (0 if term.b is None else term.b))
        return y

    def rows_of(self, chosen: Callable[[Atom], bool]) -> Array:
        mask = np.zeros(self.R.size, bool)
        for blocks, part in ((self.form.h, mask[: self.m]), (self.form.g, mask[self.m :])):
            for block in blocks:
                part[block.where] |= bool(chosen(block.atom))
        return mask

    def primal(self, x: Array, y: Array) -> Array:
        self.gradient = self.form.f.gradient(x) + self.form.K.adjoint(y[: self.m]) + y[self.m :]
        return x - self.system.solve(self.gradient)

    def dual(self, x: Array, y: Array) -> tuple[Array, Array]:
        m, step = self.m, self.dual_step
        v = add_product(self.rows(x), step, y)
        z = np.concatenate((self.form.h.prox(v[:m], step[:m]), self.form.g.prox(v[m:], step[m:])))
        return weighted_difference(self.R, v, z), z

    def point(self, x: Array, y: Array, z: Array) -> Point:
        m, self.latest = self.m, (y, z)
        return Point(np.where(self.folded, z[m:], x), y[:m], z[:m], lambda: y[m:], self.notes)

    def rows(self, x: Array) -> Array:
        return np.concatenate((self.form.K.apply(x), x))

    def distance(self, dx: Array, dy: Array) -> float:
        w = self.rows(dx) - dy * self.dual_step
        return dot(w, self.R * w) ** 0.5

    def products(self, a: Array, b: Array) -> tuple[float, float]:
        """a must be the latest primal step, whose product with the matrix is at hand."""
        return dot(self.gradient, a), dot(self.gradient, b)

    def adapt(self, dx: Array, dy: Array, dz: Array) -> None:
        Kdx, moving = self.rows(dx), self.squares == 0
        tied = self.rows_of(lambda atom: atom.width > 1 and not atom.any_steps and (atom.is_set or T("FN", 0)))
        K2, z2, y2 = Kdx * Kdx * self.R * moving, dz * dz * self.R * self.adaptive, dy * dy * self.dual_step * moving
        if tied.any():
            y, z = self.latest
            z = z + self.shift
            Z, Y = z * z * self.R * tied, y * y * self.dual_step * tied
            kappa = T("MG", 1) * ((z2 + y2) * tied).sum() / ((Z + Y).sum() or 1)
            K2, z2, y2 = K2 + kappa * Z, z2 + kappa * Z, y2 + kappa * Y
        primal, dual = K2.sum(), y2.sum()
        a, b = z2, y2 * self.adaptive
        if 0 < (total := a.sum() + b.sum()) < np.inf:
            floor = ROW_FLOOR**2 * total / 2 / self.adaptive.sum()
            ratio = self.pool(b + floor) / self.pool(a + floor)
            change = np.clip(ratio ** np.where(tied, T("CP", 0.1), 0.25), 1 / ROW_JUMP, ROW_JUMP)
            weights = self.pool(np.clip(self.weights * change, 1 / ROW_RANGE, ROW_RANGE))
            self.weights = self.work.kept["row weights"] = np.where(self.adaptive, weights, self.weights)
        self.set_weight(self._moved_weight(primal**0.5, self.omega * dual**0.5))

    def pool(self, amounts: Array) -> Array:
        return np.concatenate((self.form.h.pool(amounts[: self.m]), self.form.g.pool(amounts[self.m :])))
