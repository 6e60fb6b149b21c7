"""A change of basis, for a run that is held up by directions which the model nearly loses."""

from collections.abc import Callable, Iterator
from dataclasses import replace

import numpy as np
import scipy.linalg
import scipy.sparse as sp

from proxform.arrays import Array, Matrix, as_slice, largest, members
from proxform.atoms.blocks import Block, Blocks
from proxform.backends.checks.estimate import guess_sizes
from proxform.backends.checks.residuals import Candidate
from proxform.backends.checks.stopping import ROUNDS, compliance, obstacles, terms_at
from proxform.backends.checks.unfolding import unfold
from proxform.backends.checks.weak_directions import Weak, Weights, is_loose, weak_directions
from proxform.backends.scaling.equilibration import pool_columns
from proxform.backends.workspace import Workspace
from proxform.form import Point, ProxForm, Quadratic, Term
from proxform.operators import Dense, Diagonal, Grid, Operator, Product, Sparse, from_matrix

WORTH = 1e-4  # a singular value below this holds a run up
ROOM = 1e3  # times its typical size: a direction must be free to take x this far
SEARCHES = 12  # at most, in one run


def in_best_basis(
    run: Callable[[Workspace, Point], Iterator[Point]], work: Workspace, start: Point
) -> Iterator[Point]:
    """Run in the user's basis until there is trouble that another one can cure."""
    points, tried = run(work, start), list[bytes]()
    while True:
        yield next(points)
        at, work.trouble = work.trouble, None
        if at is not None and work.form.convex and len(tried) < SEARCHES:
            points = _in_better_basis(run, work, at, tried) or points


def _in_better_basis(
    run: Callable[[Workspace, Point], Iterator[Point]], work: Workspace, at: Candidate, tried: list[bytes]
) -> Iterator[Point] | None:
    if (unfolded := unfold(work.form)) is None:
        return (weak := _search(work, at, tried)) and Basis(work, weak).follow(run, at)
    D, E, weight = work.scaling.D, work.scaling.E, work.scaling.weight
    opened = work.for_form(unfolded.form, unfolded.equilibration(D, E))
    points = _in_better_basis(run, opened, unfolded.candidate(at), tried)
    return points and (unfolded.leave(point, E * E / weight) for point in points)


def _search(work: Workspace, at: Candidate, tried: list[bytes]) -> Weak | None:
    """Among all rows; then, since an idle row can hide a direction, among those with multipliers.

    Each is tried once for each set of entries that g leaves loose.
    """
    form, scaling, eps = work.form, work.scaling, work.eps
    guess = guess_sizes(form, scaling, at)
    terms = terms_at(form, at, guess, eps)
    actual = compliance(form, at, terms, guess, eps)
    plain = Weights(scaling.D, np.zeros(form.size), 1 / scaling.weight, is_loose(form, actual[0]))
    key = plain.free.tobytes()
    for weights, spare in [(plain, scaling.D), actual][tried.count(key) :]:
        tried.append(key)
        for _ in range(ROUNDS):
            weak = weak_directions(form, weights)
            if not (weak.values < WORTH).any():
                break
            downhill = -weak.V @ (at.r_dual @ weak.V)
            far = ROOM * scaling.primal / (largest(downhill / scaling.E) or 1.0)
            rows, entries = obstacles(form, at, far * downhill)
            rows &= weights.rows == 0
            if not (rows.any() or entries.any()):
                return weak
            weights = weights._replace(rows=np.where(rows, spare, weights.rows), free=weights.free & ~entries)
    return None


