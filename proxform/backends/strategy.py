"""Which metric to run in, and when to change it."""

from collections.abc import Callable, Iterator

import numpy as np

from proxform.backends.metrics import DiagonalMetric, FactoredMetric, Metric, T
from proxform.backends.systems import Plan, best_plan, dense_plan
from proxform.backends.workspace import Workspace
from proxform.form import Point, ProxForm

STEP_OVERHEAD = 12_000  # nanoseconds of interpreter time in one step
EASY_RUN = 150  # steps in the diagonal metric on a well-conditioned model
FACTORED_RUN = 300  # steps in the factored metric on most models
PLANNING = 150  # nanoseconds per nonzero that it takes to count a sparse factor's entries


def step_cost(form: ProxForm) -> float:
    """Nanoseconds for one step in the diagonal metric."""
    products = 2 * form.K.cost + (0 if form.f.P is None else form.f.P.cost)
    return STEP_OVERHEAD + products + form.g.cost + form.h.cost + 4 * sum(form.K.shape)


def in_best_metric(run: Callable[[Metric, Point], Iterator[Point]], work: Workspace, start: Point) -> Iterator[Point]:
    """Start without a factor unless one is cheap, and get one when the trend says that it pays."""
    form, cost = work.form, step_cost(work.form)
    K, P = form.K, form.f.P

    def price(plan: Plan | None) -> float:
        """In steps of the diagonal metric."""
        return np.inf if plan is None else plan.cost / cost + FACTORED_RUN

    def plan() -> Plan | None:
        return work.keep("plan", lambda: best_plan(K, P))

    entries = K.entries + (0 if P is None else P.entries)
    planning = min(PLANNING * entries / cost, price(dense_plan(K, P)) / 4)
    needs_no_factor = P is None and not form.terms
    mode = T("MODE", 0)
    if mode != 2 and (needs_no_factor or mode == 1 or not ("system" in work.kept or (entries < 2e4 and price(plan()) < 8 * EASY_RUN))):
        checks = len(work.errors)
        for steps, point in enumerate(run(DiagonalMetric(work), start)):
            yield point
            if mode != 1 and len(work.errors) > checks and not needs_no_factor:
                checks, ahead = len(work.errors), work.steps_to_go()
                if steps >= planning and ahead > FACTORED_RUN and min(ahead, 8 * steps) > price(plan()):
                    start = point
                    break
    chosen = plan()
    assert chosen is not None
    yield from run(FactoredMetric(work, chosen), start)
