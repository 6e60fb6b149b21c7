"""What a run may use besides its form, and what of it the next solve of the same model can keep."""

from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np

from proxform.arrays import Array
from proxform.backends.checks.residuals import Candidate
from proxform.backends.scaling.equilibration import equilibrate
from proxform.backends.scaling.sizes import Scaling, measure
from proxform.form import Point, ProxForm
from proxform.operators import spectral_norm


class Halt(Exception):
    """A method cannot go on. The message says why, and the driver returns what it has."""


@dataclass
class Memory:
    """Kept between solves. All of it only guides the steps, so none of it can make an answer wrong."""

    layout: Any = None
    fingerprint: Array | None = None
    point: Point | None = None
    kept: dict[str, Any] = field(default_factory=dict)  # holds as long as the matrices are unchanged

    def __getstate__(self) -> dict[str, Any]:
        point = self.point and Point(self.point.x, self.point.y)
        return {"layout": self.layout, "fingerprint": None, "point": point, "kept": {}}


class Workspace:
    def __init__(self, form: ProxForm, eps: float, memory: Memory | None = None) -> None:
        self.form, self.eps, self.memory = form, eps, memory or Memory()
        self.errors: list[tuple[int, float]] = []  # the step and the error at each check, by the driver
        self.residuals = (1.0, 1.0)
        self.trouble: Candidate | None = None  # the latest point that was judged and failed
        layout = form.size, [(b.atom.name, b.atom.size, b.atom.width) for b in form.h]
        probe = np.sin(np.arange(1.0, form.size + 1))
        images = [form.K.apply(probe), form.g.pool(probe * probe), form.f.q > 0]
        fingerprint = np.concatenate(images if form.f.P is None else [*images, form.f.P.apply(probe)])
        if layout != self.memory.layout:
            self.memory.point = None
        if self.memory.point is None or not np.array_equal(fingerprint, np.asarray(self.memory.fingerprint)):
            self.memory.kept = {}
        self.memory.layout, self.memory.fingerprint, self.kept = layout, fingerprint, self.memory.kept

    def for_form(self, form: ProxForm, equilibration: tuple[Array, Array]) -> "Workspace":
        """The workspace of an equivalent form, which follows the same checks."""
        work = Workspace(form, self.eps)
        work.errors, work.kept["equilibration"] = self.errors, equilibration
        return work

    def keep(self, name: str, make: Any) -> Any:
        if name not in self.kept:
            self.kept[name] = make()
        return self.kept[name]

    @cached_property
    def scaling(self) -> Scaling:
        return measure(self.form, *self.keep("equilibration", lambda: equilibrate(self.form)))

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
