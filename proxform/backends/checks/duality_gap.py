"""A duality gap that is valid at any point, if every entry of x is bounded or has curvature of its own.

Any multipliers y then give a lower bound on the optimum, whatever the dual residual. On a large model that
proves the accuracy sooner: a few entries slide along nearly flat valleys, with a slope that gains nothing.
"""

import numpy as np

from proxform.arrays import Array, dot, largest, rms
from proxform.backends.checks.residuals import Candidate
from proxform.form import ProxForm


def largest_gain(form: ProxForm, at: Candidate) -> float:
    """How far the Lagrangian can fall if x moves anywhere within its bounds; from above, by convexity."""
    (lower, upper, plain), q = form.bounds, form.f.q
    slope = at.r_dual - at.s * plain  # a box is its own bound, so it needs no subgradient
    move = np.minimum(np.maximum(-slope / q, lower - at.x), upper - at.x)  # NaN where nothing pulls
    move[slope == 0] = 0.0
    return -dot(move, slope + q * move / 2)


def worst_entry(
    form: ProxForm, at: Candidate, errors: Array, rest: float, objective: float, eps: float
) -> float:
    """The largest of the dual `errors`, or their mean if the gap proves as much. h adds `rest` to it."""
    if (worst := largest(errors)) <= eps or not form.is_bounded:
        return worst
    return float(np.fmin(worst, np.maximum(rms(errors), (largest_gain(form, at) + rest) / objective)))
