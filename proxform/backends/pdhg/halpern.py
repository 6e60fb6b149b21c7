"""One cycle of the reflected Halpern iteration, after Lu and Yang."""

from itertools import count

import numpy as np

from proxform.backends.metrics.base import Cycle, End, Metric, Step
from proxform.linalg.vectors import combine

SUFFICIENT = 0.2  # restart when the step has shrunk to this share of the first one


def halpern(metric: Metric, anchor: Step, before: int) -> Cycle:
    """With T one PDHG step:  u ← (k+1)/(k+2)·(2·T(u) − u) + 1/(k+2)·u⁰, after `before` steps of the run."""
    u = u0 = metric.pack(anchor.x, anchor.y)
    first, last, safe = np.inf, np.inf, anchor
    for k in count():
        step, Tu = metric.pdhg(u)
        yield metric.point(*step)

        if k % metric.stage == 0:
            r = metric.distance(Tu, u)
            if k == 0:
                first = r
            elif r > last and (excess := metric.overshoot(Tu - u)):
                return End(safe, k, excess=excess)
            elif r <= SUFFICIENT * first or metric.is_due(k, before):
                break
            last, safe = r, step
        w, gamma = (k + 1) / (k + 2), metric.reflection
        u = combine(w * (1 + gamma), Tu, -w * gamma, u, 1 - w, u0)
    return End(step, k)
