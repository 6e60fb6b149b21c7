"""A frame for each cone, for a run that is held up by a cone whose entries differ widely in size.

The entries of a cone share one step. A frame T maps the cone onto itself, so that Kx ∈ C can be written as
TKx ∈ C, and it is chosen so that the entries of Tz are of like size, and those of T⁻ᵀy too.
"""

from collections.abc import Callable, Iterator
from dataclasses import replace
from itertools import count

import numpy as np
import scipy.sparse as sp

from proxform.arrays import Array, Matrix, largest
from proxform.atoms.base import Atom
from proxform.atoms.blocks import Block, Blocks, Domain
from proxform.atoms.functions.elementwise import NegLog
from proxform.atoms.functions.spectral import OfEigenvalues, PSDCone, triangle
from proxform.atoms.sets.cones import ExponentialCone, PowerCone, RotatedCone, SecondOrderCone
from proxform.backends.scaling.equilibration import equilibrate
from proxform.backends.splitting.smooth_part import selection
from proxform.backends.workspace import Workspace
from proxform.form import Point, ProxForm, Term
from proxform.operators import Operator, Product, Sparse, from_matrix

FIRST_LOOK, LOOKS = 100, 2  # the frames of a stuck run are reviewed after so many steps, and as they grow
SKEW = 10.0  # a frame is worth a new start if it stretches some entry by this factor more than the last
FLOOR = 1e-8  # of a cone's largest entry: a smaller one counts as this

Frame = Callable[[Array], Matrix]  # T from the logarithms of its stretches. Their negatives give T⁻¹


def in_best_frames(
    run: Callable[[Workspace, Point], Iterator[Point]], work: Workspace, start: Point
) -> Iterator[Point]:
    form, points, review = work.form, run(work, start), FIRST_LOOK
    blocks = [*form.h, *form.g]
    if not (form.convex and any(map(_rule, (block.atom for block in blocks)))):
        yield from points
    used = [np.zeros(1) for _ in blocks]
    for step in count(1):
        yield (at := next(points))
        if step >= review and not at.newton and at.z is not None and at.s is not None and work.is_stuck():
            review, s = LOOKS * step, at.s()
            found = [_stretches(b, at.z, at.y) for b in form.h] + [_stretches(b, at.x, s) for b in form.g]
            if max(largest(new - old) for (new, _), old in zip(found, used)) > np.log(SKEW):
                points, used = Framed(work, found).follow(run, at), [logs for logs, _ in found]


def _stretches(block: Block, z: Array, y: Array) -> tuple[Array, Frame | None]:
    atom, rule = block.atom, _rule(block.atom)
    if rule is None:
        return np.zeros(1), None
    slopes = y[block.where] if block.scale is None else y[block.where] / block.scale
    logs, frame = rule(atom, block.argument(z).reshape(-1, atom.width), slopes.reshape(-1, atom.width))
    return np.nan_to_num(logs), frame


def _balance(Z: Array, Y: Array) -> Array:
    """The logarithms of the factors that bring each entry of z and its multiplier to the same size."""
    Z, Y = (np.abs(V) + FLOOR * np.abs(V).max(axis=1, keepdims=True) + 1e-300 for V in (Z, Y))
    logs = (np.log(Y) - np.log(Z)) / 2
    return logs - logs.mean(axis=1, keepdims=True)


def _diagonal(logs: Array) -> Matrix:
    return sp.diags_array(np.exp(logs).ravel(), format="csr")


def _pairs(atom: Atom, first: Array, second: Array, entries: list[list[Array]]) -> Matrix:
    """The identity, but for a 2 × 2 matrix on two entries of each group."""
    tops, diagonal = atom.width * np.arange(atom.weight.size), np.ones(atom.size)
    i, j = tops + first, tops + second
    diagonal[i], diagonal[j] = entries[0][0], entries[1][1]
    off = sp.coo_array((np.r_[entries[0][1], entries[1][0]], (np.r_[i, j], np.r_[j, i])), (atom.size,) * 2)
    return sp.csr_array(sp.diags_array(diagonal) + off)


def _second_order(atom: Atom, Z: Array, Y: Array) -> tuple[Array, Frame]:
    """A boost along the axis j that dominates: t + xⱼ is multiplied by a, and t − xⱼ divided by it."""
    shares = sum(np.abs(V[:, 1:]) / (np.abs(V[:, :1]) + 1e-300) for V in (Z, Y))
    j, groups = 1 + np.argmax(shares, axis=1), np.arange(len(Z))
    logs = _balance(*(V[:, :1] + V[groups, j][:, None] * [1, -1] for V in (Z, Y)))[:, 0]
    return logs, lambda a: _pairs(atom, 0 * j, j, [[np.cosh(a), np.sinh(a)], [np.sinh(a), np.cosh(a)]])


