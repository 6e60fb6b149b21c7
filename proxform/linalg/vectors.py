"""Vector updates in one pass over memory."""

import numpy as np

from proxform.arrays import Array, norm
from proxform.kernels import kernel


@kernel(lambda a, x, b, y, c, z: a * x + b * y + c * z if c else a * x + b * y)
def combine(a: float, x: Array, b: float, y: Array, c: float, z: Array) -> Array:
    """a·x + b·y + c·z"""
    out = np.empty(x.size)
    for i in range(x.size):
        out[i] = a * x[i] + b * y[i] + c * z[i]
    return out


def extrapolate(new: Array, old: Array, theta: float) -> Array:
    """new + theta·(new − old)"""
    return combine(1.0 + theta, new, -theta, old, 0.0, old)


@kernel(lambda x, w, y: x + w * y)
def add_product(x: Array, w: Array, y: Array) -> Array:
    """x + w∘y"""
    out = np.empty(x.size)
    for i in range(x.size):
        out[i] = x[i] + w[i] * y[i]
    return out


@kernel(lambda w, x, y: w * (x - y))
def weighted_difference(w: Array, x: Array, y: Array) -> Array:
    """w∘(x − y)"""
    out = np.empty(x.size)
    for i in range(x.size):
        out[i] = w[i] * (x[i] - y[i])
    return out


@kernel(lambda w, x, y: norm(w * (x - y)), summing=True)
def weighted_distance(w: Array, x: Array, y: Array) -> float:
    """‖w∘(x − y)‖"""
    total = 0.0
    for i in range(x.size):
        total += (w[i] * (x[i] - y[i])) ** 2
    return np.sqrt(total)


@kernel(lambda q, x, c, force: q * x + c + force)
def slope(q: Array, x: Array, c: Array, force: Array) -> Array:
    """q∘x + c + force"""
    out = np.empty(x.size)
    for i in range(x.size):
        out[i] = q[i] * x[i] + c[i] + force[i]
    return out
