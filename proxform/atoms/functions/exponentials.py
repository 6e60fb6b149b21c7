"""The proxes that need exponentials, in loops that compile to vector instructions.

The system's exp and log take one number at a time, and would cost several times as much.
"""

from math import factorial

import numpy as np
from scipy.special import expit, wrightomega

from proxform.arrays import Array, largest, row_maxima
from proxform.kernels import helper, kernel

LN2_HIGH, LN2_LOW = 0.6931471803691238, 1.9082149292705877e-10  # the first has 21 trailing zero bits
WHOLE = 1.5 * 2.0**52  # adding this rounds a number to an integer, and leaves that in the low bits
EXP_SERIES = tuple(1 / factorial(k) for k in range(12, -1, -1))
LOG_SERIES = tuple(2 / k for k in range(19, 0, -2))
BATCH = 512  # entries that iterate together


@helper
def _exp(x: float) -> float:
    """2ᵏ·eʳ with a small r. Below −708 it is zero."""
    y = min(max(x, -708.0), 709.0)
    rounded = y * (1 / np.log(2.0)) + WHOLE
    r, total = y - (rounded - WHOLE) * LN2_HIGH - (rounded - WHOLE) * LN2_LOW, 0.0
    for coefficient in EXP_SERIES:
        total = total * r + coefficient
    power = np.int64((np.float64(rounded).view(np.int64) + 1023) << 52).view(np.float64)
    return total * power if x >= -708.0 else 0.0


@helper
def _log(x: float) -> float:
    """Of a positive x = 2ᵏ·m, with m near 1."""
    bits = np.float64(x).view(np.int64)
    k = (bits + 0x00095F619980C433) >> 52
    m = np.int64(bits - ((k - 1023) << 52)).view(np.float64)
    s, total = (m - 1) / (m + 1), 0.0
    for coefficient in LOG_SERIES:
        total = total * (s * s) + coefficient
    exponent = np.int64(k | 0x4330000000000000).view(np.float64) - (2.0**52 + 1023)
    return exponent * LN2_HIGH + (s * total + exponent * LN2_LOW)


@helper
def _halley(u: float, e: float, z: float) -> float:
    """The step towards the root of eᵘ + u = z, with e = eᵘ."""
    rate = 1 / (1 + e)
    newton = (z - u - e) * rate
    return newton / (1 + newton * e * rate / 2)


@helper
def _omega(z: Array, w: Array) -> None:
    """The roots of w + log w = z. A guess at log w is right to 0.04, and each step cubes the error."""
    for i in range(z.size):
        large = max(z[i], 1.0)
        small = z[i] - (max(z[i] + 4.5, 0.0) * (1 / 5.5)) ** 3
        w[i] = _log(large) * (1 - 1 / (1 + large)) if z[i] > 1 else small
    for i in range(z.size):
        w[i] += _halley(w[i], _exp(w[i]), z[i])
    for i in range(z.size):
        e = _exp(w[i])
        change = _halley(w[i], e, z[i])
        w[i] = e * (1 + change * (1 + change / 2))


@kernel(wrightomega, effort=80)
def omega(z: Array) -> Array:
    """Wright's function."""
    w = np.empty(z.size)
    _omega(z, w)
    return w


@kernel(lambda v, t: t * wrightomega(v / t - 1 - np.log(t)), effort=80, price=1e9)
def entropy_prox(v: Array, t: Array) -> Array:
    x, z = np.empty(v.size), np.empty(BATCH)
    for top in range(0, v.size, BATCH):
        part, steps, out = v[top : top + BATCH], t[top : top + BATCH], x[top : top + BATCH]
        for i in range(part.size):
            z[i] = part[i] / steps[i] - 1 - _log(steps[i])
        _omega(z[: part.size], out)
        for i in range(part.size):
            out[i] *= steps[i]
    return x


def _logistic_at_once(v: Array, t: Array) -> Array:
    target, long = np.minimum(v, t - v), np.maximum(t, 8.0)
    x = np.minimum(
        np.minimum(target, 0.0), np.where(t > 8, np.log(2 * (np.abs(target) + np.log(long)) / long), 0)
    )
    for _ in range(100):
        p = expit(x)
        x -= (change := (x - target + t * p) / (1 + t * p * (1 - p)))
        if not largest(change) > 1e-7:
            break
    return np.where(v > t / 2, -x, x)


