"""One cycle of Anderson's extrapolation of the PDHG step."""

import numpy as np
from scipy.linalg.lapack import dposv

from proxform.arrays import Array
from proxform.backends.metrics.base import Metric, Step
from proxform.backends.pdhg.cycle import Cycle, End
from proxform.free_memory import fits
from proxform.kernels import helper, kernel

DEPTHS = 5, 20  # steps that are remembered: the more, the costlier a step is beside a pass over u
PASS = 3.0  # nanoseconds of a step, for each entry of u, that justify remembering one more
SHORTEST = 6  # steps in a cycle: a restart forgets them all
SUFFICIENT = 0.1  # restart when the step has shrunk to this share of the first one
NECESSARY = 0.5  # a cycle that does not reach this share has failed
MISSED = 1.5  # an extrapolation missed if its step is this many times the shortest so far
MIXING = 0.5  # share of the reflection that is added to each step
RIDGE = 1e-6  # on the older coefficients, so that equal residuals give a plain step
FURTHEST = 1e3  # times the distance that plain steps could have gone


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
            self.best, history.scale = step, metric.lengths / (self.first or 1.0)
        r, kept = (self.first or 1.0) * history.add(u, Tu), step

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
        self.anchor, self.beta, self.depth, self.count = anchor, beta, depth, 0
        if not fits(8 * depth * anchor.size):
            raise MemoryError
        self.F, self.U = np.empty((2, depth, anchor.size), np.float32)
        self.gram, self.scale = np.zeros((depth, depth)), np.empty(anchor.size)

    def add(self, u: Array, Tu: Array) -> float:
        """Remember a step in place of the oldest, and return its length."""
        self.newest, self.count = self.count % self.depth, self.count + 1
        kept = min(self.count, self.depth)
        return record(
            self.F[:kept], self.U, self.gram, self.newest, u, Tu, self.anchor, self.scale, self.beta
        )

    def extrapolated(self, reach: float) -> Array:
        """The plain step stands in for an extrapolation that ends further than `reach` from the anchor."""
        kept = min(self.count, self.depth)
        return extrapolated(self.U[:kept], self.gram, self.newest, self.anchor, self.scale, reach)


def _record_at_once(
    F: Array, U: Array, gram: Array, row: int, u: Array, Tu: Array, anchor: Array, scale: Array, beta: float
) -> float:
    change = scale * (Tu - u)
    F[row], U[row] = change, scale * (u - anchor) + beta * change
    gram[row, : len(F)] = gram[: len(F), row] = np.einsum("ij,j->i", F, F[row], dtype=float)
    return gram[row, row] ** 0.5


@kernel(_record_at_once, summing=True)
def record(
    F: Array, U: Array, gram: Array, row: int, u: Array, Tu: Array, anchor: Array, scale: Array, beta: float
) -> float:
    f, mixed = F[row], U[row]
    for j in range(u.size):
        change = scale[j] * (Tu[j] - u[j])
        f[j], mixed[j] = change, scale[j] * (u[j] - anchor[j]) + beta * change
    for i in range(len(F)):
        total, other = 0.0, F[i]
        for j in range(u.size):
            total += np.float64(f[j]) * np.float64(other[j])
        gram[row, i] = gram[i, row] = total
    return np.sqrt(gram[row, row])


@helper
def _coefficients(gram: Array, kept: int, newest: int) -> Array:
    """Solve gram·c = 1 by elimination, which needs no pivoting here, and scale c to sum to one."""
    A, c = gram[:kept, :kept].copy(), np.ones(kept)
    for i in range(kept):
        A[i, i] *= 1 + RIDGE * (i != newest)
    for i in range(kept):
        for k in range(i + 1, kept):
            factor = A[i, k] / A[i, i] if A[i, i] > 0 else np.nan
            c[k] -= factor * c[i]
            for j in range(k, kept):
                A[k, j] -= factor * A[i, j]
    for i in range(kept - 1, -1, -1):
        for j in range(i + 1, kept):
            c[i] -= A[i, j] * c[j]
        c[i] /= A[i, i]
    return c / c.sum()


def _extrapolated_at_once(
    U: Array, gram: Array, newest: int, anchor: Array, scale: Array, reach: float
) -> Array:
    A = gram[: len(U), : len(U)].copy()
    A.flat[:: len(U) + 1] *= 1 + RIDGE
    A[newest, newest] = gram[newest, newest]
    _, c, failed = dposv(A, np.ones(len(U)))
    offset = (c / c.sum()).astype(np.float32) @ U
    return anchor + (offset if not failed and offset @ offset <= reach * reach else U[newest]) / scale


@kernel(_extrapolated_at_once, price=1.5e9, summing=True)
def extrapolated(U: Array, gram: Array, newest: int, anchor: Array, scale: Array, reach: float) -> Array:
    c, offset = _coefficients(gram, len(U), newest), np.zeros(anchor.size, np.float32)
    for i in range(len(U)):
        weight, row = np.float32(c[i]), U[i]
        for j in range(offset.size):
            offset[j] += weight * row[j]
    u, square = np.empty(anchor.size), 0.0
    for j in range(u.size):
        u[j], square = anchor[j] + offset[j] / scale[j], square + np.float64(offset[j]) ** 2
    if not square <= reach * reach:
        for j in range(u.size):
            u[j] = anchor[j] + U[newest, j] / scale[j]
    return u
