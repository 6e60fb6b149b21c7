"""Which metric to run in, and when to change it."""

from collections.abc import Callable, Iterator

import numpy as np

from proxform.backends.metrics.base import Metric
from proxform.backends.metrics.diagonal import DiagonalMetric
from proxform.backends.metrics.factored import FactoredMetric
from proxform.backends.workspace import Workspace
from proxform.form import Point
from proxform.linalg.plans import RUN, Plan, dense_plan

AT_ONCE = 3e7  # nanoseconds: a factored run this cheap is not worth trying to avoid
FREE = 3  # nor is a factor that costs as little as this many steps
TRIAL = 0.07  # share of a factored run's price that is first spent without a factor
PLANNING = 300  # nanoseconds per nonzero that it takes to count a sparse factor's entries
TREND = 0.7  # share of the run over which its trend is read
TRUST = 0.6, 2.0  # the steps that are left, over the trend's forecast: most runs speed up, but LPs slow down


def in_best_metric(
    run: Callable[[Metric, Point], Iterator[Point]], work: Workspace, start: Point, guarded: bool = False
) -> Iterator[Point]:
    """Start without a factor unless one is cheap, and get one when the trend says that it pays."""
    if work.form.f.P is None and not work.form.terms:
        yield from run(DiagonalMetric(work), start)
    factor = _Factor(work)
    if work.kept.system is None and not factor.is_cheap():
        checks = len(work.errors)
        for steps, point in enumerate(run(DiagonalMetric(work, guarded), start)):
            yield point
            if checks < (checks := len(work.errors)) and factor.pays(steps):
                start = point
                break
    plan = work.plan()
    assert plan is not None
    yield from run(FactoredMetric(work, plan), start)


class _Factor:
    """The prospects of a run in the factored metric. Prices are in nanoseconds."""

    def __init__(self, work: Workspace) -> None:
        self.work, self.K, self.P = work, work.form.K, work.form.f.P
        self.step = work.form.step_cost
        self.least = 1.5 * RUN * self.step  # the price with a free factor
        self.planning = PLANNING * (self.K.entries + (0 if self.P is None else self.P.entries))
        self.dense = dense_plan(self.K, self.P)

    def price(self, plan: Plan | None) -> float:
        return np.inf if plan is None else plan.cost + self.least

    def is_cheap(self) -> bool:
        if self.P is None and self.K.entries <= self.K.shape[0]:
            return False  # K only picks entries, so its factor would be diagonal too
        if (
            self.dense is not None
            and self.dense.factor < FREE * self.step
            and self.K.shape[0] > self.K.shape[1]
        ):
            return True
        return 20 * self.planning < AT_ONCE and self.price(self.work.plan()) < AT_ONCE

    def pays(self, steps: int) -> bool:
        spent = steps * self.step
        ahead = TRUST[self.work.form.is_linear] * self.work.steps_to_go(TREND) * self.step
        if spent < TRIAL * self.least or ahead < self.least:
            return False
        planned = spent > min(self.planning, TRIAL * self.price(self.dense))
        return planned and min(ahead, spent / TRIAL) > self.price(self.work.plan())
