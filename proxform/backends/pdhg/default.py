"""The default PDHG, for  min f(x) + g(x) + h(Kx).  One step T, from u = (x, y), is

    x⁺ = argmin g(x') + ⟨∇f(x) + Kᵀy, x'⟩ + ½‖x' − x‖² in the primal metric
    y⁺ = prox of h* with step R, at y + R·K(2x⁺ − x)

Its parts, from the outside in:

1. `working_sets/stages.py` leaves out the columns and rows that are at rest.
2. `metrics/basis.py` changes the basis, if nearly collinear columns hold the run up.
3. `metrics/frames.py` rescales the inside of each cone, if uneven entries do.
4. `newton/finish.py` takes Newton steps, when they promise to be cheaper than going on.
5. `metrics/choice.py` picks the primal metric: diagonal, or a factor of P + KᵀRK.
6. `cycles`, below, restarts the run from time to time, and renews the step sizes there.
7. `anderson.py` or `halpern.py` combines the steps of one cycle.
8. `Metric.pdhg`, in `metrics/base.py`, is T.
"""

from collections.abc import Iterator
from functools import partial

import numpy as np

from proxform.backends.metrics.base import Metric, Step
from proxform.backends.metrics.basis import in_best_basis
from proxform.backends.metrics.choice import in_best_metric
from proxform.backends.metrics.frames import in_best_frames
from proxform.backends.newton.finish import with_finish
from proxform.backends.pdhg.anderson import anderson as anderson_cycle
from proxform.backends.pdhg.halpern import halpern
from proxform.backends.working_sets.stages import in_working_sets
from proxform.backends.workspace import Workspace
from proxform.form import Point

WAIT = 1.3  # after steps that were too long, the run grows by this factor before they are lengthened again


def restarted(
    work: Workspace, start: Point, anderson: bool = True, adapt_for: float = np.inf
) -> Iterator[Point]:
    run = partial(in_best_metric, partial(cycles, anderson=anderson, adapt_for=adapt_for), guarded=True)
    run = partial(in_best_basis, partial(in_best_frames, partial(with_finish, run)))
    return in_working_sets(run, work, start) if adapt_for == np.inf else run(work, start)


def cycles(metric: Metric, start: Point, anderson: bool, adapt_for: float) -> Iterator[Point]:
    """Anderson's cycles are faster, but only Halpern's are sure to converge: one follows each that fails."""
    x, y = metric.enter(start)
    anchor, total, lengthen_from, failed = Step(x, y, metric.rows(x)), 0, 0.0, False
    while True:
        cycle = anderson_cycle if anderson and not failed else halpern
        end, length, failed, excess = yield from cycle(metric, anchor, total)
        if excess:
            metric.shorten(excess)
            lengthen_from = WAIT * (total + length)
        elif total < adapt_for and (not failed or metric.is_due(length, total)):
            if total >= lengthen_from:
                metric.lengthen()
            metric.adapt(*(now - then for now, then in zip(end, anchor)))
        anchor, total = end, total + length
