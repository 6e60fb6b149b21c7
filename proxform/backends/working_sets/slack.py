"""How firmly each entry of x, and each multiplier, is at rest.

An entry rests at a kink or a bound while the force on it stays inside the interval of subgradients there.
A multiplier rests while its row stays on one linear piece. Slack is the distance to the end of that interval
or piece: negative beyond it, and −∞ for what cannot rest where it is.
"""

import numpy as np

from proxform.arrays import Array, dot
from proxform.atoms.base import Atom
from proxform.atoms.blocks import Block, Blocks
from proxform.atoms.functions.elementwise import Huber, TwoPiece
from proxform.atoms.functions.grouped import Norm2, row_norms
from proxform.atoms.functions.powers import Power
from proxform.atoms.sets.simple import Ball1, Box, Slab

LIGHT = 1e-9  # the step of a resting entry beside a free one's, which leaves a sum's multiplier to the free


def _is_kinked(atom: Atom) -> bool:
    return isinstance(atom, TwoPiece | Box | Norm2 | Slab) or (
        isinstance(atom, Ball1) and atom.weight.size == 1
    )


def can_rest(g: Blocks) -> int:
    """How many entries, at most."""
    return sum(block.atom.size for block in g if _is_kinked(block.atom))


def has_flat_pieces(block: Block) -> bool:
    atom = block.atom
    if isinstance(atom, Box):
        return bool((atom.lower < atom.upper).any())
    return isinstance(atom, TwoPiece | Huber) or (isinstance(atom, Power) and atom.negative == 0)


def column_slack(g: Blocks, x: Array, force: Array, step: Array) -> Array:
    """`force` is −∇f − Kᵀy. The intervals of the blocks on one entry add up."""
    low, high, force = np.zeros(x.size), np.zeros(x.size), force.copy()
    for block in g:
        atom, where, u = block.atom, block.where, block.argument(x)
        scale = 1.0 if block.scale is None else block.scale
        if isinstance(atom, Box | Slab):
            at_lower, at_upper = u <= atom.lower.ravel(), u >= atom.upper.ravel()
            ends = np.where(at_lower, -np.inf, 0.0), np.where(at_upper, np.inf, 0.0)
            if isinstance(atom, Slab):
                t = (step[where] * np.where(at_lower | at_upper, LIGHT, 1.0)).reshape(atom.a.shape)
                V = u.reshape(t.shape) + t * force[where].reshape(t.shape)
                force[where] -= (atom.multipliers(V, t)[:, None] * atom.a).ravel()
        elif isinstance(atom, TwoPiece):
            ends = (
                atom.weight * np.where(u > 0, atom.right, atom.left),
                atom.weight * np.where(u < 0, atom.left, atom.right),
            )
        elif isinstance(atom, Norm2):
            radius = np.repeat(atom.weight * (row_norms(u.reshape(-1, atom.width)) == 0), atom.width)
            force[where] = np.repeat(row_norms(force[where].reshape(-1, atom.width)), atom.width)
            ends = -radius, radius
        elif isinstance(atom, Ball1) and _is_kinked(atom):
            price = max(dot(u, force[where] / scale), 0.0) / atom.radius[0] * (u == 0)
            ends = -price - 1e-300 * (u == 0), price
        else:
            ends = np.full(atom.size, np.nan), np.full(atom.size, np.nan)
        if block.scale is not None:
            ends = np.minimum(scale * ends[0], scale * ends[1]), np.maximum(scale * ends[0], scale * ends[1])
        low[where] += ends[0]
        high[where] += ends[1]
    return np.where(low < high, np.minimum(force - low, high - force), -np.inf)


def row_slack(h: Blocks, Kx: Array, y: Array) -> Array:
    slack = np.full(h.size, -np.inf)
    for block in filter(has_flat_pieces, h):
        atom, u, slope = block.atom, block.argument(Kx), y[block.where]
        if isinstance(atom, Box):
            slack[block.where] = np.where(slope == 0, np.minimum(u - atom.lower, atom.upper - u), -np.inf)
        elif isinstance(atom, Power):
            slack[block.where] = np.where(slope == 0, -u, -np.inf)
        elif isinstance(atom, Huber):
            top = np.abs(slope) >= (1 - 1e-9) * atom.weight * atom.corner
            slack[block.where] = np.where(top, u * np.sign(slope) - atom.corner, -np.inf)
        elif isinstance(atom, TwoPiece):
            share = (slope / atom.weight - atom.left) / (atom.right - atom.left)
            slack[block.where] = np.where(share < 1e-9, -u, np.where(share > 1 - 1e-9, u, -np.inf))
    return slack
