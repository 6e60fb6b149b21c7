"""Proofs of infeasibility and of unboundedness, built from the drift of the iterates and then checked.

Both need nothing from an atom but its prox, taken far away along the drift.
"""

from typing import NamedTuple

import numpy as np
from scipy.sparse.linalg import LinearOperator, lsqr

from proxform.arrays import Array, dot, largest, norm
from proxform.backends.scaling import Scaling
from proxform.backends.stopping import Verdict
from proxform.form import ProxForm

PROOF = 1e7  # a certificate must rule out every point up to this multiple of the problem's scale
POLISHES, POLISH_STEPS = 2, 25  # for a drift that rules out points of the iterate's size, but no more
FAR = 1e8  # distance at which a projection shows a set's normal, with half the digits left
HORIZON = 1e40  # distance at which an atom is indistinguishable from its recession function
NUDGE = 1e-10  # step at the horizon: it only moves a direction into the recession function's domain
ROUNDING = 1e-14  # share of a sum's terms that its rounding error can reach


class Farkas(NamedTuple):
    """y is normal to dom h at z, s to dom g at x, Kᵀy + s ≈ 0, and yᵀz + sᵀx = −1."""

    x: Array
    y: Array
    z: Array
    s: Array


def infeasibility(
    form: ProxForm, scaling: Scaling, now: Verdict, drift: Array, polishes: int = POLISHES
) -> Farkas | None:
    """Any feasible x has (Kᵀy + s)ᵀx ≤ yᵀz + sᵀx. If that is negative, a feasible x must be huge."""
    D, E, K = scaling.D, scaling.E, form.K
    length, size = largest(drift / D), max(scaling.primal, largest(now.x / E))
    if not 0 < length < np.inf:
        return None
    v = now.z + FAR * size / length * drift / D**2
    z = form.h.nearest(v, 1 / D**2)
    y = D**2 * (v - z)
    Kty = K.adjoint(y)
    u = now.x - E**2 * Kty
    x = form.g.nearest(u, E**2)
    s = (u - x) / E**2
    support = dot(y, z) + dot(s, x)
    # A normal is a difference of far points, so it is only as exact as they are.
    noise = ROUNDING * (
        dot(np.abs(D**2 * v * (y != 0)), np.abs(z)) + dot(np.abs(u / E**2 * (s != 0)), np.abs(x))
    )
    leak = largest(E * (Kty + s)) + 1e-2 * ROUNDING * FAR * size * y.any()
    if -support > noise + PROOF * size * leak:
        return Farkas(x, y / -support, z, s / -support)
    if polishes and -support > noise + max(size, np.abs(now.x / E).sum()) * leak:
        return infeasibility(form, scaling, now, _without_leak(form, scaling, y, s), polishes - 1)
    return None


def _without_leak(form: ProxForm, scaling: Scaling, y: Array, s: Array) -> Array:
    """The nearest y, with the same zeros, for which Kᵀy vanishes wherever s does."""
    K, D, E = form.K, scaling.D * (y != 0), scaling.E * (s == 0)
    A = LinearOperator(
        K.shape[::-1], lambda v: E * K.adjoint(D * v), lambda u: D * K.apply(E * u), dtype=float
    )
    return y - D * lsqr(A, E * K.adjoint(y), atol=1e-12, btol=1e-12, iter_lim=POLISH_STEPS)[0]


def descent_ray(form: ProxForm, scaling: Scaling, now: Verdict, drift: Array) -> Array | None:
    """A direction along which the objective falls for ever. It proves nothing without a feasible point."""
    D, E, f = scaling.D, scaling.E, form.f
    length = largest(drift / E)
    if not 0 < length < np.inf:
        return None
    reach = HORIZON * scaling.primal
    step = NUDGE * reach / scaling.dual
    x = form.g.prox(reach / length * drift * (f.q == 0), step * E**2)
    Kx = form.K.apply(x)
    z = form.h.prox(Kx, step / D**2)
    slope = dot(f.c, x) + form.g.value(x) + form.h.value(z)
    leak = max(scaling.dual, largest(now.y / D)) * largest(D * (Kx - z))
    leak += scaling.primal * largest(E * f.curvature(x))
    if -slope > PROOF * leak + reach * scaling.dual / PROOF + ROUNDING * dot(np.abs(f.c), np.abs(x)):
        return x / norm(x)
    return None
