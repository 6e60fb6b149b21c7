"""The projected subgradient method, with steps that shrink like 1/√k."""

from collections.abc import Iterator
from itertools import count

import numpy as np

from proxform.arrays import norm
from proxform.backends.baselines.continuation import LOWERING, Relaxed
from proxform.backends.workspace import Workspace
from proxform.form import Point

STAGE_STEPS = 300  # the method has no test of convergence, so a stage of continuation is this long
SHARP = 1e-9  # relative: the gradient of a Moreau envelope this tight is a subgradient, up to rounding


def subgradient(
    work: Workspace, start: Point, step: float | None = None, continuation: bool = False
) -> Iterator[Point]:
    """x⁺ = P(x − step/√k · s), with s a subgradient of the objective and P the projection onto its sets."""
    form, scaling = work.form, work.scaling
    problem = Relaxed(work, start.x, continuation, smoothing=SHARP / scaling.natural_weight)
    if step is None:
        L, length = problem.loss.lipschitz, scaling.primal * norm(scaling.E)
        step = min(1 / L if 0 < L < np.inf else np.inf, length / (norm(problem.smooth(start.x)[1]) or 1.0))

    x, y = start.x, np.zeros(form.h.size)
    while True:
        for k in count(1) if problem.mu == 1 else range(1, STAGE_STEPS + 1):
            x = problem.g.prox(x - step / k**0.5 * problem.smooth(x)[1], 1.0)
            yield Point(x, y, notes={"alpha": step / k**0.5, "mu": problem.mu})
        problem.set_weight(LOWERING * problem.mu)
