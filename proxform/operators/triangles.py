"""The triangular factor of a tall matrix, from one chunk of its rows at a time."""

from collections.abc import Iterator
from contextlib import suppress

import numpy as np
import scipy.linalg
import scipy.sparse as sp

from proxform.arrays import Array, Matrix, dense

CHUNK = 2**19  # entries
FIRM = 1e-6  # the least eigenvalue of a Gram matrix with unit diagonal that leaves its factor ten digits
SUSPECT, DEPENDENT = 1e-7, 1e-13  # of a column: a pivot that may be a rounded zero, and one that is


def triangular_factor(A: Matrix, scale: Array, extra: Array) -> Array:
    """Cholesky's where that is exact enough. Nearly collinear columns get Householder's, which is slower."""
    with np.errstate(all="ignore"):
        G = _gram(A, scale, extra)
        unit = np.sqrt(np.where(G.diagonal() > 0, G.diagonal(), np.nan))
        G = G / unit / unit[:, None]
    if np.isfinite(G).all():
        with suppress(np.linalg.LinAlgError):
            np.linalg.cholesky(G - FIRM * np.eye(len(G)))
            return np.linalg.cholesky(G).T * unit
    R = np.zeros((0, len(G)))
    for part, more in _chunks(A, scale, extra):
        R = stacked_factor([R, np.hstack((part, more))])
    return R


def stacked_factor(parts: list[Array]) -> Array:
    return np.asarray(np.linalg.qr(np.vstack(parts), mode="r"))


def without_rounded_rows(R: Array) -> Array:
    """If columns are dependent, a rotation that leaves exact zeros in some rows, except in the last column.

    Their rounding errors would otherwise look like a faint direction in which the fit can still improve.
    """
    lengths = np.sqrt((R[:, :-1] ** 2).sum(axis=0))
    if not (
        np.isfinite(lengths).all() and (np.abs(R[:, :-1].diagonal()) <= SUSPECT * lengths[: len(R)]).any()
    ):
        return R
    Q, T, order = scipy.linalg.qr(R[:, :-1] / np.where(lengths > 0, lengths, 1.0), pivoting=True)
    T[np.count_nonzero(np.abs(T.diagonal()) > DEPENDENT) :] = 0.0
    return np.column_stack((T[:, np.argsort(order)] * lengths, R[:, -1] @ Q))


def _gram(A: Matrix, scale: Array, extra: Array) -> Array:
    if sp.issparse(A) or (scale != scale[0]).any():
        pairs = ((part.T @ part, more.T @ part) for part, more in _chunks(A, scale, extra))
        top, side = map(sum, zip(*pairs))
    else:
        A = np.asarray(A, float)
        top, side = scale[0] ** 2 * (A.T @ A), scale[0] * np.array([column @ A for column in extra.T])
    return np.block([[top, np.transpose(side)], [side, extra.T @ extra]])


def _chunks(A: Matrix, scale: Array, extra: Array) -> Iterator[tuple[Array, Array]]:
    A, height = sp.csr_array(A) if sp.issparse(A) else A, max(CHUNK // A.shape[1], 8 * A.shape[1])
    for rows in (slice(top, top + height) for top in range(0, scale.size, height)):
        yield dense(A[rows]) * scale[rows, None], extra[rows]