@kernel(_logistic_at_once, effort=100, price=1e9)
def logistic_prox(v: Array, t: Array) -> Array:
    """Solve x + t/(1 + e⁻ˣ) = v. By symmetry x ≤ 0, where Newton's method descends to the root."""
    out, target = np.empty(v.size), np.empty(BATCH)
    for top in range(0, v.size, BATCH):
        part, steps, x = v[top : top + BATCH], t[top : top + BATCH], out[top : top + BATCH]
        for i in range(x.size):
            target[i] = min(part[i], steps[i] - part[i])
            # With a long step, skip the stretch on which each Newton step gains only one unit.
            skip = _log(2 * (abs(target[i]) + _log(max(steps[i], 8.0))) / max(steps[i], 8.0))
            x[i] = min(min(target[i], 0.0), skip if steps[i] > 8 else 0.0)
        for _ in range(100):
            moving = 0
            for i in range(x.size):
                e = _exp(x[i])
                change = (
                    ((x[i] - target[i]) * (1 + e) + steps[i] * e) * (1 + e) / ((1 + e) ** 2 + steps[i] * e)
                )
                x[i] -= change
                moving += abs(change) > 1e-7  # the error is now its square
            if not moving:
                break
        for i in range(x.size):
            x[i] = -x[i] if part[i] > steps[i] / 2 else x[i]
    return out


def _log_sum_exp_at_once(V: Array, t: Array) -> Array:
    Z = V - row_maxima(V)
    change = np.log(np.exp(Z).sum(axis=1) / t) - t
    for _ in range(100):
        R = 1 / (1 + (W := wrightomega(Z := Z - change[:, None])))
        excess, slope, bend = W.sum(axis=1) - t, (W * R).sum(axis=1), (W * R**3).sum(axis=1)
        change = excess / (slope - np.minimum(excess * bend / slope, slope) / 2)
        if not (np.abs(excess) > 1e-5 * slope + 1e-14 * t).any():
            break
    return V - wrightomega(Z - change[:, None])


@kernel(_log_sum_exp_at_once, effort=500, price=2e9)
def log_sum_exp_prox(V: Array, t: Array) -> Array:
    """x = v − ω(v − c), where c makes the ω sum to t.

    That sum is convex and falls in c, so Halley's method climbs to the root from below.
    """
    X, width = np.empty(V.shape), V.shape[1]
    height = max(BATCH // width, 1)
    Z, R, change = np.empty((height, width)), np.empty((height, width)), np.empty(height)
    for top in range(0, len(V), height):
        W, steps = X[top : top + height], t[top : top + height]
        z, w, r = Z[: len(W)].ravel(), W.ravel(), R.ravel()
        for i in range(len(W)):
            most = V[top + i].max()
            for j in range(width):
                Z[i, j] = V[top + i, j] - most
        for k in range(z.size):
            w[k] = _exp(z[k])
        for i in range(len(W)):  # no ω exceeds t, so each is at least e^(v − c − t)
            change[i] = np.log(W[i].sum() / steps[i]) - steps[i]
        for _ in range(100):
            for i in range(len(W)):
                for j in range(width):
                    Z[i, j] -= change[i]
            _omega(z, w)
            for k in range(z.size):
                r[k] = 1 / (1 + w[k])
            moving = 0
            for i in range(len(W)):
                excess, slope, bend = -steps[i], 0.0, 0.0
                for j in range(width):
                    rate = W[i, j] * R[i, j]
                    excess, slope, bend = excess + W[i, j], slope + rate, bend + rate * R[i, j] ** 2
                change[i] = excess / (slope - min(excess * bend / slope, slope) / 2)
                moving += abs(excess) > 1e-5 * slope + 1e-14 * steps[i]
            if not moving:
                break
        for i in range(len(W)):
            for j in range(width):
                fall = change[i] * R[i, j]
                W[i, j] = V[top + i, j] - W[i, j] * (1 - fall + (fall * R[i, j]) * fall / 2)
    return X
