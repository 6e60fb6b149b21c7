"""The one test of optimality, in the user's units, at the point that is returned.

With y ∈ ∂h(z) and s ∈ ∂g(x), both exact because a prox gave them, x is optimal when

    Kx − z = 0    and    ∇f(x) + s + Kᵀy = 0,

and the duality gap is xᵀ(∇f + s + Kᵀy) − yᵀ(Kx − z). Each residual is measured entry by entry against
the sizes of its own terms, plus a floor: the smaller of 1 and the problem's scale.
"""

from typing import NamedTuple

import numpy as np

from proxform.arrays import Array, dot, largest, norm, rms
from proxform.backends.scaling import Scaling
from proxform.form import Point, ProxForm

ROUNDING = 1e-4  # times eps, the share of the largest quantities that rounding may leave in a residual
DUAL_SHARE = 1e-2  # gradients have no natural unit of 1, so their floor also grows with their scale


class Verdict(NamedTuple):
    """A point with all its parts, and its relative errors."""

    x: Array
    y: Array
    z: Array
    s: Array
    objective: float
    primal: float
    dual: float
    gap: float

    @property
    def error(self) -> float:
        total = self.primal + self.dual + self.gap
        return max(self.primal, self.dual, self.gap) if total == total else np.inf


def judge(form: ProxForm, scaling: Scaling, point: Point, eps: float) -> Verdict:
    D, E = scaling.D, scaling.E
    x, y, z, s, Kx, Kty = _complete(form, scaling, point)
    gradient = form.f.gradient(x)
    r_primal, r_dual = Kx - z, gradient + s + Kty
    scaled_x = x / E
    primal_scale = max(scaling.primal, rms(scaled_x))

    primal, rounding = 0.0, None
    for block in form.h:
        rows, atom = block.where, block.atom
        size = np.abs(z[rows]) if block.shift is None else np.abs(z[rows]) + np.abs(block.shift)
        if atom.is_set:
            size = size if atom.width == 1 else np.sqrt(atom.pool(size * size))
            allowed = size + np.minimum(1, primal_scale / D[rows])
            worst, spread = largest(r_primal[rows] / allowed), ROUNDING * largest(scaled_x) / D[rows]
            # Terms that cancel in a row may explain its residual. Finding their size costs two products.
            if worst > eps >= largest(r_primal[rows] / (allowed + spread)):
                rounding = _rounding(form, x) if rounding is None else rounding
                terms = np.sqrt(atom.pool(rounding[rows] ** 2))
                worst = largest(r_primal[rows] / (allowed + np.minimum(terms + ROUNDING * spread, spread)))
            primal = max(worst, primal)
        else:  # not a constraint: what counts is the objective, below
            allowed = norm(D[rows] * size) + primal_scale * atom.size**0.5
            primal = max(norm(D[rows] * r_primal[rows]) / allowed, primal)

    floor = DUAL_SHARE * scaling.dual + ROUNDING * largest(y / D)
    sizes = np.abs(gradient) + np.abs(s) + np.minimum(1, scaling.dual / E) + floor / E
    relative = r_dual / sizes

    h_at_z = form.h.value_at(z, y)
    objective = dot(x, gradient + form.f.c) / 2 + form.f.constant + form.g.value_at(x, s) + h_at_z
    product = scaling.primal * scaling.dual
    allowed = min(abs(objective), 1e300) + min(1.0, product) + ROUNDING * product
    # Where f is strongly convex, a residual r can hide only r²/2q of the objective, so its mean will do.
    firm = form.f.q > 0
    if firm.any() and dot(r_dual[firm], r_dual[firm] / form.f.q[firm]) <= eps * allowed:
        relative[firm] = rms((r_dual / (sizes + np.abs(form.f.c)))[firm])
    dual = largest(relative)
    along_x, along_y = dot(x, r_dual), dot(y, r_primal)
    gap = max(abs(along_x - along_y), abs(along_x), abs(along_y)) / allowed
    if max(primal, dual, gap) <= eps:
        # The user sees h at Kx, not at z. Outside its domain, the residual must be mere rounding.
        seen = form.h.value(Kx) - h_at_z
        gap = max(gap, abs(seen) / allowed if np.isfinite(seen) else primal / ROUNDING)
        if form.audit is not None:
            primal = max(primal, form.audit(x, objective))
    verdict = Verdict(x, y, z, s, objective, primal, dual, gap)
    if primal > eps >= max(dual, gap) and point.z is not None and any(b.atom.smooth for b in form.h):
        # Where a smooth term is flat, z can trail Kx for ever. Its gradient at Kx needs no z.
        return min(verdict, judge(form, scaling, point._replace(z=None), eps), key=lambda found: found.error)
    return verdict


def _rounding(form: ProxForm, x: Array) -> Array:
    """ROUNDING times the size of the terms in each row of Kx, seen by keeping them from cancelling."""
    entries = np.arange(1.0, x.size + 1) ** 2
    return ROUNDING * (np.abs(form.K.apply(x * np.sin(entries))) + np.abs(form.K.apply(x * np.cos(entries))))


def _complete(form: ProxForm, scaling: Scaling, point: Point) -> tuple[Array, ...]:
    """x, y, z, s, Kx and Kᵀy. What the method did not give comes from one prox at a natural step."""
    x, y, z = point.x, point.y, point.z
    Kx, y, z = form.K.apply(x), y.copy(), np.empty(y.size) if z is None else z.copy()
    for block in form.h:
        rows = block.where
        if block.atom.smooth and (point.z is None or not block.atom.exact):
            y[rows], z[rows] = block.atom.gradient(block.argument(Kx)), Kx[rows]
        elif point.z is None:
            R = scaling.weight * scaling.D**2
            v = Kx + y / R
            z[rows] = block.prox(v, 1 / R)
            y[rows] = R[rows] * (v[rows] - z[rows])
    Kty = form.K.adjoint(y)
    if point.s is not None:
        s = point.s()
    elif not form.g:
        s = np.zeros(x.size)
    else:
        step = scaling.E**2 / scaling.weight
        step = step / (1 + step * form.f.q)
        v = x - step * (form.f.gradient(x) + Kty)
        x = form.g.prox(v, step)
        s, Kx = (v - x) / step, form.K.apply(x)
    return x, y, z, s, Kx, Kty
