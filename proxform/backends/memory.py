"""What one solve keeps for the next solve of the same problem. It only guides the steps."""

from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from proxform.arrays import Array, Matrix
from proxform.backends.scaling.sizes import Scaling
from proxform.form import Point, ProxForm
from proxform.linalg.plans import Plan
from proxform.linalg.systems import System
from proxform.operators import Operator


class Ordering(NamedTuple):
    """The factor of an interior-point run, and the matrix of its conic form."""

    plan: Plan
    system: System
    matrix: Matrix

    def fits(self, other: Matrix) -> bool:
        own = self.matrix
        return np.array_equal(own.indptr, other.indptr) and np.array_equal(own.indices, other.indices)


@dataclass
class Kept:
    """What runs have worked out about the matrices, and the weights that suited them."""

    equilibration: tuple[Array, Array] | None = None
    scaling: Scaling | None = None
    sizes: list[float] = field(default_factory=list)  # of the data that the scaling was measured on
    norms: dict[int, float] = field(default_factory=dict)  # ‖DKE‖, by the Lanczos steps spent on it
    guess: tuple[Array, Array] | None = None  # the equilibration of the matrices before these
    planned: bool = False
    plan: Plan | None = None  # the cheapest factor, if any fits
    system: System | None = None
    interior: Ordering | None = None
    omega: dict[str, float] = field(default_factory=dict)  # the primal weight, by the metric's name
    row_weights: Array | None = None
    polished: bool = False  # the latest run needed the interior-point method


@dataclass
class Memory:
    """`point` and the weights hold while the layout is the same, the rest while the matrices are too."""

    layout: Any = None
    point: Point | None = None
    cold_steps: int | None = None  # of the latest run that began with nothing, if it finished
    fingerprint: Array | None = None
    kept: Kept = field(default_factory=Kept)

    def refresh(self, form: ProxForm) -> Kept:
        """Forget what is stale for this form."""
        layout = form.size, [(b.atom.name, b.atom.size, b.atom.width) for b in form.h]
        probe, system = np.sin(np.arange(1.0, form.size + 1)), self.kept.system

        def fingerprint(K: Operator, P: Operator | None) -> Array:
            images = (A.apply(probe) for A in (K, P) if A is not None)
            return np.concatenate((*images, form.g.pool(probe * probe), form.f.q > 0))

        now = fingerprint(form.K, form.f.P)
        if layout != self.layout:
            self.point = self.cold_steps = None
        same = self.point is not None and np.array_equal(now, np.asarray(self.fingerprint))
        # A system reads the arrays that it was made from, and their owner may have reused them since.
        if not same or not (system is None or np.array_equal(now, fingerprint(system.K, system.P))):
            old = Kept() if self.point is None else self.kept
            self.kept = Kept(guess=old.equilibration, omega=old.omega, row_weights=old.row_weights)
        self.layout, self.fingerprint = layout, now
        return self.kept

    def __reduce__(self) -> tuple[Any, ...]:
        """A pickle or a copy has None in its place."""
        return type(None), ()

    def __setstate__(self, state: dict[str, Any]) -> None:
        """Pickles of version 1 hold a point."""
        self.__dict__.update(state, kept=Kept())
