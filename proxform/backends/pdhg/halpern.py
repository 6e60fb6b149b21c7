"""One cycle of the reflected Halpern iteration, after Lu and Yang."""

from proxform.backends.metrics.base import Step
from proxform.backends.pdhg.cycle import Cycle, End
from proxform.linalg.vectors import combine

SUFFICIENT = 0.2  # restart when the step has shrunk to this share of the first one
SHARE, LONGEST = 0.2, 40  # a step is measured after this share of its cycle so far, or after so many steps


class Halpern(Cycle):
    """With T one PDHG step:  u ← (k+1)/(k+2)·(2·T(u) − u) + 1/(k+2)·u⁰"""

    first: float  # the length of the first step,
    last: float  # and of the latest one that was measured,
    safe: Step  # which ended here
    anchored, damping = True, 1.0
    due = 0  # the next step that is measured

    def step(self) -> Step:
        metric, k, u = self.metric, self.k, self.u
        step, Tu = metric.pdhg(u)
        w, gamma = (k + 1) / (k + 2) if self.anchored else 1.0, self.damping * metric.reflection
        self.u, self.k = combine(w * (1 + gamma), Tu, -w * gamma, u, 1 - w, self.u0), k + 1

        if k == self.due:
            r = metric.distance(Tu, u)
            if k == 0:
                self.first = r
            elif r > self.last and (excess := metric.overshoot(Tu - u)):
                self.end = End(self.safe, k, excess=excess)
            elif r <= SUFFICIENT * self.first or metric.is_due(k, self.before):
                self.end = End(step, k)
            self.last, self.safe = r, step
            self.due = k + max(metric.stage, min(int(SHARE * k), LONGEST))
        return step


class OverRelaxation(Halpern):
    """u ← u + 1.9·(T(u) − u). Without the pull to u⁰ it goes twice as far, unless the iterates circle."""

    anchored, damping = False, 0.9
