"""What a run may use besides its form: the scaling, and what earlier solves have kept."""

from functools import cached_property

import numpy as np

from proxform.arrays import Array
from proxform.backends.memory import Memory
from proxform.backends.scaling.equilibration import equilibrate
from proxform.backends.scaling.sizes import Scaling, are_alike, data_sizes, measure
from proxform.form import ProxForm
from proxform.linalg.plans import Plan, best_plan
from proxform.operators import spectral_norm


class Workspace:
    def __init__(self, form: ProxForm, eps: float, memory: Memory | None = None) -> None:
        self.form, self.eps, self.memory = form, eps, memory or Memory()
        self.kept = self.memory.refresh(form)

    def for_form(self, form: ProxForm, equilibration: tuple[Array, Array]) -> "Workspace":
        """The workspace of a form that was derived from this one."""
        work = Workspace(form, self.eps)
        work.kept.equilibration = equilibration
        return work

    def plan(self, budget: float = np.inf) -> Plan | None:
        """The cheapest factor. A P that is not convex stays out of it."""
        kept, f = self.kept, self.form.f
        if not kept.planned:
            kept.plan, kept.planned = best_plan(self.form.K, f.P if f.convex else None, budget), True
        return kept.plan

    @cached_property
    def scaling(self) -> Scaling:
        """That of an earlier solve holds while the data are of much the same size."""
        kept, sizes = self.kept, data_sizes(self.form)
        if kept.scaling is None or not are_alike(sizes, kept.sizes):
            kept.equilibration = kept.equilibration or equilibrate(self.form, kept.guess)
            kept.scaling, kept.sizes = measure(self.form, *kept.equilibration), sizes
        return kept.scaling

    @cached_property
    def curvature(self) -> float:
        """The norm of the equilibrated P."""
        P, E = self.form.f.P, self.scaling.E
        return 0.0 if P is None else spectral_norm(lambda x: E * P.apply(E * x), E.size)
