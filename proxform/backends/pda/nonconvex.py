"""The proximal distance iteration on nonconvex models."""

from collections.abc import Iterator

import numpy as np

from proxform.arrays import dot
from proxform.backends.metrics.base import Metric
from proxform.backends.metrics.diagonal import DiagonalMetric
from proxform.backends.metrics.factored import FactoredMetric
from proxform.backends.pda.default import GROWTH, shifted_distance
from proxform.backends.workspace import Halt, Workspace
from proxform.form import Point
from proxform.linalg.vectors import extrapolate

FIRST_RHO = 0.02  # times the loss's curvature: here the sets hardly matter yet
LAST_RHO = 30.0  # and here the iterate no longer leaves the part of a set that it is in
STAGE = 8  # steps
SPREAD = 1.5  # of the logarithm of a restart's random weights


def penalty_path(work: Workspace, start: Point, random: np.random.Generator | None) -> Iterator[Point]:
    """The penalty on the nonconvex sets grows from slight to overwhelming; the convex ones keep multipliers.

    A path that starts low forgets its start. So a restart joins it late, and weighs the entries at random.
    """
    metric = _metric(work, prefer_factor=True)
    if not (isinstance(metric, FactoredMetric) and (hard := metric.rows_of(lambda a: not a.convex)).any()):
        yield from shifted_distance(metric, start, convex=False)
    assert isinstance(metric, FactoredMetric)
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


def settle(work: Workspace, start: Point) -> Iterator[Point]:
    """Converge to a nearby stationary point."""
    return shifted_distance(_metric(work, prefer_factor=bool(work.form.terms)), start, convex=False)


def _metric(work: Workspace, prefer_factor: bool) -> Metric:
    plan = work.plan() if prefer_factor else None
    metric = DiagonalMetric(work) if plan is None else FactoredMetric(work, plan)
    metric.set_weight(_curvature(work))
    return metric


def _curvature(work: Workspace) -> float:
    """The loss's mean curvature in the equilibrated units, and enough to outweigh a concave part."""
    form, E = work.form, work.scaling.E
    if not form.f.convex:
        return 2 * work.curvature or work.scaling.weight
    probe = E * np.random.default_rng(0).choice([-1.0, 1.0], E.size)
    W = np.concatenate([[], *(b.atom.weights() * min(b.atom.curvature, 1) * b.atom.smooth for b in form.h)])
    mean = (dot(probe, form.f.curvature(probe)) + dot(W, form.K.entrywise(2).apply(E * E))) / E.size
    return mean or work.scaling.weight
