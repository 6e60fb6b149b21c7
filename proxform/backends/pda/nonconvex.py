"""The proximal distance iteration on nonconvex models."""

from collections.abc import Iterator

import numpy as np

from proxform.arrays import dot
from proxform.backends.method import Halt, Iterated, Method
from proxform.backends.metrics.factored import FactoredMetric
from proxform.backends.pda.default import ProximalDistance
from proxform.backends.workspace import Workspace
from proxform.form import Point
from proxform.linalg.plans import Plan
from proxform.linalg.vectors import extrapolate

FIRST_RHO = 0.02  # times the loss's curvature: here the sets hardly matter yet
LAST_RHO = 30.0  # and here the iterate no longer leaves the part of a set that it is in
STAGE = 8  # steps
SPREAD = 1.5  # of the logarithm of a restart's random weights
GROWTH, STALL_STEPS = 1.5, 40  # ρ grows by this factor after each stage, or after a stall this long


class Settling(ProximalDistance):
    """Converges to a nearby stationary point. ρ starts at the loss's curvature, and only grows."""

    def __init__(self, work: Workspace, start: Point, plan: Plan | None) -> None:
        super().__init__(work, start, plan)
        self.metric.set_weight(_curvature(work))
        self.earlier = np.inf

    def renew_weights(self) -> None:
        if self.steps % STALL_STEPS == 0:
            if self.residual > max(self.earlier / 2, self.inner):
                self.metric.set_weight(GROWTH * self.metric.omega)
            self.earlier = self.residual


def search(work: Workspace, start: Point, plan: Plan | None, random: np.random.Generator | None) -> Method:
    """Along the penalty path, which needs a factor and a nonconvex set."""
    if plan is None or all(block.atom.convex for block in (*work.form.g, *work.form.h)):
        return Settling(work, start, plan)
    return Iterated("proximal distance", work, _penalty_path(FactoredMetric(work, plan), start, random))


def _penalty_path(
    metric: FactoredMetric, start: Point, random: np.random.Generator | None
) -> Iterator[Point]:
    """The penalty on the nonconvex sets grows from slight to overwhelming; the convex ones keep multipliers.

    A path that starts low forgets its start. So a restart joins it late, and weighs the entries at random.
    """
    work, hard = metric.work, metric.rows_of(lambda atom: not atom.convex)
    metric.set_weight(_curvature(work))
    # A bounded set that keeps a concave objective from running away must hold from the start.
    loose = hard if work.form.f.convex else metric.rows_of(lambda atom: not atom.convex and not atom.bounded)
    base, shares, rho = np.minimum(metric.weights, 1e2), np.ones(hard.size), FIRST_RHO
    if random is not None:
        shares, rho = metric.pool(random.lognormal(0, SPREAD, hard.size)), FIRST_RHO ** random.uniform(0.3, 1)
    x, y = metric.enter(start)
    previous = x
    while rho < LAST_RHO:
        metric.weights = np.where(loose, rho * shares, base)
        metric.set_weight(metric.omega)
        for k in range(1, STAGE + 1):
            z = extrapolate(x, previous, (k - 1) / (k + 2))
            y_hat, projection = metric.dual(z, y)
            previous, x = x, metric.primal(z, y_hat)
            y = np.where(hard, 0.0, y_hat) if k % 2 == 0 else y  # two inner steps for each update
            y = metric.with_squares(x, y)
            yield metric.point(x, y_hat, projection)
        rho *= GROWTH
    raise Halt("the path has ended")


def _curvature(work: Workspace) -> float:
    """The loss's mean curvature in the equilibrated units, and enough to outweigh a concave part."""
    form, E = work.form, work.scaling.E
    if not form.f.convex:
        return 2 * work.curvature or work.scaling.weight
    probe = E * np.random.default_rng(0).choice([-1.0, 1.0], E.size)
    W = np.concatenate([[], *(b.atom.weights() * min(b.atom.curvature, 1) * b.atom.smooth for b in form.h)])
    mean = (dot(probe, form.f.curvature(probe)) + dot(W, form.K.entrywise(2).apply(E * E))) / E.size
    return mean or work.scaling.weight
