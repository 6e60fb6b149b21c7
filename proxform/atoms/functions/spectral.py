"""Functions and sets of matrices that depend only on the spectrum.

The prox of such an atom keeps the eigenvectors, or the singular vectors, and applies the prox of a
vector atom to the spectrum. A symmetric matrix is stored as its triangle, with the entries off the
diagonal multiplied by √2, so that the packed vector has the matrix's norm.
"""

from dataclasses import dataclass
from functools import cached_property, lru_cache
from typing import NamedTuple

import numpy as np

from proxform.arrays import Array, dot
from proxform.atoms.base import Atom, Set
from proxform.atoms.functions.elementwise import TwoPiece
from proxform.atoms.functions.leading_pairs import LeadingPairs

GRAM_ORDER = 32  # from this order on, the eigenvalues of MᵀM come three times faster than an SVD
GRAM_RANGE = 1e-4  # singular values below this share of the largest lose too many digits that way
EIGEN_COST = 100.0  # nanoseconds per entry of a decomposition of moderate order


class Triangle(NamedTuple):
    """Packed entry k is scale[k]·M[rows[k], columns[k]], and M[i, j] is in packed entry place[i, j]."""

    rows: Array
    columns: Array
    scale: Array
    place: Array

    def pack(self, M: Array) -> Array:
        return M.reshape(len(M), -1).take(self.rows * len(self.place) + self.columns, axis=1) * self.scale

    def unpack(self, V: Array) -> Array:
        return (V / self.scale).take(self.place, axis=1)


@lru_cache(maxsize=32)
def triangle(order: int) -> Triangle:
    rows, columns = np.triu_indices(order)
    place = np.empty((order, order), int)
    place[rows, columns] = place[columns, rows] = np.arange(rows.size)
    return Triangle(rows, columns, np.where(rows == columns, 1.0, 2**0.5), place)


@dataclass(eq=False)
class PSDCone(Set):
    """Positive semidefinite matrices. Steps of the form δᵢδⱼ map the cone to itself."""

    order: int
    name, rule = "PSD cone", "eigenvalues clipped at zero"
    effort = 2 * EIGEN_COST

    def project(self, V: Array) -> Array:
        packing = triangle(self.order)
        values, Q = np.linalg.eigh(packing.unpack(V))
        kept = values.max(axis=0) > 0
        root = Q[:, :, kept] * np.sqrt(np.maximum(values[:, None, kept], 0))
        return packing.pack(root @ root.mT)

    def prox(self, v: Array, step: Array) -> Array:
        unit = np.sqrt(step)
        return unit * super().prox(v / unit, step)

    def pool(self, amounts: Array) -> Array:
        packing = triangle(self.order)
        means = amounts.reshape(-1, self.width).take(packing.place, axis=1).mean(axis=2)
        shares = means / np.maximum(means.mean(axis=1, keepdims=True), 1e-300)
        return (means[:, packing.rows] * shares[:, packing.columns]).ravel()


@dataclass(eq=False)
class Spectral(Atom):
    """`inner` of the spectrum of each matrix."""

    inner: Atom

    def __post_init__(self) -> None:
        for trait in ("is_set", "finite", "endless", "convex", "bounded", "degree"):
            setattr(self, trait, getattr(self.inner, trait))

    @property
    def title(self) -> str:
        return f"{self.inner.title} of the {self.name}"

    def spectrum(self, X: Array) -> Array:
        raise NotImplementedError

    def values(self, X: Array) -> Array:
        if self.is_set:
            return np.zeros(len(X))
        parts = self.inner.weight * self.inner.values(self.spectrum(X).reshape(-1, self.inner.width)).ravel()
        return parts.reshape(len(X), -1).sum(axis=1)

    def value_at(self, x: Array, slope: Array) -> float:
        """A norm equals its inner product with any subgradient, which spares a decomposition."""
        return dot(x, slope) if self.finite else self.value(x)

    def _shrunk(self, spectrum: Array, t: Array) -> Array:
        return self.inner.prox(spectrum.ravel(), np.repeat(t, spectrum.shape[1])).reshape(spectrum.shape)

    def reach(self) -> Array:
        per_matrix = self.inner.reach().reshape(self.weight.size, -1).max(axis=1)
        return np.repeat(per_matrix / self.width**0.25, self.width)

    def slopes(self, magnitude: Array) -> Array:
        return super().slopes(magnitude) / self.width**0.25


@dataclass(eq=False)
class OfEigenvalues(Spectral):
    order: int
    name, rule = "eigenvalues", "an eigendecomposition"
    effort = 2 * EIGEN_COST

    def spectrum(self, X: Array) -> Array:
        values = np.linalg.eigvalsh(triangle(self.order).unpack(X))
        rounded = (values < 0) & (values > -1e-14 * values[:, -1:])  # a zero, on the edge of a domain
        return np.where(rounded, 0.0, values)

    def shrink(self, V: Array, t: Array) -> Array:
        packing = triangle(self.order)
        values, Q = np.linalg.eigh(packing.unpack(V))
        return packing.pack((Q * self._shrunk(values, t)[:, None, :]) @ Q.mT)


@dataclass(eq=False)
class OfSingularValues(Spectral):
    """The matrices are stored by columns of `height` entries."""

    height: int
    name, rule = "singular values", "a singular value decomposition"
    effort = EIGEN_COST

    def _matrices(self, X: Array) -> Array:
        return X.reshape(len(X), -1, self.height)

    def spectrum(self, X: Array) -> Array:
        return np.linalg.svd(self._matrices(X), compute_uv=False)

    def shrink(self, V: Array, t: Array) -> Array:
        M = self._matrices(V)
        if len(M) == 1 and min(M.shape[1:]) >= GRAM_ORDER:
            wide = M.shape[1] < M.shape[2]
            X = self._through_gram(M[0].T if wide else M[0], t)
            if X is not None:
                return X.T if wide else X
        U, sigma, Vt = np.linalg.svd(M, full_matrices=False)
        return (U * self._shrunk(sigma, t)[:, None, :]) @ Vt

    @cached_property
    def _leading(self) -> LeadingPairs:
        return LeadingPairs()

    def _through_gram(self, M: Array, t: Array) -> Array | None:
        cut = (t[0] * self.inner.weight[0]) ** 2 if isinstance(self.inner, TwoPiece) else 0.0
        squares, Q = self._leading(M.T @ M, cut)
        sigma = np.zeros(M.shape[1])
        sigma[-squares.size :] = np.sqrt(np.maximum(squares, 0))
        shrunk = self._shrunk(sigma[None], t)[0]
        kept = shrunk != 0
        if (sigma[kept] <= GRAM_RANGE * sigma[-1]).any():
            return None
        Q = Q[:, kept[-squares.size :]]
        return (M @ Q * (shrunk[kept] / sigma[kept])) @ Q.T
