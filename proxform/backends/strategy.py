"""Which metric to run in, and when to change it."""

from collections.abc import Callable, Iterator

import numpy as np

from proxform.backends.active_set import newton_on_support
from proxform.backends.diagonal import DiagonalMetric
from proxform.backends.factored import FactoredMetric
from proxform.backends.metrics import Metric, step_cost
from proxform.backends.systems import RUN, Plan, best_plan, dense_plan
from proxform.backends.workspace import Workspace
from proxform.form import Point

AT_ONCE = 3e7  # nanoseconds: a factored run this cheap is not worth trying to avoid
TRIAL = 0.1  # share of a factored run's price that is first spent without a factor
PLANNING = 300  # nanoseconds per nonzero that it takes to count a sparse factor's entries


def in_best_metric(
    run: Callable[[Metric, Point], Iterator[Point]], work: Workspace, start: Point, guarded: bool = False
) -> Iterator[Point]:
    """Start without a factor unless one is cheap, and get one when the trend says that it pays."""
    form, cost = work.form, step_cost(work.form)
    K, P = form.K, form.f.P
    least = 1.5 * RUN * cost  # a factored run with a free factor
    entries = K.entries + (0 if P is None else P.entries)

    def price(plan: Plan | None) -> float:
        """Of a run in the factored metric, in nanoseconds."""
        return np.inf if plan is None else plan.cost + least

    def plan() -> Plan | None:
        return work.keep("plan", lambda: best_plan(K, P))

    def pays(steps: int) -> bool:
        spent, ahead = steps * cost, work.steps_to_go() * cost
        if spent < TRIAL * least or ahead < least:
            return False
        planned = spent > min(PLANNING * entries, TRIAL * price(dense_plan(K, P)))
        return planned and min(ahead, spent / TRIAL) > price(plan())

    if work.memory.point is not None and (guess := newton_on_support(work, start.x)) is not None:
        yield (start := Point(guess, form.h.gradient(K.apply(guess))))
    if P is None and not form.terms:
        yield from run(DiagonalMetric(work), start)
    if "system" not in work.kept and not (20 * PLANNING * entries < AT_ONCE and price(plan()) < AT_ONCE):
        checks = len(work.errors)
        for steps, point in enumerate(run(DiagonalMetric(work, guarded), start)):
            yield point
            if checks < (checks := len(work.errors)) and pays(steps):
                start = point
                break
    chosen = plan()
    assert chosen is not None
    yield from run(FactoredMetric(work, chosen), start)
