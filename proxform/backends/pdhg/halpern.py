"""One cycle of the reflected Halpern iteration, after Lu and Yang."""

from proxform.backends.metrics.base import Step
from proxform.backends.pdhg.cycle import Cycle, End
from proxform.linalg.vectors import combine

SUFFICIENT = 0.2  # restart when the step has shrunk to this share of the first one


class Halpern(Cycle):
    """With T one PDHG step:  u ← (k+1)/(k+2)·(2·T(u) − u) + 1/(k+2)·u⁰"""

    first: float  # the length of the first step,
    last: float  # and of the latest one that was measured,
    safe: Step  # which ended here

    def step(self) -> Step:
        metric, k, u = self.metric, self.k, self.u
        step, Tu = metric.pdhg(u)
        w, gamma = (k + 1) / (k + 2), metric.reflection
        self.u, self.k = combine(w * (1 + gamma), Tu, -w * gamma, u, 1 - w, self.u0), k + 1

        if k % metric.stage == 0:
            r = metric.distance(Tu, u)
            if k == 0:
                self.first = r
            elif r > self.last and (excess := metric.overshoot(Tu - u)):
                self.end = End(self.safe, k, excess=excess)
            elif r <= SUFFICIENT * self.first or metric.is_due(k, self.before):
                self.end = End(step, k)
            self.last, self.safe = r, step
        return step
