"""The bounds among a sum of atoms."""

import numpy as np

from proxform.arrays import Array
from proxform.atoms.blocks import Blocks
from proxform.atoms.sets.simple import Box


def bounds_of(blocks: Blocks) -> tuple[Array, Array, Array]:
    """Those of the boxes, and which entries have no other atom."""
    lower, upper, plain = (
        np.full(blocks.size, -np.inf),
        np.full(blocks.size, np.inf),
        np.ones(blocks.size, bool),
    )
    for block in blocks:
        if isinstance(box := block.atom, Box) and block.scale is None:
            shift = 0.0 if block.shift is None else block.shift
            lower[block.where], upper[block.where] = box.lower - shift, box.upper - shift
        else:
            plain[block.where] = False
    return lower, upper, plain
