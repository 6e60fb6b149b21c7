"""Scalings of a cone: linear maps T of the cone onto itself.

T is chosen at a point z with multiplier y, so that the entries of Tz are of like size, and those of T⁻ᵀy too.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from proxform.arrays import Array, Matrix
from proxform.atoms.triangle import order_of, triangle

FLOOR = 1e-8  # of a cone's largest entry: a smaller one counts as this


def diagonal(logs: Array) -> Matrix:
    return sp.diags_array(np.exp(logs).ravel(), format="csr")


class ConeScaling(NamedTuple):
    """T is matrix(logs), and its inverse is matrix(−logs)."""

    logs: Array  # of the factors by which T stretches
    matrix: Callable[[Array], Matrix] = diagonal


def balancing(Z: Array, Y: Array) -> Array:
    """The logarithms of the factors that bring each entry of z and its multiplier to the same size."""
    Z, Y = (np.abs(V) + FLOOR * np.abs(V).max(axis=1, keepdims=True) + 1e-300 for V in (Z, Y))
    logs = (np.log(Y) - np.log(Z)) / 2
    return logs - logs.mean(axis=1, keepdims=True)


def on_pairs(width: int, second: Array, entries: list[list[Array]]) -> Matrix:
    """The identity, but for a 2 × 2 matrix on the first entry of each group and on its entry `second`."""
    size = width * second.size
    i, main = np.arange(0, size, width), np.ones(size)
    j = i + second
    main[i], main[j] = entries[0][0], entries[1][1]
    off = sp.coo_array((np.r_[entries[0][1], entries[1][0]], (np.r_[i, j], np.r_[j, i])), (size, size))
    return sp.csr_array(sp.diags_array(main) + off)


def keeping_the_mean(Z: Array, Y: Array, alpha: Array) -> ConeScaling:
    """Factors on the first entries that keep their geometric mean with the weights alpha."""
    logs, n = np.zeros(Z.shape), alpha.shape[1]
    bases = balancing(Z[:, :n], Y[:, :n])
    logs[:, :n] = bases - (alpha * bases).sum(axis=1, keepdims=True)
    return ConeScaling(logs)


def congruence(Z: Array, Y: Array) -> ConeScaling:
    """X → DXD on packed triangles, with D diagonal and det D = 1."""
    packing = triangle(order_of(Z.shape[1]))
    logs = balancing(Z[:, packing.place.diagonal()], Y[:, packing.place.diagonal()])
    return ConeScaling((logs[:, packing.rows] + logs[:, packing.columns]) / 2)