def _power(atom: Atom, Z: Array, Y: Array) -> tuple[Array, Frame]:
    """The bases are scaled so that their weighted geometric mean stays. The rotated cone has two."""
    alpha = atom.alpha if isinstance(atom, PowerCone) else np.full((len(Z), 2), 0.5)
    logs, n = np.zeros(Z.shape), alpha.shape[1]
    bases = _balance(Z[:, :n], Y[:, :n])
    logs[:, :n] = bases - (alpha * bases).sum(axis=1, keepdims=True)
    return logs, _diagonal


def _exponential(atom: Atom, Z: Array, Y: Array) -> tuple[Array, Frame]:
    """(x, y, z) → (x + y·log a, y, az). Its multipliers show a as the ratio of the first to the last."""
    logs, first = np.diff(_balance(Z[:, 1:], Y[:, ::2]))[:, 0], np.zeros(len(Z), int)

    def frame(a: Array) -> Matrix:
        return _pairs(atom, first, first + 1, [[1 + 0 * a, a], [0 * a, 1 + 0 * a]]) @ _diagonal(
            a[:, None] * [0, 0, 1]
        )

    return logs, frame


def _congruence(atom: PSDCone | OfEigenvalues, Z: Array, Y: Array) -> tuple[Array, Frame]:
    """X → DXD, with det D = 1."""
    packing = triangle(atom.order)
    logs = _balance(Z[:, packing.place.diagonal()], Y[:, packing.place.diagonal()])
    return (logs[:, packing.rows] + logs[:, packing.columns]) / 2, _diagonal


RULES: dict[type, Callable[..., tuple[Array, Frame]]] = {
    SecondOrderCone: _second_order,
    RotatedCone: _power,
    PowerCone: _power,
    ExponentialCone: _exponential,
    PSDCone: _congruence,
}


def _rule(atom: Atom) -> Callable[..., tuple[Array, Frame]] | None:
    log_det = isinstance(atom, OfEigenvalues) and isinstance(atom.inner, NegLog)
    return _congruence if log_det else RULES.get(type(atom)) if atom.width > 1 else None


class Framed:
    """The form with T applied to its cones. Those of g are then not on bare variables, and become rows."""

    def __init__(self, work: Workspace, found: list[tuple[Array, Frame | None]]) -> None:
        self.outer, form = work, work.form
        terms, folded, self.unfolded = list(form.terms), [], []
        frames = found[: len(terms)]
        for block, (logs, frame) in zip(form.g, found[len(terms) :]):
            if largest(logs) > np.log(SKEW):
                entries = np.arange(form.size)[block.where]
                terms.append(Term(block.atom, selection(entries, form.size, block.scale), block.shift))
                frames.append((logs, frame))
                self.unfolded.append(block)
            else:
                folded.append(block)
        parts = [
            (sp.eye_array(term.atom.size),) * 2 if frame is None else (frame(logs), frame(-logs))
            for term, (logs, frame) in zip(terms, frames)
        ]
        self.T, self.inverse = (Sparse(sp.block_diag(side, format="csr")) for side in zip(*parts))
        for k, (term, (T, _), (_, frame)) in enumerate(zip(terms, parts, frames)):
            if frame is not None:
                terms[k] = replace(term, D=_after(T, term.D), b=None if term.b is None else T @ term.b)
        inner = ProxForm(form.f, Blocks(folded, form.size), terms)
        # Seen as a plain set, a cone has no pattern of steps by which equilibration could undo its frame.
        plain = [
            term
            if frame is None
            else replace(term, atom=Domain(term.atom.weight, term.atom, width=term.atom.width))
            for term, (_, frame) in zip(terms, frames)
        ]
        self.work = work.for_form(inner, equilibrate(replace(inner, terms=plain)))

    def follow(self, run: Callable[[Workspace, Point], Iterator[Point]], at: Point) -> Iterator[Point]:
        assert at.s is not None
        s, y = at.s(), [at.y]
        for block in self.unfolded:
            y.append(s[block.where] / (1.0 if block.scale is None else block.scale))
            s[block.where] = 0.0
        for point in run(self.work, Point(at.x, self.inverse.adjoint(np.concatenate(y)), None, s.copy)):
            self.work.residuals = self.outer.residuals
            yield self._leave(point)

    def _leave(self, point: Point) -> Point:
        if point.due is False:
            return point._replace(y=self.T.adjoint(point.y)[: self.outer.form.h.size])
        assert point.z is not None and point.s is not None
        y, z, m = self.T.adjoint(point.y), self.inverse.apply(point.z), self.outer.form.h.size
        slopes = point.s
        if point.drift is not None:
            point = point._replace(drift=(point.drift[0], self.T.adjoint(point.drift[1])[:m]))
        if not self.unfolded:
            return point._replace(y=y, z=z)
        x, s = point.x.copy(), slopes()
        for block, rows in zip(self.unfolded, self.work.form.h.blocks[-len(self.unfolded) :]):
            scale = 1.0 if block.scale is None else block.scale
            x[block.where], s[block.where] = z[rows.where] / scale, scale * y[rows.where]
        return point._replace(x=x, y=y[:m], z=z[:m], s=s.copy)


def _after(T: Matrix, D: Operator) -> Operator:
    return from_matrix(T @ D.matrix()) if D.is_stored else Product([Sparse(T), D])
