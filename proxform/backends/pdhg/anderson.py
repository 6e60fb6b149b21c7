"""One cycle of Anderson's extrapolation of the PDHG step."""

from math import sqrt
from typing import TypeAlias

import numpy as np
from scipy.linalg.lapack import dposv

from proxform.arrays import Array
from proxform.backends.metrics.base import Metric, Step
from proxform.backends.pdhg.cycle import Cycle, End
from proxform.free_memory import fits
from proxform.kernels import kernel

# F, U, the Gram matrix of F, the anchor, the scale and β. U and the Gram matrix end in rows to work in.
Past: TypeAlias = tuple[Array, Array, Array, Array, Array, float]

DEPTHS = 5, 20  # steps that are remembered: the more, the costlier a step is beside a pass over u
PASS = 3.0  # nanoseconds of a step, for each entry of u, that justify remembering one more
SHORTEST = 6  # steps in a cycle: a restart forgets them all
SUFFICIENT = 0.1  # restart when the step has shrunk to this share of the first one
NECESSARY = 0.5  # a cycle that does not reach this share has failed
MISSED = 1.5  # an extrapolation missed if its step is this many times the shortest so far
MIXING = 0.5  # share of the reflection that is added to each step
RIDGE = 1e-6  # on the older coefficients, so that equal residuals give a plain step
SMALL = 30_000  # entries
FURTHEST = 1e3  # times the distance that plain steps could have gone
_RIDGED, _ONES = 1 + RIDGE * np.eye(DEPTHS[1]), np.ones(DEPTHS[1])


class Anderson(Cycle):
    """With fᵢ = T(uᵢ) − uᵢ:  u ← Σ cᵢ·(uᵢ + β·fᵢ), where the cᵢ sum to one and minimise ‖Σ cᵢ·fᵢ‖."""

    def __init__(self, metric: Metric, anchor: Step, before: int) -> None:
        super().__init__(metric, anchor, before)
        depth = int(min(max(metric.cost / (PASS * self.u.size), DEPTHS[0]), DEPTHS[1]))
        self.history = History(self.u0, 1 + MIXING * metric.reflection, depth)
        self.best, self.first, self.least, self.last = anchor, 0.0, 0.0, 0.0

    def step(self) -> Step:
        metric, history, k, u = self.metric, self.history, self.k, self.u
        step, Tu = metric.pdhg(u)
        if k == 0:
            self.first = self.least = self.last = metric.distance(Tu, u)
            self.best, history.scale[:] = step, metric.lengths / (self.first or 1.0)
        r = self.length = (self.first or 1.0) * history.add(u, Tu)
        kept = step

        if k and r > self.last and (excess := metric.overshoot(Tu - u)):
            self.end = End(self.best, k, excess=excess)
            return step
        if history.count > 2 and not r <= MISSED * self.least:
            kept, history.count = self.best, 0
        elif r < self.least or history.count == 1:
            self.best, self.least = step, r
        if k >= max(SHORTEST, metric.stage) and (
            r <= SUFFICIENT * self.first or metric.is_due(k, self.before)
        ):
            self.end = End(kept, k, failed=not self.least <= NECESSARY * self.first)
            return step
        self.k, self.last = k + 1, r
        self.u = history.extrapolated(FURTHEST * self.k) if history.count else metric.pack(*self.best[:2])
        return step


class History:
    """The latest fᵢ, and uᵢ + β·fᵢ as seen from the anchor. Scaled to about 1, they fit single precision."""

    def __init__(self, anchor: Array, beta: float, depth: int) -> None:
        self.depth, self.count, self.scale = depth, 0, np.empty(anchor.size)
        if not fits(8 * depth * anchor.size):
            raise MemoryError
        F, U = np.empty((depth, anchor.size), np.float32), np.empty((depth + 1, anchor.size), np.float32)
        self.past: Past = F, U, np.empty((2 * depth, depth + 1)), anchor, self.scale, beta

    def add(self, u: Array, Tu: Array) -> float:
        """Remember a step in place of the oldest, and return its length."""
        self.count += 1
        return record(self.past, self.count, u, Tu)

    def extrapolated(self, reach: float) -> Array:
        """The plain step stands in for an extrapolation that ends further than `reach` from the anchor."""
        extrapolate(self.past, self.count, reach, u := np.empty(self.scale.size))
        return u


