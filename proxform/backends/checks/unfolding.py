"""Folded sums and chains as rows again, for the search for weak directions.

Their subgradients are not free in each entry: they come from one multiplier for each row. So together with K
they can lose a direction, unless, as in a simplex, they leave x no room to go far.
"""

from dataclasses import replace

import numpy as np
import scipy.sparse as sp

from proxform.arrays import Array, Matrix, largest
from proxform.atoms.base import Atom
from proxform.atoms.blocks import Block, Blocks
from proxform.atoms.sets.monotone import Monotone
from proxform.atoms.sets.simple import Box, Slab
from proxform.backends.checks.estimate import Guess
from proxform.backends.checks.residuals import Candidate
from proxform.form import Point, ProxForm, Term
from proxform.operators import Sparse, stack


def unfold(form: ProxForm) -> "Unfolding | None":
    """None if there is nothing to unfold, or if f alone is strongly convex and nothing else reads x."""
    if not form.terms and form.f.P is None and form.f.q.all():
        return None
    blocks = [block for block in form.g if _has_open_rows(block.atom)]
    return Unfolding(form, blocks) if blocks else None


def _has_open_rows(atom: Atom) -> bool:
    if isinstance(atom, Slab):
        ends = np.hstack((atom.a * atom.lower, atom.a * atom.upper))
        return bool(((ends < 0).any(axis=1) & (ends > 0).any(axis=1)).any())
    return isinstance(atom, Monotone)


def _rows(atom: Slab | Monotone, entries: Array, size: int) -> tuple[Box, Matrix]:
    if isinstance(atom, Slab):
        box, values = Box(atom.weight, atom.least, atom.most), atom.a.ravel()
    else:
        links = np.flatnonzero(atom.linked)
        box, values = Box.between(-np.inf, 0.0, links.size), np.tile([1.0, -1.0], links.size)
        entries = entries[np.add.outer(links, [0, 1]).ravel()]
    rows = np.arange(values.size) * box.size // values.size
    return box, sp.csr_array((values, (rows, entries)), (box.size, size))


def _multipliers(atom: Slab | Monotone, v: Array, step: float) -> Array:
    if isinstance(atom, Slab):
        return atom.multipliers(v.reshape(atom.a.shape), np.full(atom.a.shape, step))
    return atom.multipliers(v, np.full(v.size, step))[atom.linked[0]]


class Unfolding:
    """`form` has the rows A below K, and in g only the bounds that were fused with them."""

    def __init__(self, folded: ProxForm, blocks: list[Block]) -> None:
        self.folded, self.parts, terms = folded, list[tuple[Slab | Monotone, Array]](), []
        g = [block for block in folded.g if block not in blocks]
        for block in blocks:
            atom, entries = block.atom, np.arange(folded.size)[block.where]
            assert isinstance(atom, Slab | Monotone)
            box, A = _rows(atom, entries, folded.size)
            terms.append(Term(box, Sparse(A)))
            g.append(Block(Box(np.ones(atom.size), atom.lower.ravel(), atom.upper.ravel()), block.where))
            self.parts.append((atom, entries))
        self.A = stack([term.D for term in terms], folded.size)
        self.form = replace(folded, g=Blocks(g, folded.size), terms=folded.terms + terms)

    def candidate(self, at: Candidate) -> Candidate:
        """What the rows' multipliers leave of s belongs to the bounds that hold."""
        step = (largest(at.x) or 1.0) / (largest(at.s) or 1.0)
        y = np.concatenate([_multipliers(atom, (at.x + step * at.s)[on], step) for atom, on in self.parts])
        s = at.s - self.A.adjoint(y)
        for atom, on in self.parts:
            s[on] *= (at.x[on] <= atom.lower.ravel()) | (at.x[on] >= atom.upper.ravel())
        y, z, r = map(np.concatenate, [(at.y, y), (at.z, self.A.apply(at.x)), (at.r_primal, 0 * y)])
        return at._replace(y=y, z=z, s=s, r_primal=r)

    def guess(self, guess: Guess) -> Guess:
        multipliers = 1 / self.A.entrywise(1).apply(1 / guess.subgradient)
        rows = np.concatenate((guess.rows, np.ones(multipliers.size)))
        return guess._replace(rows=rows, multipliers=np.concatenate((guess.multipliers, multipliers)))

    def leave(self, point: Point, steps: Array) -> Point:
        """As a point of the folded form, by a projection in the metric of these steps."""
        m = self.folded.h.size
        if point.due is False:
            return point._replace(y=point.y[:m])
        assert point.z is not None and point.s is not None
        x, s = self.folded.g.nearest(point.x, steps), point.s() + self.A.adjoint(point.y[m:])
        drift = point.drift and (point.drift[0], point.drift[1][:m])
        return point._replace(x=x, y=point.y[:m], z=point.z[:m], s=s.copy, drift=drift)
