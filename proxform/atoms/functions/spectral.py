"""Functions and sets of matrices that depend only on the spectrum.

The prox of such an atom keeps the eigenvectors, or the singular vectors, and applies the prox of a
vector atom to the spectrum. A symmetric matrix is stored as its packed triangle.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property, partial

import numpy as np

from proxform import costs
from proxform.arrays import Array, dot, row_maxima
from proxform.atoms.base import Atom, Set
from proxform.atoms.conic.builder import Builder
from proxform.atoms.conic.linear import Linear
from proxform.atoms.conic.scalings import ConeScaling, congruence
from proxform.atoms.faces import Face, curved, held, pairs, stiffness_of
from proxform.atoms.functions.elementwise import NegEntropy, NegLog, TwoPiece
from proxform.atoms.functions.grouped import SumLargest
from proxform.atoms.functions.leading_pairs import LeadingPairs, PositivePart
from proxform.atoms.triangle import order_of, triangle

TIES = 1e-6  # relative distance to which equal eigenvalues are moved apart, for derivatives
PARTIAL_ORDER = 50  # from this order on, a projection of low rank computes only the eigenpairs that it needs
GRAM_ORDER = 32  # from this order on, the eigenvalues of MᵀM come three times faster than an SVD
GRAM_RANGE = 1e-4  # singular values below this share of the largest lose too many digits that way


@dataclass(eq=False)
class PSDCone(Set):
    """Positive semidefinite matrices. Steps of the form δᵢδⱼ map the cone to itself."""

    order: int
    name, rule = "PSD cone", "eigenvalues clipped at zero"
    effort = 2 * costs.EIGENVALUES

    def project(self, V: Array) -> Array:
        packing = triangle(self.order)
        if self.order >= PARTIAL_ORDER:
            return packing.pack(np.array([part(M) for part, M in zip(self._parts, packing.unpack(V))]))
        values, Q = np.linalg.eigh(packing.unpack(V))
        kept = values.max(axis=0) > 0
        root = Q[:, :, kept] * np.sqrt(np.maximum(values[:, None, kept], 0))
        return packing.pack(root @ root.mT)

    @cached_property
    def _parts(self) -> list[PositivePart]:
        return [PositivePart() for _ in self.weight]

    def prox(self, v: Array, step: Array) -> Array:
        unit = np.sqrt(step)
        return unit * super().prox(v / unit, step)

    def pool(self, amounts: Array) -> Array:
        packing = triangle(self.order)
        means = amounts.reshape(-1, self.width).take(packing.place, axis=1).mean(axis=2)
        shares = means / np.maximum(means.mean(axis=1, keepdims=True), 1e-300)
        return (means[:, packing.rows] * shares[:, packing.columns]).ravel()

    def face(self, V: Array, t: Array) -> Face:
        return _eigenvalue_face(V, t, self.order, lambda L: np.maximum(L, 0), lambda L: held(L <= 0))

    def conic_form(self, model: Builder, X: Linear, size: Array) -> None:
        model.semidefinite(_with_unit_diagonal(X, size)[0])

    @property
    def conic_entries(self) -> float:
        return self.size * self.width**0.5

    def cone_scaling(self, Z: Array, Y: Array) -> ConeScaling:
        return congruence(Z, Y)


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

    def _inner_face(self, spectrum: Array, t: Array) -> Face:
        share = self.inner.weight.size // len(spectrum)
        inner = replace(self.inner, weight=self.inner.weight * self.weight.repeat(share))
        return inner.face(spectrum.reshape(-1, inner.width), t.repeat(share))

    def reach(self) -> Array:
        per_matrix = self.inner.reach().reshape(self.weight.size, -1).max(axis=1)
        return np.repeat(per_matrix / self.width**0.25, self.width)

    def slopes(self, magnitude: Array) -> Array:
        return super().slopes(magnitude) / self.width**0.25

    @property
    def conic_entries(self) -> float:
        return self.size * self.width**0.5


@dataclass(eq=False)
class OfEigenvalues(Spectral):
    order: int
    name, rule = "eigenvalues", "an eigendecomposition"
    effort = 2 * costs.EIGENVALUES

    def spectrum(self, X: Array) -> Array:
        values = np.linalg.eigvalsh(triangle(self.order).unpack(X))
        rounded = (values < 0) & (values > -1e-14 * values[:, -1:])  # a zero, on the edge of a domain
        return np.where(rounded, 0.0, values)

    def shrink(self, V: Array, t: Array) -> Array:
        packing = triangle(self.order)
        values, Q = np.linalg.eigh(packing.unpack(V))
        return packing.pack((Q * self._shrunk(values, t)[:, None, :]) @ Q.mT)

    def face(self, V: Array, t: Array) -> Face:
        shrunk, inner = partial(self._shrunk, t=t * self.weight), partial(self._inner_face, t=t)
        return _eigenvalue_face(V, t, self.order, shrunk, inner)

    @property
    def has_conic_form(self) -> bool:
        return not isinstance(self.inner, NegEntropy)

    def conic_form(self, model: Builder, X: Linear, size: Array) -> Linear:
        """Of the sum of the largest eigenvalues, of −log det, or of the trace of the inverse."""
        packing, ones = triangle(self.order), np.ones(X.shape)
        if isinstance(self.inner, SumLargest):
            level, k = model.variables(row_maxima(size)), min(self.inner.k, self.order)
            if k <= 1:
                model.semidefinite(level * packing.identity - X)
                return k * level
            model.semidefinite(excess := model.variables(row_maxima(size) * ones))
            model.semidefinite(excess + level * packing.identity - X)
            return k * level + (excess * packing.identity).sum()
        (X, squares), Y, diagonal = (
            _with_unit_diagonal(X, size),
            model.variables(ones),
            packing.place.diagonal(),
        )
        if isinstance(self.inner, NegLog):  # Y is triangular, and det X is at least its diagonal's product
            model.bordered(X, Y, (packing.rows, packing.columns), Y * packing.identity)
            model.log_above(t := model.variables(np.ones(squares.shape)), 1.0, Y[:, diagonal])
            return -t
        model.bordered(X, Linear.of(1.0, squares.shape), (np.arange(self.order), np.arange(self.order)), Y)
        return squares * Y[:, diagonal]

    def conic_domain(self, model: Builder, X: Linear, size: Array) -> None:
        model.semidefinite(_with_unit_diagonal(X, size)[0])

    @property
    def has_cone_scaling(self) -> bool:
        return self.width > 1 and isinstance(self.inner, NegLog)

    def cone_scaling(self, Z: Array, Y: Array) -> ConeScaling:
        return congruence(Z, Y)


@dataclass(eq=False)
class OfSingularValues(Spectral):
    """The matrices are stored by columns of `height` entries."""

    height: int
    name, rule = "singular values", "a singular value decomposition"
    effort = costs.EIGENVALUES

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

    def face(self, V: Array, t: Array) -> Face:
        """In the bases of the singular vectors, the sum and the difference of mirrored entries are rows."""
        U, sigma, Vt = np.linalg.svd(self._matrices(V))
        sigma = _apart(sigma[:, ::-1])[:, ::-1]
        z, rank, steps = self._shrunk(sigma, t * self.weight), sigma.shape[1], t[:, None]
        places, (i, j) = self._matrices(np.arange(V.size).reshape(V.shape)), np.triu_indices(rank, 1)
        face = self._inner_face(sigma, t).placed(places.diagonal(0, 1, 2).ravel(), V.size)
        for sign in (1.0, -1.0):
            slope = (z[:, i] - sign * z[:, j]) / (sigma[:, i] - sign * sigma[:, j])
            face += pairs(V.size, places[:, i, j], places[:, j, i], sign, stiffness_of(slope, steps))
        H, beyond = np.zeros(places.shape), stiffness_of(z / sigma, steps)
        H[:, rank:, :rank], H[:, :rank, rank:] = beyond[:, None], beyond[:, :, None]
        basis = (
            lambda d: (U.mT @ d.reshape(places.shape) @ Vt.mT).ravel(),
            lambda d: (U @ d.reshape(places.shape) @ Vt).ravel(),
        )
        return replace(face + curved(H), basis=basis)

    def conic_form(self, model: Builder, X: Linear, size: Array) -> Linear | None:
        """Of the spectral or the nuclear norm, or of a ball in one of them."""
        inner, unit = self.inner, row_maxima(size)
        eyes = [triangle(order).identity for order in (self.height, self.width // self.height)]
        radius = inner.reach().reshape(len(unit), -1)[:, :1] * inner.width
        if inner.is_set == (inner.width == 1):  # a box on the singular values, or the largest of them
            bound = Linear.of(radius, unit.shape) if self.is_set else model.variables(unit)
            U, V = (bound * eye for eye in eyes)
        else:
            U, V = (model.variables(unit + 0 * eye) for eye in eyes)
            bound = ((U * eyes[0]).sum() + (V * eyes[1]).sum()) / 2
            if self.is_set:
                model.nonnegative(radius - bound)
        columns, rows = np.divmod(np.arange(self.width), self.height)
        model.bordered(U, X, (rows, columns), V)
        return None if self.is_set else bound


def _with_unit_diagonal(X: Linear, size: Array) -> tuple[Linear, Array]:
    """DXD with a diagonal near 1, and the squares of D."""
    packing = triangle(order_of(X.shape[1]))
    D = size[:, packing.place.diagonal()] ** -0.5
    return X * (D[:, packing.rows] * D[:, packing.columns]), D * D


def _apart(values: Array) -> Array:
    """Increasing values with their ties broken, so that a difference quotient stands in for a derivative."""
    size = row_maxima(np.abs(values))
    nudge = TIES * (np.abs(values) + TIES * np.where(size > 0, size, 1.0))
    return values + nudge * np.arange(1, values.shape[1] + 1) / values.shape[1]


def _eigenvalue_face(
    V: Array, t: Array, order: int, shrunk: Callable[[Array], Array], inner: Callable[[Array], Face]
) -> Face:
    """In the basis of the eigenvectors, the prox multiplies entry (i, j) by (zᵢ − zⱼ)/(λᵢ − λⱼ)."""
    packing = triangle(order)
    values, Q = np.linalg.eigh(packing.unpack(V))
    values, i, j = _apart(values), packing.rows, packing.columns
    z = shrunk(values)
    H = np.where(i == j, 0.0, stiffness_of((z[:, i] - z[:, j]) / (values[:, i] - values[:, j]), t[:, None]))
    diagonal = np.arange(V.size).reshape(V.shape)[:, i == j].ravel()

    def turned(R: Array, d: Array) -> Array:
        return packing.pack(R.mT @ packing.unpack(d.reshape(V.shape)) @ R).ravel()

    face = inner(values).placed(diagonal, V.size) + curved(H)
    return replace(face, basis=(partial(turned, Q), partial(turned, Q.mT)))