class Basis:
    """x = Tw, where T is the identity with some columns replaced by the weak directions.

    KT is multiplied out once, so that its cancellation is not repeated at each step. The parts of g that
    the directions move are no longer on bare variables, and become rows.
    """

    def __init__(self, work: Workspace, weak: Weak) -> None:
        self.outer, form, n = work, work.form, work.form.size
        scaled = weak.V * weak.lengths[:, None]
        self.V = np.where(np.abs(scaled) > WORTH, weak.V, 0.0)
        self.pivots = scipy.linalg.qr((scaled * weak.values).T, mode="r", pivoting=True)[1][
            : weak.values.size
        ]
        self.kept = np.ones(n)
        self.kept[self.pivots] = 0.0
        self.pick = sp.eye_array(n, format="csr")[self.pivots]
        self.T = sp.csr_array(sp.diags_array(self.kept) + sp.csr_array(self.V) @ self.pick)
        moved = np.count_nonzero(self.V, axis=1) > 0
        folded, self.unfolded = _split(form.g, moved)
        terms = [replace(term, D=self._after(term.D)) for term in form.terms]
        for block in self.unfolded:
            rows = (
                self.T[block.where]
                if block.scale is None
                else sp.diags_array(block.scale) @ self.T[block.where]
            )
            terms.append(Term(block.atom, Sparse(rows), block.shift))
        inner = ProxForm(self._quadratic(form.f, moved), Blocks(folded, n), terms)
        self.work = work.for_form(inner, self._equilibration(inner, weak))

    def _after(self, D: Operator) -> Operator:
        if D.is_stored:
            return from_matrix(D.matrix() @ self.T)
        images, everything = np.column_stack([D.apply(v) for v in self.V.T]), map(slice, (0, 0), D.shape)
        parts = Product([D, Diagonal(self.kept)]), Product([Dense(images), Sparse(self.pick)])
        rows, columns = everything
        return Grid(D.shape, [(rows, columns, part) for part in parts])

    def _quadratic(self, f: Quadratic, moved: Array) -> Quadratic:
        P: Matrix = None if f.P is None else f.P.matrix()
        if (q := f.q * moved).any():
            P = sp.diags_array(q) if P is None else P + sp.diags_array(q)
        if P is not None:
            P = self.T.T @ (P @ self.T)
        return Quadratic(f.c @ self.T, f.q - q, None if P is None else from_matrix((P + P.T) / 2), f.constant)

    def _equilibration(self, inner: ProxForm, weak: Weak) -> tuple[Array, Array]:
        """Equilibrating afresh would let the idle rows shrink the new columns back."""
        scaling, K = self.outer.scaling, self.outer.form.K
        E = scaling.E.copy()
        E[self.pivots] = np.median((weak.lengths * scaling.E)[self.V.any(axis=1)])
        E = np.sqrt(pool_columns(inner, E * E))
        before = np.ones(inner.h.size)
        before[: K.shape[0]] = scaling.D**2 * K.entrywise(2).apply(scaling.E**2)
        after = inner.K.entrywise(2).apply(E * E)
        steps = np.where(before * after > 0, after / before, 0.0)
        steps[: K.shape[0]] = np.maximum(steps[: K.shape[0]], scaling.D**-2)
        return inner.h.pool(1 / steps) ** 0.5, E

    def follow(self, run: Callable[[Workspace, Point], Iterator[Point]], at: Candidate) -> Iterator[Point]:
        """The run in this basis, from the user's point, and seen in the user's basis."""
        along = np.linalg.solve(self.V[self.pivots], at.x[self.pivots])
        w = at.x - self.V @ along
        w[self.pivots] = along
        y = np.concatenate((at.y, np.zeros(self.work.form.h.size - at.y.size)))
        for point in run(self.work, Point(w, y)):
            self.work.residuals = self.outer.residuals
            yield self._leave(point)

    def _leave(self, point: Point) -> Point:
        """An unfolded entry is read from its prox only where Tw differs: K would magnify the difference."""
        x, m = self.T @ point.x, self.outer.form.h.size
        if point.due is False:
            return point._replace(x=x, y=point.y[:m])
        if point.drift is not None:
            point = point._replace(drift=(self.T @ point.drift[0], point.drift[1][:m]))
        if not self.unfolded:
            return point._replace(x=x)
        assert point.z is not None and point.s is not None
        s = point.s()
        for block, rows in zip(self.unfolded, self.work.form.h.blocks[-len(self.unfolded) :]):
            scale = 1.0 if block.scale is None else block.scale
            y, z = scale * point.y[rows.where], point.z[rows.where] / scale
            agree = (y == 0) | (np.abs(x[block.where] - z) <= self.work.eps * np.abs(z))
            x[block.where] = np.where(agree, x[block.where], z)
            s[block.where] += y
        x = self.outer.form.g.nearest(x, self.outer.scaling.E**2)
        return point._replace(x=x, y=point.y[:m], z=point.z[:m], s=s.copy)


def _split(g: Blocks, moved: Array) -> tuple[list[Block], list[Block]]:
    """The groups of g that no direction moves, and the others."""
    sides: tuple[list[Block], list[Block]] = [], []
    for block in g:
        entries, width = np.arange(g.size)[block.where], block.atom.width
        touched = moved[entries].reshape(-1, width).any(axis=1)
        for side, groups in zip(sides, map(np.flatnonzero, (~touched, touched))):
            if groups.size:
                part = members(groups, width)
                shift, scale = (None if a is None else a[part] for a in (block.shift, block.scale))
                side.append(Block(block.atom.select(groups), as_slice(entries[part]), shift, scale))
    return sides