def _products(F: Array, f: Array) -> Array:
    """In double precision. A copy is faster while it is small."""
    return F.astype(float) @ f if F.size < SMALL else np.einsum("ij,j->i", F, f, dtype=float)


def _record_at_once(past: Past, count: int, u: Array, Tu: Array) -> float:
    F, U, gram, anchor, scale, beta = past
    row, kept, change = (count - 1) % len(F), min(count, len(F)), scale * (Tu - u)
    F[row], U[row] = change, scale * (u - anchor) + beta * change
    gram[row, :kept] = gram[:kept, row] = _products(F[:kept], F[row])
    return gram[row, row] ** 0.5


@kernel(_record_at_once, effort=10, price=6e8, summing=True)
def record(past: Past, count: int, u: Array, Tu: Array) -> float:
    F, U, gram, anchor, scale, beta = past
    row, kept = (count - 1) % len(F), count if count < len(F) else len(F)
    f, mixed = F[row], U[row]
    for j in range(u.size):
        change = scale[j] * (Tu[j] - u[j])
        f[j], mixed[j] = change, scale[j] * (u[j] - anchor[j]) + beta * change
    for i in range(kept):
        total, other = 0.0, F[i]
        for j in range(u.size):
            total += np.float64(f[j]) * np.float64(other[j])
        gram[row, i] = gram[i, row] = total
    return sqrt(gram[row, row])


def _extrapolate_at_once(past: Past, count: int, reach: float, u: Array) -> None:
    F, U, gram, anchor, scale, _ = past
    newest, kept = (count - 1) % len(F), min(count, len(F))
    A = gram[:kept, :kept] * _RIDGED[:kept, :kept]
    A[newest, newest] = gram[newest, newest]
    _, c, failed = dposv(A, _ONES[:kept])
    offset = (c / c.sum()).astype(np.float32) @ U[:kept]
    np.add(anchor, (offset if not failed and offset @ offset <= reach * reach else U[newest]) / scale, u)


@kernel(_extrapolate_at_once, effort=10, price=1e9, summing=True)
def extrapolate(past: Past, count: int, reach: float, u: Array) -> None:
    """It solves gram·c = 1 by Cholesky's method without roots, with the ones as a last column."""
    F, U, gram, anchor, scale, _ = past
    newest, kept = (count - 1) % len(F), count if count < len(F) else len(F)
    A, offset, total, square = gram[len(F) :], U[len(F)], 0.0, 0.0
    for i in range(kept):
        for j in range(i, kept + 1):
            entry = 1.0 if j == kept else gram[i, j] * (1 + RIDGE) if i == j != newest else gram[i, j]
            for k in range(i):
                entry -= A[i, k] * A[k, j]
            A[i, j] = entry if j > i or entry > 0 else np.nan
            if i < j < kept:
                A[j, i] = entry / A[i, i]
    for i in range(kept - 1, -1, -1):
        for j in range(i + 1, kept):
            A[i, kept] -= A[i, j] * A[j, kept]
        A[i, kept] /= A[i, i]
        total += A[i, kept]
    for i in range(kept):
        weight, row = np.float32(A[i, kept] / total), U[i]
        for j in range(u.size):
            offset[j] = offset[j] + weight * row[j] if i else weight * row[j]
    for j in range(u.size):
        square += np.float64(offset[j]) * np.float64(offset[j])
    offset = offset if square <= reach * reach else U[newest]
    for j in range(u.size):
        u[j] = anchor[j] + offset[j] / scale[j]
