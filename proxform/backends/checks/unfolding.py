"""Folded atoms as rows again, for the search for weak directions.

A sum and a chain of differences have directions that they do not see, however large their subgradient is in
each entry. If K nearly loses such a direction too, only rows can show it.
"""

from dataclasses import replace

import numpy as np

from proxform.arrays import Array, largest
from proxform.atoms.blocks import Block, Blocks
from proxform.backends.checks.estimate import Guess
from proxform.backends.checks.residuals import Candidate
from proxform.form import ProxForm, Term
from proxform.operators import Sparse, selection, stack

LEFT_OVER = 1e-9  # of a subgradient: what the rows leave of it below this is rounding, and no bound's


def unfold(form: ProxForm) -> "Unfolding | None":
    blocks = [block for block in form.g if block.atom.blind]
    return Unfolding(form, blocks) if blocks and (form.terms or form.f.P is not None) else None


def _multipliers(block: Block, v: Array, step: Array) -> Array:
    """Of the block's rows, in its prox at v."""
    scale = 1.0 if block.scale is None else block.scale
    return block.atom.row_multipliers(block.argument(v), scale**2 * step[block.where])


class Unfolding:
    """`form` has the rows A below K, and in g only the bounds that were fused with them."""

    def __init__(self, folded: ProxForm, blocks: list[Block]) -> None:
        self.folded, self.blocks, terms = folded, blocks, []
        g = [block for block in folded.g if block not in blocks]
        for block in blocks:
            parts = block.atom.unfolded()
            assert parts is not None
            pick = selection(np.arange(folded.size)[block.where], folded.size, block.scale).matrix()
            shift = None if block.shift is None else parts.A @ block.shift
            terms.append(Term(parts.atom, Sparse(parts.A @ pick), shift))
            g += [] if parts.bounds is None else [replace(block, atom=parts.bounds)]
        self.A = stack([term.D for term in terms], folded.size)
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
