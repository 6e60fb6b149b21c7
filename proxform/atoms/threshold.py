"""The one search behind the simplex, the 1-norm ball, and the proxes of max and its relatives."""

import numpy as np

from proxform.arrays import Array
from proxform.kernels import kernel


@kernel(effort=5000, price=1e9)
def balance(V: Array, a: Array, step: Array, lower: Array, upper: Array, total: Array) -> Array:
    """For each row, the λ at which Σ a·clip(v − λ·step·a, lower, upper) equals `total`.

    The sum falls piecewise linearly in λ. Newton's method lands on the root from its piece; a step
    that would leave the bracket is replaced by bisection.
    """
    roots = np.empty(len(V))
    for i in range(len(V)):
        low, high, excess, slope = np.inf, -np.inf, -total[i], 0.0
        for j in range(V.shape[1]):
            rate = step[i, j] * a[i, j]
            excess += a[i, j] * V[i, j]
            slope += a[i, j] * rate
            for bound in (lower[i, j], upper[i, j]):
                if np.isfinite(bound):
                    low, high = min(low, (V[i, j] - bound) / rate), max(high, (V[i, j] - bound) / rate)
        first, last, root = low, high, excess / slope
        low, high = -np.inf, np.inf
        for _ in range(200):
            excess, slope, mass = -total[i], 0.0, abs(total[i])
            for j in range(V.shape[1]):
                free = V[i, j] - root * step[i, j] * a[i, j]
                x = min(max(free, lower[i, j]), upper[i, j])
                excess += a[i, j] * x
                mass += abs(a[i, j] * x)
                slope += a[i, j] * a[i, j] * step[i, j] * (x == free)
            if abs(excess) <= 1e-15 * mass:
                break
            low, high = (root, high) if excess > 0 else (low, root)
            guess = root + excess / slope
            if guess == root:
                break
            if not low < guess < high:
                margin = 1e-15 * (abs(first) + abs(last)) + 1e-300
                guess = (max(low, first - margin) + min(high, last + margin)) / 2
                if not low < guess < high:
                    break
            root = guess
        roots[i] = root
    return roots


def water_level(V: Array, total: Array, cap: Array | float = np.inf) -> Array:
    """For each row, as a column, the θ at which Σ clip(v − θ, 0, cap) equals `total`."""
    ones = np.ones(V.shape)
    return balance(np.ascontiguousarray(V), ones, ones, 0 * ones, cap * ones, total)[:, None]
