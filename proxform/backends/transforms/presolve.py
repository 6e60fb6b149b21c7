"""Presolve: without the rows that can never bind, and the columns that can never leave a bound.

Each row implies bounds on its entries of x, and a row that is slack throughout those bounds is redundant. The
same argument on the dual program finds the dominated columns. A row that gives a tightest bound is never
slack, so what is left out follows from what stays. The postsolve is then that of any working set: a row that
was left out has the multiplier zero, and a column has its reduced cost.
"""

from collections.abc import Iterator

import numpy as np

from proxform import deadline
from proxform.arrays import Array, Matrix, triplets
from proxform.atoms.bounds import bounds_of
from proxform.atoms.sets.simple import Box
from proxform.backends.transforms.restriction import Restriction
from proxform.backends.workspace import Workspace
from proxform.form import Point, ProxForm

SPARSE = 0.05  # the share of nonzeros up to which a row is short enough to imply anything
WORTH = 0.8  # the share of the nonzeros that may stay
MARGIN = 1e-9  # of a sum's terms, for their rounding
CHUNK = 2**18  # nonzeros that are looked at together


def can_presolve(form: ProxForm) -> bool:
    K, has_bounds = form.K, any(isinstance(block.atom, Box) for block in form.h)
    return form.convex and has_bounds and K.sliceable and K.entries < SPARSE * K.shape[0] * K.shape[1]


def presolved(work: Workspace) -> Restriction | None:
    """None if too little can be left out."""
    form, A = work.form, work.form.K.matrix()
    (lower, upper, plain), (least, most, limited) = form.bounds, bounds_of(form.h)
    linear, c = plain & (form.f.q == 0) & (form.f.P is None), form.f.c
    signs = (
        np.where(limited & (least == -np.inf), 0, -np.inf),
        np.where(limited & (most == np.inf), 0, np.inf),
    )
    costs = (
        np.where(linear & (upper == np.inf), -c, -np.inf),
        np.where(linear & (lower == -np.inf), -c, np.inf),
    )
    low, high = _range(A, (lower, upper), (least, most))
    rows = ~(limited & ((low > least) | np.isinf(least)) & ((high < most) | np.isinf(most)))
    low, high = _range(A.T, signs, costs)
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
    tight = [end.copy() for end in box]
    for sign, limit in ((1.0, limits[1]), (-1.0, -limits[0])):
        if np.isfinite(limit).any():
            total, infinite = _least(A, sign, box)
            for i, j, a, term in _terms(A, sign, box):
                own = np.isinf(term)
                bound = np.where(infinite[i] == own, limit[i] - total[i] + np.where(own, 0, term), np.inf) / a
                np.minimum.at(tight[1], j, np.where(a > 0, bound, np.inf))
                np.maximum.at(tight[0], j, np.where(a < 0, bound, -np.inf))
    if (tight[0] > tight[1]).any():  # the run on the whole model will find the certificate
        return np.full(A.shape[0], -np.inf), np.full(A.shape[0], np.inf)
    (low, down), (high, up) = (_least(A, sign, (tight[0], tight[1])) for sign in (1.0, -1.0))
    return np.where(down, -np.inf, low), np.where(up, np.inf, -high)


def _least(A: Matrix, sign: float, box: tuple[Array, Array]) -> tuple[Array, Array]:
    """Of each row of sign·Ax in the box: the sum of its finite terms, and the count of the others."""
    total, infinite = np.zeros((2, A.shape[0]))
    for i, _, _, term in _terms(A, sign, box):
        np.add.at(total, i, np.where(own := np.isinf(term), 0, term - MARGIN * np.abs(term)))
        np.add.at(infinite, i, 1.0 * own)
    return total, infinite


def _terms(A: Matrix, sign: float, box: tuple[Array, Array]) -> Iterator[tuple[Array, Array, Array, Array]]:
    """The rows, columns and values of the nonzeros of sign·A, and their least terms."""
    by_rows = A.format == "csr"
    cuts = np.unique(np.searchsorted(A.indptr, np.arange(0, A.nnz, CHUNK)))
    for first, last in zip(cuts, [*cuts[1:], A.indptr.size - 1]):
        deadline.check()
        i, j, a = triplets(A[first:last] if by_rows else A[:, first:last])
        i, j, a = (part[a != 0] for part in (i + first * by_rows, j + first * (not by_rows), sign * a))
        yield i, j, a, a * np.where(a > 0, box[0][j], box[1][j])
