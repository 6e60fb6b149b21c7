"""Presolve: without the rows that can never bind, and the columns that can never leave a bound.

Each row implies bounds on its entries of x, and a row that is slack throughout those bounds is redundant. The
same argument on the dual program finds the dominated columns. A row that gives a tightest bound is never
slack, so what is left out follows from what stays. The postsolve is then that of any working set: a row that
was left out has the multiplier zero, and a column has its reduced cost.
"""

import numpy as np

from proxform import costs, deadline
from proxform.arrays import Array, Matrix
from proxform.atoms.bounds import bounds_of
from proxform.atoms.sets.simple import Box
from proxform.backends.transforms.restriction import Restriction
from proxform.backends.workspace import Workspace
from proxform.form import Point, ProxForm
from proxform.kernels import kernel

SPARSE = 0.05  # the share of nonzeros up to which a row is short enough to imply anything
WORTH = 0.8  # the share of the nonzeros that may stay
MARGIN = 1e-9  # of a sum's terms, for their rounding


def can_presolve(form: ProxForm) -> bool:
    K, has_bounds = form.K, any(isinstance(block.atom, Box) for block in form.h)
    return form.convex and has_bounds and K.sliceable and K.entries < SPARSE * K.shape[0] * K.shape[1]


def presolved(work: Workspace) -> Restriction | None:
    """None if too little can be left out."""
    form, A = work.form, work.form.K.matrix()
    (lower, upper, plain), (least, most, limited) = form.bounds, bounds_of(form.h)
    linear, c = plain & (form.f.q == 0) & (form.f.P is None), form.f.c
    if not ((limited & (least < most)).any() or linear.any() or (lower == upper).any()):
        return None
    signs = (
        np.where(limited & (least == -np.inf), 0, -np.inf),
        np.where(limited & (most == np.inf), 0, np.inf),
    )
    prices = (
        np.where(linear & (upper == np.inf), -c, -np.inf),
        np.where(linear & (lower == -np.inf), -c, np.inf),
    )
    rows = ~(limited & (least < most))
    if not rows.all():
        low, high = _range(A, (lower, upper), (least, most))
        rows |= ~(((low > least) | np.isinf(least)) & ((high < most) | np.isinf(most)))
    low, high = _range(A.T, signs, prices)
    fixed = np.where(
        linear & (high < -c), upper, np.where(linear & (low > -c) | plain & (lower == upper), lower, np.inf)
    )
    columns = np.isinf(fixed)
    kept = form.K.entrywise(0).apply(1.0 * columns)[rows].sum()
    if not 0 < kept <= WORTH * form.K.entries:
        return None
    x = np.where(columns, 0.0, fixed)
    found = Restriction(
        work, Point(x, np.zeros(rows.size), form.K.apply(x)), -form.f.gradient(x), columns, rows
    )
    found.work = Workspace(found.work.form, work.eps)  # it is equilibrated afresh
    return found


def _range(A: Matrix, box: tuple[Array, Array], limits: tuple[Array, Array]) -> tuple[Array, Array]:
    """The least and the greatest Ax, for x within the box and the bounds that limits on Ax imply."""
    deadline.require(costs.PRESOLVE * A.nnz)
    lines = (
        A.indptr.astype(int),
        A.indices.astype(np.int32, copy=False),
        np.require(A.data, float, ["C", "W"]),
        A.format == "csr",
    )
    ends, m = np.column_stack(box), A.shape[0]
    tight = _implied(*lines, ends, _activities(*lines, ends, m), np.column_stack(limits))
    if (tight[:, 0] > tight[:, 1]).any():  # the run on the whole model will find the certificate
        return np.full(m, -np.inf), np.full(m, np.inf)
    low, high, down, up = _activities(*lines, tight, m).T
    return np.where(down, -np.inf, low), np.where(up, np.inf, high)


@kernel()
def _activities(starts: Array, others: Array, values: Array, by_rows: bool, ends: Array, m: int) -> Array:
    """For each row, the sums of its finite least and greatest terms, and the counts of infinite ones."""
    sums = np.zeros((m, 4))
    for line in range(starts.size - 1):
        for k in range(starts[line], starts[line + 1]):
            i, j, a = line if by_rows else others[k], others[k] if by_rows else line, values[k]
            for side in range(2 if a else 0):
                term = a * ends[j, side if a > 0 else 1 - side]
                if np.isinf(term):
                    sums[i, 2 + side] += 1
                else:
                    sums[i, side] += term + (2 * side - 1) * MARGIN * abs(term)
    return sums


@kernel()
def _implied(
    starts: Array, others: Array, values: Array, by_rows: bool, ends: Array, sums: Array, limits: Array
) -> Array:
    """A term is at most its row's upper limit, less the least of the other terms; and so from below."""
    tight = ends.copy()
    for line in range(starts.size - 1):
        for k in range(starts[line], starts[line + 1]):
            i, j, a = line if by_rows else others[k], others[k] if by_rows else line, values[k]
            for side in range(2 if a else 0):
                end = side if a > 0 else 1 - side
                term = a * ends[j, end]
                if sums[i, 2 + side] == np.isinf(term):
                    bound = (limits[i, 1 - side] - sums[i, side] + (0.0 if np.isinf(term) else term)) / a
                    tight[j, 1 - end] = max(tight[j, 0], bound) if end else min(tight[j, 1], bound)
    return tight
