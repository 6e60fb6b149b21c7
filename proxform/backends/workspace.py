"""What a run may use besides its form: the scaling, the trend of its errors, and what was kept."""

from functools import cached_property

import numpy as np

from proxform.arrays import Array
from proxform.backends.checks.residuals import Candidate
from proxform.backends.memory import Memory
from proxform.backends.scaling.equilibration import equilibrate
from proxform.backends.scaling.sizes import Scaling, measure
from proxform.form import ProxForm
from proxform.linalg.plans import Plan, best_plan
from proxform.operators import spectral_norm


class Halt(Exception):
    """A method cannot go on. The message says why, and the driver returns what it has."""


class Workspace:
    def __init__(self, form: ProxForm, eps: float, memory: Memory | None = None) -> None:
        self.form, self.eps, self.memory = form, eps, memory or Memory()
        self.errors: list[tuple[int, float]] = []  # the step and the error at each check, by the driver
        self.residuals = (1.0, 1.0)
        self.trouble: Candidate | None = None  # the latest point that was judged and failed
        self.polish = False  # whether a Newton finish is allowed, by the driver
        self.kept = self.memory.refresh(form)

    def for_form(self, form: ProxForm, equilibration: tuple[Array, Array]) -> "Workspace":
        """The workspace of an equivalent form, which follows the same checks."""
        work = Workspace(form, self.eps)
        work.errors, work.polish, work.kept.equilibration = self.errors, self.polish, equilibration
        return work

    def plan(self) -> Plan | None:
        """The cheapest factor. A P that is not convex stays out of it."""
        kept, f = self.kept, self.form.f
        if not kept.planned:
            kept.plan, kept.planned = best_plan(self.form.K, f.P if f.convex else None), True
        return kept.plan

    @cached_property
    def scaling(self) -> Scaling:
        self.kept.equilibration = self.kept.equilibration or equilibrate(self.form, self.kept.guess)
        return measure(self.form, *self.kept.equilibration)

    @cached_property
    def curvature(self) -> float:
        """The norm of the equilibrated P."""
        P, E = self.form.f.P, self.scaling.E
        return 0.0 if P is None else spectral_norm(lambda x: E * P.apply(E * x), E.size)

    def imbalance(self) -> float:
        """How far the primal residual lags behind the dual one at the latest check."""
        primal, dual = (max(residual, self.eps / 1e3) for residual in self.residuals)
        return min(max(primal / dual, 1e-4), 1e4) if primal + dual < np.inf else 1.0

    def is_stuck(self) -> bool:
        """A run that is converging briskly needs no search for certificates."""
        return len(self.errors) > 3 and not self.errors[-1][1] <= self.errors[-3][1] / 2

    def steps_to_go(self, share: float = 0.5) -> float:
        """How many more steps the trend of the errors over the last `share` of the run promises."""
        if len(self.errors) < 3:
            return 0.0
        (now, _), best = self.errors[-1], min(error for _, error in self.errors)
        before = min(
            error for step, error in self.errors if step <= max(now - share * now, self.errors[0][0])
        )
        return share * now * np.log(best / self.eps) / np.log(before / best) if 0 < best < before else np.inf
