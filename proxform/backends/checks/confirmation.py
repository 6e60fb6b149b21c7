"""Whether a point that has passed the termination test owes that to terms which are huge and cancel.

Beside a price of 1e8 on something that is zero, any residual looks small. So here the residuals are not
compared with their terms, but with what is at stake. A run that fails this goes on: at a true optimum the
residuals then fall to rounding, and any other point moves.
"""

import numpy as np
from scipy.sparse.linalg import LinearOperator, lsqr

from proxform.arrays import Array, dot, largest
from proxform.atoms.blocks import Blocks
from proxform.backends.checks.estimate import TIGHT, Guess
from proxform.backends.checks.residuals import Candidate, Errors
from proxform.backends.checks.terms import ROUNDING, Terms
from proxform.form import ProxForm

ALLOWANCE = 30.0  # times eps, since the errors below are bounds from above
SLIGHT, LSQR_STEPS = 1e-5, 30  # a relative change of the multipliers, and the steps to find the best one


def confirmation(form: ProxForm, at: Candidate, terms: Terms, guess: Guess, eps: float) -> Errors:
    r_primal = _beyond_rounding(at.r_primal, terms.rows) * form.h.restricted
    r_dual = _beyond_rounding(at.r_dual, np.abs(at.gradient) + terms.subgradient + terms.forces)
    rounding = ROUNDING * dot(terms.multipliers, terms.rows)
    slack = _complementarity(form.h, at.z, at.y) + _complementarity(form.g, at.x, at.s)
    own = 1 + TIGHT * form.h.sizes(np.abs(at.z) + form.h.shifts)
    at_stake = stake(form, at, terms, guess)
    return Errors(
        largest(r_primal / own) / ALLOWANCE,
        _gain(form, at, r_dual, guess, eps * at_stake * ALLOWANCE) / at_stake / ALLOWANCE,
        (dot(np.abs(at.y), np.abs(r_primal)) + max(terms.excesses[0] - rounding, 0.0) + slack)
        / at_stake
        / ALLOWANCE,
    )


def stake(form: ProxForm, at: Candidate, terms: Terms, guess: Guess) -> float:
    """The size of the objective without its constant."""
    size = terms.objective - max(abs(at.objective) - abs(at.objective - form.f.constant), 0.0)
    return max(size, min(1.0, guess.objective))


def _beyond_rounding(residual: Array, terms: Array) -> Array:
    return residual * (np.abs(residual) > ROUNDING * terms)


def _complementarity(part: Blocks, z: Array, y: Array) -> float:
    """A projection onto a cone rounds the small entries of y, and huge entries of z can make that matter."""
    total = 0.0
    for block in part:
        if block.atom.is_set and block.atom.has_cone_scaling:
            products = block.argument(z) * y[block.where] / (1.0 if block.scale is None else block.scale)
            products = products.reshape(-1, block.atom.width)
            total += np.abs(_beyond_rounding(products.sum(axis=1), np.abs(products).sum(axis=1))).sum()
    return total


def _gain(form: ProxForm, at: Candidate, r: Array, guess: Guess, enough: float) -> float:
    """What a proximal gradient step gains, if it may move each entry of x by its reach."""
    reach = _reach(form, at, guess)
    if (bound := dot(np.abs(r), reach)) < enough / 2:
        return bound
    curvature = form.f.diagonal + (
        form.K.entrywise(2).adjoint(form.h.curvatures) if form.h.smooth.any() else 0
    )
    slopes = np.maximum(np.abs(r), ROUNDING * np.abs(at.s))
    step = 1 / form.g.pool(slopes / reach + np.maximum(curvature, 0) + 1e-100)
    gain = abs(dot(r, form.g.prox(at.x + step * (at.s - r), step) - at.x))
    return gain if gain <= enough else min(gain, dot(np.abs(_left_by_multipliers(form, at, r, reach)), reach))


def _left_by_multipliers(form: ProxForm, at: Candidate, r: Array, reach: Array) -> Array:
    """What a slight change of y cannot cancel, in the rows at a bound or a kink, where y is free."""
    free = np.zeros(at.y.size)
    for block in form.h:
        if block.atom.linear and block.atom.width == 1:
            y = at.y[block.where]
            free[block.where] = np.abs(y) * (block.atom.slack(block.argument(at.z), y) == -np.inf)
    K = form.K
    A = LinearOperator(
        K.shape[::-1], lambda v: reach * K.adjoint(free * v), lambda u: free * K.apply(reach * u), dtype=float
    )
    change = lsqr(A, reach * r, atol=1e-9, btol=1e-9, iter_lim=LSQR_STEPS)[0]
    return r - K.adjoint(free * np.clip(change, -SLIGHT, SLIGHT))


def _reach(form: ProxForm, at: Candidate, guess: Guess) -> Array:
    """The size of each entry, and how far it can move before one of its rows has changed by its own size."""
    rates = form.K.entrywise(1).adjoint(1 / (np.abs(at.z) + form.h.shifts + 1e-100))
    return np.abs(at.x) + np.maximum(guess.entries, 1 / np.where(rates > 0, rates, np.inf))
