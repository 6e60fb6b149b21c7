"""A few eigenpairs in place of all, where the last call has shown that few are needed."""

import numpy as np
from scipy.linalg.lapack import dsyevr

from proxform.arrays import Array

SPARE = 4  # vectors beyond the last rank, so that the rank can grow
WIDEST = 0.2  # share of the order beyond which a full decomposition is faster
FEW = 0.15  # the same for the pairs of one sign, by LAPACK's bisection and inverse iteration
SWEEPS = 10  # of subspace iteration, before giving up
ACCURACY = 1e-11  # relative residual of an eigenpair


class LeadingPairs:
    """Those above a cut, from those of the last call, with a proof that none is missing.

    Eigenvalues come in increasing order, and may include some below the cut.
    """

    def __init__(self) -> None:
        self.basis: Array | None = None

    def __call__(self, G: Array, cut: float) -> tuple[Array, Array]:
        values, Q = self._refined(G, cut) or np.linalg.eigh(G)
        width = int((values > cut).sum()) + SPARE
        self.basis = Q[:, -width:] if width <= WIDEST * len(G) and cut > 0 else None
        return values, Q

    def _refined(self, G: Array, cut: float) -> tuple[Array, Array] | None:
        if self.basis is None:
            return None
        image, last = G @ self.basis, np.inf
        for left in reversed(range(SWEEPS)):
            Q = np.linalg.qr(image)[0]
            values, rotation = np.linalg.eigh(Q.T @ (image := G @ Q))
            Q, image, kept = Q @ rotation, image @ rotation, values > cut
            error = np.abs(image[:, kept] / values[kept] - Q[:, kept]).max(initial=0)
            if error <= ACCURACY:
                break
            if kept.all() or (error / last) ** left * error > ACCURACY:  # too slow to arrive
                return None
            last = error
        rest = image[:, kept] @ Q[:, kept].T - G
        rest.flat[:: len(G) + 1] += cut
        try:
            np.linalg.cholesky(rest)  # it exists exactly when all other eigenvalues are below the cut
        except np.linalg.LinAlgError:
            return None
        return values, Q


class PositivePart:
    """Of a symmetric matrix, from its positive eigenpairs or from its negative ones, if either are few."""

    def __init__(self) -> None:
        self.share = 0.5  # of positive eigenvalues, in the last call

    def __call__(self, M: Array) -> Array:
        sign, size = 1.0 if self.share < 0.5 else -1.0, np.abs(M).max()
        if min(self.share, 1 - self.share) <= FEW and 0 < size < np.inf:
            values, Q, count, _, failed = dsyevr(M.T * (sign / size), range="V", vl=0.0, vu=2.0 * len(M))
            if not failed:
                root = Q[:, :count] * np.sqrt(np.maximum(values[:count], 0) * size)
                self.share = count / len(M) if sign > 0 else 1 - count / len(M)
                return root @ root.T if sign > 0 else M + root @ root.T
        values, Q = np.linalg.eigh(M)
        root, self.share = Q[:, values > 0] * np.sqrt(values[values > 0]), float(np.mean(values > 0))
        return root @ root.T
