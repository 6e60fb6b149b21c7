"""Folded atoms as rows again, for the search for weak directions.

A sum and a chain of differences have directions that they do not see, however large their subgradient is in
each entry. If K nearly loses such a direction too, only rows can show it.
"""

import numpy as np
import scipy.sparse as sp

from proxform.arrays import Array, largest
from proxform.atoms.base import Atom
from proxform.atoms.blocks import Block, Blocks
from proxform.atoms.functions.elementwise import TwoPiece
from proxform.atoms.functions.variation import TotalVariation
from proxform.atoms.sets.monotone import Monotone
from proxform.atoms.sets.simple import Box, Slab
from proxform.backends.checks.estimate import Guess
from proxform.backends.checks.residuals import Candidate
from proxform.form import Point, ProxForm, Term
from proxform.operators import Sparse, stack

LEFT_OVER = 1e-9  # of a subgradient: what the rows leave of it below this is rounding, and no bound's


def unfold(form: ProxForm) -> "Unfolding | None":
    blocks = [block for block in form.g if _is_blind(block.atom)]
    return Unfolding(form, blocks) if blocks and (form.terms or form.f.P is not None) else None


def _is_blind(atom: Atom) -> bool:
    if isinstance(atom, Slab):  # terms of one sign, as in a simplex, leave x no room
        ends = np.hstack((atom.a * atom.lower, atom.a * atom.upper))
        return bool(((ends < 0).any(axis=1) & (ends > 0).any(axis=1)).any())
    return isinstance(atom, Monotone | TotalVariation)


def _as_term(block: Block, size: int) -> Term:
    """All of the block but its bounds."""
    atom, entries = block.atom, np.arange(size)[block.where]
    scale = np.ones(atom.size) if block.scale is None else block.scale
    pick = sp.csr_array((scale, entries, np.arange(atom.size + 1)), (atom.size, size))
    if isinstance(atom, Slab):
        sums = sp.csr_array((atom.a.ravel(), np.arange(atom.size), np.arange(0, atom.size + 1, atom.width)))
        return Term(Box(atom.weight, atom.least, atom.most), Sparse(sums @ pick))
    if isinstance(atom, Monotone):
        links = np.flatnonzero(atom.linked)
        return Term(Box.between(-np.inf, 0.0, links.size), Sparse(pick[links] - pick[links + 1]))
    assert isinstance(atom, TotalVariation)
    tails = np.arange(atom.size).reshape(-1, atom.width)[:, :-1].ravel()
    kinks = TwoPiece(atom.weight.repeat(atom.width - 1), atom.left.ravel(), atom.right.ravel())
    shift = None if block.shift is None else np.diff(block.shift)[tails]
    return Term(kinks, Sparse(pick[tails + 1] - pick[tails]), shift)


def _multipliers(block: Block, v: Array, step: Array) -> Array:
    """Of that term, in the block's prox at v."""
    atom, u, t = block.atom, v[block.where], step[block.where]
    if isinstance(atom, Slab):
        return atom.multipliers(u.reshape(atom.a.shape), t.reshape(atom.a.shape))
    if isinstance(atom, Monotone):
        return atom.multipliers(u, t)[atom.linked[0]]
    forces = (block.prox(v, step) - u) / t / (1.0 if block.scale is None else block.scale)
    return forces.reshape(-1, atom.width).cumsum(axis=1)[:, :-1].ravel()


class Unfolding:
    """`form` has the rows A below K, and in g only the bounds that were fused with them."""

    def __init__(self, folded: ProxForm, blocks: list[Block]) -> None:
        self.folded, self.blocks, terms = folded, blocks, [_as_term(block, folded.size) for block in blocks]
        self.A, g = stack([term.D for term in terms], folded.size), [b for b in folded.g if b not in blocks]
        for block in blocks:
            if isinstance(atom := block.atom, Slab | Monotone):
                g.append(Block(Box(np.ones(atom.size), atom.lower.ravel(), atom.upper.ravel()), block.where))
        self.form = ProxForm(folded.f, Blocks(g, folded.size), folded.terms + terms)

    def candidate(self, at: Candidate) -> Candidate:
        step = np.full(at.x.size, (largest(at.x) or 1.0) / (largest(at.s) or 1.0))
        y = np.concatenate([_multipliers(block, at.x + step * at.s, step) for block in self.blocks])
        s = at.s - self.A.adjoint(y)
        for block in self.blocks:
            s[block.where] *= np.abs(s[block.where]) > LEFT_OVER * largest(at.s[block.where])
        y, z, r = map(np.concatenate, [(at.y, y), (at.z, self.A.apply(at.x)), (at.r_primal, 0 * y)])
        return at._replace(y=y, z=z, s=s, r_primal=r)

    def guess(self, guess: Guess) -> Guess:
        multipliers = 1 / self.A.entrywise(1).apply(1 / guess.subgradient)
        rows = np.concatenate((guess.rows, np.ones(multipliers.size)))
        return guess._replace(rows=rows, multipliers=np.concatenate((guess.multipliers, multipliers)))

    def equilibration(self, D: Array, E: Array) -> tuple[Array, Array]:
        return np.concatenate((D, self.A.entrywise(2).apply(E * E) ** -0.5)), E

    def leave(self, point: Point, step: Array) -> Point:
        """As a point of the folded form, by one prox."""
        m = self.folded.h.size
        if point.due is False:
            return point._replace(y=point.y[:m])
        assert point.z is not None and point.s is not None
        s = point.s() + self.A.adjoint(point.y[m:])
        x, drift = (
            self.folded.g.prox(point.x + step * s, step),
            point.drift and (point.drift[0], point.drift[1][:m]),
        )
        return point._replace(x=x, y=point.y[:m], z=point.z[:m], s=s.copy, drift=drift)
