"""Which columns and rows a working set keeps.

An entry is inactive at a kink or a bound while the force on it stays inside the interval of subgradients
there. A row is inactive while it stays on one linear piece. Slack is the distance to the end of that interval
or piece: negative beyond it, and −∞ for what is active.
"""

from typing import NamedTuple

import numpy as np

from proxform.arrays import Array, rms
from proxform.backends.transforms.restriction import Restriction
from proxform.backends.workspace import Workspace
from proxform.form import Point, ProxForm

WORTH = 0.5  # the share of K that a working set may keep
SHRINK = 0.6  # one that missed nothing gives way to one of this share of its size
FEWEST, PER_EQUATION = 150, 8  # columns: in any case, and for each equation that they must meet
PER_ROW = 8  # nonzeros: the columns of a sparse K compete only within their rows
SPARE, NEAR = 2.0, 0.2  # columns for each active one: at most, and beyond those that must come back
SETTLED, MARGIN = 0.1, 2.0  # below this error a row leaves, if its slack is so many typical movements
GROWTH = 1.2  # on the fewest columns and on the margin after each miss, so that working sets cannot cycle
LEAP = 2.5  # in its place after a working set that was infeasible or unbounded


def can_restrict(form: ProxForm) -> bool:
    """Whether enough of the model can be inactive, and be left out."""
    kinked = min(sum(block.atom.size for block in form.g if block.atom.kinked) / form.size, 1)
    flat = sum(block.atom.size for block in form.h if block.atom.flat) / max(form.h.size, 1)
    sliceable = all(A is None or A.sliceable for A in (form.K, form.f.P))
    return form.convex and sliceable and (1 - kinked) * (1 - flat) < WORTH


def avoidable_cost(form: ProxForm) -> float:
    """The cost of a step, or 0 if too much of it lies in proxes of rows that are never inactive."""
    fixed = sum(block.atom.cost for block in form.h if not block.atom.flat)
    return form.step_cost if fixed < WORTH * form.step_cost else 0.0


class Slack(NamedTuple):
    """A point, with the slack of its columns and rows in scaled units."""

    at: Point
    force: Array  # −∇f − Kᵀy
    columns: Array
    rows: Array
    Kx: Array


def slack_at(work: Workspace, at: Point, force: Array | None = None) -> Slack:
    form, D, E = work.form, work.scaling.D, work.scaling.E
    flat = [block for block in form.h if block.atom.flat]
    Kx = form.K.apply(at.x) if at.z is None or flat else at.z
    if at.z is None:
        at = at._replace(y=np.where(form.h.smooth, form.h.gradient(Kx), at.y), z=form.h.nearest(Kx, D**-2))
    force = -form.f.gradient(at.x) - form.force(at.y) if force is None else force
    rows = np.full(form.h.size, -np.inf)
    for block in flat:
        rows[block.where] = block.atom.slack(block.argument(Kx), at.y[block.where])
    return Slack(at, force, E * form.g.slack(at.x, force, E * E / work.scaling.weight), D * rows, Kx)


class Selection:
    """Columns are kept by their rank, and rows by their slack beside how far rows have moved lately.

    Only the columns that stay determine an equation's multiplier. So beside equations none leaves after a
    miss, or each working set would undo what the one before it had found.
    """

    def __init__(self, work: Workspace) -> None:
        sums = [parts.atom for b in work.form.g if b.atom.kinked and (parts := b.atom.unfolded())]
        self.equations = sum(atom.size for atom in sums) + sum(b.atom.equations().sum() for b in work.form.h)
        (m, n), entries = work.form.K.shape, max(work.form.K.entries, 1)
        self.work, self.margin = work, MARGIN
        self.count = max(FEWEST, PER_EQUATION * float(self.equations), PER_ROW * m * n / entries)
        self.Kx: Array | None = None
        self.current: Restriction | None = None

    def revise(self, slack: Slack, error: float, on_ray: bool = False) -> Restriction | None:
        """The current working set if it will do, or a new one, or None for the whole model."""
        if (old := self.current) is not None:
            if (slack.columns[~old.columns] < 0).any() or (slack.rows[~old.rows] < 0).any():
                growth = LEAP if on_ray else GROWTH
                self.count, self.margin = growth * self.count, growth * self.margin
            elif self._wanted(slack) >= SHRINK * old.index.size:
                return old
        columns, rows = self._columns(slack), self._rows(slack, error)
        worth = columns.mean() * (rows.mean() if rows.size else 1.0) <= WORTH
        self.current = Restriction(self.work, slack.at, slack.force, columns, rows) if worth else None
        return self.current

    def _wanted(self, slack: Slack) -> float:
        """How many columns."""
        active, pressing = np.count_nonzero(slack.columns == -np.inf), np.count_nonzero(slack.columns < 0)
        return max(self.count, min(SPARE * active, pressing + NEAR * active))

    def _columns(self, slack: Slack) -> Array:
        count, values, old = self._wanted(slack), slack.columns, self.current
        if self.equations and old and old.index.size < self.count and (values[~old.columns] < 0).any():
            values = np.where(old.columns, -np.inf, values)
        return ~(
            values > (np.partition(values, int(count))[int(count)] if count < 0.8 * values.size else np.inf)
        )

    def _rows(self, slack: Slack, error: float) -> Array:
        before, self.Kx = self.Kx, slack.Kx
        movement = (
            np.inf if before is None or error > SETTLED else rms(self.work.scaling.D * (slack.Kx - before))
        )
        return ~(slack.rows > self.margin * movement)
