"""A quick estimate of a candidate's errors, against sizes that are guessed from the scaling.

It steers a run, and says when the termination test is worth its cost. It proves nothing.
"""

from typing import NamedTuple

import numpy as np

from proxform.arrays import Array, dot, largest, norm, rms
from proxform.backends.checks.duality_gap import worst_entry
from proxform.backends.checks.residuals import Candidate, Errors
from proxform.backends.scaling.sizes import Scaling
from proxform.form import ProxForm

TIGHT = 1e-3  # of a size beyond 1, only this share counts: much of it may be a mere choice of origin
DUAL_SHARE = 1e-2  # gradients have no natural unit of 1, so their floor also grows with their scale


class Guess(NamedTuple):
    """Likely sizes. The termination test uses them only to lower its own."""

    rows: Array  # of the entries of Kx
    multipliers: Array  # of the entries of y
    subgradient: Array  # of those of s
    objective: float
    entries: Array  # of those of x


def _row_sizes(form: ProxForm, scaling: Scaling, at: Candidate) -> Array:
    rows = form.h.sizes(np.abs(at.z) + form.h.shifts) + max(scaling.primal, rms(scaling.D * at.z)) / scaling.D
    return np.minimum(rows, 1 + TIGHT * rows)


def guess_sizes(form: ProxForm, scaling: Scaling, at: Candidate) -> Guess:
    D = scaling.D
    multipliers = D * max(rms(at.y / D), TIGHT * scaling.dual)
    return Guess(
        _row_sizes(form, scaling, at),
        multipliers,
        scaling.dual / scaling.E,
        scaling.primal * scaling.dual,
        scaling.primal * scaling.E,
    )


def estimate(form: ProxForm, scaling: Scaling, at: Candidate, eps: float) -> Errors:
    D, E, likely = scaling.D, scaling.E, scaling.primal * scaling.dual
    objective = min(abs(at.objective), 1e300) + min(1.0, likely) + TIGHT * likely / 10
    of_rows = _row_sizes(form, scaling, at)
    primal = excesses = 0.0
    for block in form.h:
        rows = block.where
        if block.atom.is_set:
            primal = max(largest(at.r_primal[rows] / of_rows[rows]), primal)
        else:
            size = norm(D[rows] * (np.abs(at.z[rows]) + form.h.shifts[rows]))
            primal = max(
                norm(D[rows] * at.r_primal[rows]) / (size + scaling.primal * block.atom.size**0.5), primal
            )
            if block.atom.kinked:  # at a kink, a small residual can cost much more than the gap shows
                u, r = block.argument(at.z), at.r_primal[rows]
                excess = block.atom.value(u + r) - block.atom.value(u) - dot(at.y[rows], r)
                primal, excesses = max(excess / objective, primal), excesses + excess

    floor = DUAL_SHARE * scaling.dual + TIGHT * largest(at.y / D) / 10
    sizes = np.abs(at.gradient) + np.abs(at.s) + np.minimum(1, scaling.dual / E) + floor / E
    relative = at.r_dual / sizes
    # Where f is strongly convex, a residual r can hide only r²/2q of the objective, so its mean will do.
    firm = form.f.q > 0
    r = at.r_dual[firm]
    if r.size and dot(r, r / form.f.q[firm]) <= eps * objective:
        relative[firm] = rms((at.r_dual / (sizes + np.abs(form.f.c)))[firm])
    return Errors(
        primal, max(worst_entry(form, at, relative, excesses, objective, eps), at.moved), at.gap / objective
    )
