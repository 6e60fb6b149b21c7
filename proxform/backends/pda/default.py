"""The default PDA: the proximal distance iteration on a shifted constraint, which converges at finite ρ.

    z  = x + (k − 1)/(k + 2)·(x − previous x)
    x⁺ = argmin f(x') + g(x') + ρ/2·‖Kx' + y/ρ − P(Kz + y/ρ)‖², or one majorised step towards it
    y⁺ = ρ·(w − P(w)) with w = Kz + y/ρ, once x has settled

P projects onto C. The parts, from the outside in:

1. `working_sets/stages.py` leaves out the columns and rows that are at rest.
2. `metrics/basis.py` changes the basis, if nearly collinear columns hold the run up.
3. `metrics/frames.py` rescales the inside of each cone, if uneven entries do.
4. `newton/finish.py` takes Newton steps, when they promise to be cheaper than going on.
5. `metrics/choice.py` picks the majoriser: diagonal, or the exact one through a factor.
6. `shifted_distance`, below, is the recursion.
"""

from collections.abc import Iterator
from functools import partial
from itertools import count

import numpy as np

from proxform.backends.metrics.base import Metric
from proxform.backends.metrics.basis import in_best_basis
from proxform.backends.metrics.choice import in_best_metric
from proxform.backends.metrics.frames import in_best_frames
from proxform.backends.newton.finish import with_finish
from proxform.backends.working_sets.stages import in_working_sets
from proxform.backends.workspace import Workspace
from proxform.form import Point
from proxform.linalg.vectors import extrapolate

INNER = 0.5  # the multipliers move once the inner step is this share of the constraint residual
SHORTEST_STAGE = 10  # steps between two changes of the weights
GROWTH, STALL_STEPS = 1.5, 40  # on a nonconvex model ρ only grows: so much, after a stall so long


def multipliers(work: Workspace, start: Point) -> Iterator[Point]:
    run = partial(in_best_metric, shifted_distance)
    run = partial(in_best_basis, partial(in_best_frames, partial(with_finish, run)))
    return in_working_sets(run, work, start)


def shifted_distance(metric: Metric, start: Point, convex: bool = True) -> Iterator[Point]:
    """Minimise f(x) + g(x) + ρ/2·dist(Kx + y/ρ, C)² by accelerated majorisation, and update y.

    ρ is the metric's R, so each row has its own. The gradient of the penalty at z is Kᵀŷ, with
    ŷ = ρ·(w − P(w)) and w = Kz + y/ρ, and the metric's primal step from z minimises the surrogate.
    """
    x, y = metric.enter(start)
    previous, k, earlier = x, 1, np.inf
    anchor, since = (x, y, metric.rows(x)), 0
    for step in count(1):
        z = extrapolate(x, previous, (k - 1) / (k + 2))
        y_hat, projection = metric.dual(z, y)
        previous, x = x, metric.primal(z, y_hat)
        yield metric.point(x, y_hat, projection)

        inner, uphill = metric.products(z - x, x - previous)
        k = 1 if uphill > 0 else k + 1
        due = step - since >= max(metric.stage, SHORTEST_STAGE, metric.patience * step)
        residual = metric.dual_square(y_hat - y)
        if 0 < residual >= inner / INNER**2 or (due and convex):
            y, k = y_hat, 1
        if due and convex:
            metric.adapt(*(now - then for now, then in zip((x, y, projection), anchor)))
            anchor, since = (x, y, projection), step
        elif not convex and step % STALL_STEPS == 0:
            if residual > max(earlier / 2, inner):
                metric.set_weight(GROWTH * metric.omega)
            earlier = residual
