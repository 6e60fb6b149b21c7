"""The default PDHG, for  min f(x) + g(x) + h(Kx).  One step T, from u = (x, y), is

    x⁺ = argmin g(x') + ⟨∇f(x) + Kᵀy, x'⟩ + ½‖x' − x‖² in the primal metric
    y⁺ = prox of h* with step R, at y + R·K(2x⁺ − x)

With a diagonal metric this is PDHG. With the metric P + KᵀRK it is Douglas-Rachford splitting, or ADMM.
T is `Metric.pdhg`. `anderson.py` or `halpern.py` combines the steps of one cycle, and this file restarts.
"""

from contextlib import suppress

import numpy as np

from proxform import costs
from proxform.backends.method import Method
from proxform.backends.metrics.base import Step
from proxform.backends.metrics.diagonal import DiagonalMetric
from proxform.backends.metrics.factored import FactoredMetric
from proxform.backends.pdhg.anderson import Anderson
from proxform.backends.pdhg.compiled import Twin
from proxform.backends.pdhg.cycle import Cycle, End
from proxform.backends.pdhg.fused import Fused
from proxform.backends.pdhg.halpern import Halpern, OverRelaxation
from proxform.backends.workspace import Workspace
from proxform.form import Point
from proxform.linalg.plans import Plan

# Fused steps without a history replace Anderson's if u has so many entries, and a step so few nanoseconds
# for each, mostly outside the proxes. The history would then make a step several times as long.
LONG, LEAN = 15_000, 40
TRIAL, SHORTEST_TRIAL = 2e8, 50  # nanoseconds of Anderson's steps come first, if those buy so many
STAGE = 10  # such steps between two that are measured, at least
WAIT = 1.3  # after steps that were too long, the run grows by this factor before they are lengthened again


class RestartedPDHG(Method):
    """Anderson's cycles are faster, but only Halpern's are sure to converge: one follows each that fails.

    The step sizes are renewed at the restarts within the first `adapt_for` steps.
    """

    def __init__(
        self,
        work: Workspace,
        start: Point,
        plan: Plan | None,
        anderson: bool = True,
        adapt_for: float = np.inf,
    ) -> None:
        self.metric = DiagonalMetric(work, guarded=True) if plan is None else FactoredMetric(work, plan, 3)
        self.name, self.cost = "PDHG" if plan is None else "Douglas-Rachford", self.metric.cost
        self.anderson, self.adapt_for, self.total, self.lengthen_from = anderson, adapt_for, 0, 0.0
        x, y = self.metric.enter(start)
        self.anchor, self.fused = Step(x, y, self.metric.rows(x)), Fused(self.metric)
        size = sum(work.form.K.shape)
        self.lean_from = np.inf
        proxes = sum(block.atom.cost for block in (*work.form.g, *work.form.h))
        if self.fused.possible and size > LONG and 2 * proxes < self.cost < LEAN * size:
            trial = TRIAL // (self.cost + costs.HISTORY * size)
            self.lean_from, self.cost = trial if trial >= SHORTEST_TRIAL else 0, self.cost / 2
        self.cycle, self.twin = self.new_cycle(failed=False), Twin(self.metric)

    def step(self) -> None:
        if self.cycle.end is not None:
            self.restart(self.cycle.end)
        self.latest = self.cycle.step()

    def point(self) -> Point:
        return self.metric.point(*self.latest)

    def advance(self, count: int, keep: bool = True) -> None:
        """The same steps, in compiled code where that can take them."""
        last = self.steps + count
        while self.steps < last:
            if self.cycle.end is not None:
                self.restart(self.cycle.end)
            cycle = self.cycle
            unseen = min(cycle.due - cycle.k, last - self.steps - keep) if isinstance(cycle, Halpern) else 0
            if isinstance(cycle, Anderson) and self.twin.serves():
                taken, self.latest = self.twin.advance(cycle, last - self.steps, self.short)
                self.steps += taken
            elif (
                isinstance(cycle, Halpern)
                and unseen
                and self.fused.serves(unseen, self.is_lean or not self.anderson)
            ):
                self.fused.advance(cycle, unseen)
                self.steps += unseen
            else:
                super().advance(1)
            self.length = cycle.length
            if 0 < self.length < self.short:
                return

    def restart(self, end: End) -> None:
        metric, total = self.metric, self.total
        if end.excess:
            metric.shorten(end.excess)
            self.lengthen_from = WAIT * (total + end.length)
        elif total < self.adapt_for and (not end.failed or metric.is_due(end.length, total)):
            if total >= self.lengthen_from:
                metric.lengthen()
            dx, dy, dz = (now - then for now, then in zip(end.step, self.anchor))
            metric.adapt(dx, dy, dz, self.imbalance)
        self.anchor, self.total = end.step, total + end.length
        del self.cycle  # its history is freed before the next is allocated
        self.cycle = self.new_cycle(end.failed)

    @property
    def is_lean(self) -> bool:
        return self.total >= self.lean_from

    def new_cycle(self, failed: bool) -> Cycle:
        if lean := self.is_lean:
            self.metric.stage = STAGE
        if self.anderson and lean and not self.metric.form.is_polyhedral:
            self.acceleration = "over-relaxation"
            return OverRelaxation(self.metric, self.anchor, self.total)
        if self.anderson and not (failed or lean):
            with suppress(MemoryError):  # Halpern's iteration needs no history
                cycle, self.acceleration = (
                    Anderson(self.metric, self.anchor, self.total),
                    "Anderson acceleration",
                )
                return cycle
        self.acceleration = self.acceleration or "Halpern iteration"
        return Halpern(self.metric, self.anchor, self.total)
