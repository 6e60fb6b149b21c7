"""A change of basis, for a run that is held up by directions which the model nearly loses."""

from dataclasses import replace

import numpy as np
import scipy.linalg
import scipy.sparse as sp

from proxform.arrays import Array, Matrix, as_slice, largest, members
from proxform.atoms.blocks import Block, Blocks
from proxform.backends.checks.estimate import guess_sizes
from proxform.backends.checks.residuals import Candidate
from proxform.backends.checks.termination import ROUNDS, compliance, obstacles, terms_at
from proxform.backends.checks.unfolding import unfold
from proxform.backends.checks.weak_directions import Weak, Weights, is_loose, weak_directions
from proxform.backends.scaling.equilibration import pool_columns
from proxform.backends.transforms.base import Transform
from proxform.backends.transforms.rows import AsRows, Unfolded
from proxform.backends.workspace import Workspace
from proxform.form import Point, ProxForm, Quadratic
from proxform.operators import Dense, Diagonal, Grid, Operator, Product, Sparse, from_matrix

WORTH = 1e-4  # a singular value below this holds a run up
REACH = 1e3  # times its typical size: a direction must be free to take x this far


def change_of_basis(work: Workspace, at: Candidate, tried: list[bytes]) -> list[Transform]:
    """Empty if no direction is weak enough."""
    transforms: list[Transform] = []
    if (unfolding := unfold(work.form)) is not None:
        transforms, at = [Unfolded(work, unfolding)], unfolding.candidate(at)
        work = transforms[-1].work
    if (weak := _search(work, at, tried)) is None:
        return []
    V = np.where(np.abs(weak.V * weak.lengths[:, None]) > WORTH, weak.V, 0.0)
    kept, moved = _split(work.form.g, np.count_nonzero(V, axis=1) > 0)
    units = work.scaling.D, work.scaling.E
    if moved:  # K would magnify a needless difference between x and its prox
        transforms.append(AsRows(work, kept, moved, tolerance=work.eps))
        work = transforms[-1].work
        units = work.kept.equilibration or units
    return [*transforms, Basis(work, weak, V, *units)]


def _search(work: Workspace, at: Candidate, tried: list[bytes]) -> Weak | None:
    """Among all rows; then, since an inactive row can hide a direction, among those with multipliers.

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
            far = REACH * scaling.primal / (largest(downhill / scaling.E) or 1.0)
            rows, entries = obstacles(form, at, far * downhill)
            rows &= weights.rows == 0
            if not (rows.any() or entries.any()):
                return weak
            weights = weights._replace(rows=np.where(rows, spare, weights.rows), free=weights.free & ~entries)
    return None


class Basis(Transform):
    """x = Tw, where T is the identity with some columns replaced by the weak directions V.

    KT is multiplied out once, so that its cancellation is not repeated at each step. V moves no entry of g.
    """

    def __init__(self, work: Workspace, weak: Weak, V: Array, D: Array, E: Array) -> None:
        self.outer, self.V, form, n = work, V, work.form, work.form.size
        unit = weak.V * weak.lengths[:, None] * weak.values
        self.pivots = scipy.linalg.qr(unit.T, mode="r", pivoting=True)[1][: weak.values.size]
        self.kept = np.ones(n)
        self.kept[self.pivots] = 0.0
        self.pick = sp.eye_array(n, format="csr")[self.pivots]
        self.T = sp.csr_array(sp.diags_array(self.kept) + sp.csr_array(V) @ self.pick)
        terms = [replace(term, D=self._after(term.D)) for term in form.terms]
        inner = ProxForm(self._quadratic(form.f, np.count_nonzero(V, axis=1) > 0), form.g, terms)
        self.work = work.for_form(inner, self._equilibration(inner, weak, D, E))

    def apply(self, point: Point) -> Point:
        along = np.linalg.solve(self.V[self.pivots], point.x[self.pivots])
        w = point.x - self.V @ along
        w[self.pivots] = along
        return Point(w, point.y, None, point.s)

    def restore(self, point: Point) -> Point:
        return point._replace(x=self.T @ point.x)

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

    def _equilibration(self, inner: ProxForm, weak: Weak, D: Array, E: Array) -> tuple[Array, Array]:
        """From the outer one. Equilibrating afresh would let inactive rows shrink the new columns back."""
        before, typical = D * D * self.outer.form.K.entrywise(2).apply(E * E), weak.lengths * E
        E = np.sqrt(pool_columns(inner, np.where(self.kept, E, np.median(typical[self.V.any(axis=1)])) ** 2))
        after = inner.K.entrywise(2).apply(E * E)
        steps = np.maximum(np.where(before * after > 0, after / before, 0.0), D**-2)
        return inner.h.pool(1 / steps) ** 0.5, E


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
