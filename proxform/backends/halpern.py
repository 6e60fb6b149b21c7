"""The default PDHG: the reflected Halpern iteration with restarts, after Lu and Yang."""

from collections.abc import Iterator
from functools import partial
from itertools import count

import numpy as np

from proxform.backends.metrics import Metric
from proxform.backends.strategy import in_best_metric
from proxform.backends.vectors import combine, extrapolate
from proxform.backends.workspace import Workspace
from proxform.form import Point

SUFFICIENT = 0.2  # restart when the step has shrunk to this share of the first one
NECESSARY = 0.5  # or to this share, and has begun to grow


def halpern(work: Workspace, start: Point, adapt_for: float = np.inf) -> Iterator[Point]:
    return in_best_metric(partial(restarted_halpern, adapt_for=adapt_for), work, start)


def restarted_halpern(metric: Metric, start: Point, adapt_for: float = np.inf) -> Iterator[Point]:
    """With u = (x, y) and T one PDHG step:  u ← (k+1)/(k+2)·(2·T(u) − u) + 1/(k+2)·u⁰."""
    x, y = metric.enter(start)
    z0, total = metric.rows(x), 0
    while True:
        x0, y0, first, last = x, y, np.inf, np.inf
        look = max(metric.stage, min(total // 30, 10))  # restarts come soon at first, then more rarely
        for k in count():
            x_next = metric.primal(x, y)
            y_next, z = metric.dual(extrapolate(x_next, x, 1.0), y)
            yield metric.point(x_next, y_next, z)

            if k % look == 0:
                r = metric.distance(x_next - x, y_next - y)
                if k == 0:
                    first = r
                elif (
                    r <= SUFFICIENT * first
                    or last < r <= NECESSARY * first
                    or k >= metric.patience * (total + k)
                ):
                    break
                last = r
            w, gamma = (k + 1) / (k + 2), metric.reflection
            x = combine(w * (1 + gamma), x_next, -w * gamma, x, 1 - w, x0)
            y = combine(w * (1 + gamma), y_next, -w * gamma, y, 1 - w, y0)
        if total < adapt_for:
            metric.adapt(x_next - x0, y_next - y0, z - z0)
        x, y, z0, total = x_next, y_next, z, total + k
