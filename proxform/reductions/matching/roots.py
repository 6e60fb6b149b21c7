"""The matrix of a quad_form: its square root, and whether it is as semidefinite as it was declared."""

from typing import Any

import cvxpy as cp
import numpy as np
import scipy.sparse as sp
from scipy.linalg.lapack import dpotrf

from proxform import costs, deadline
from proxform.arrays import Array, Matrix, cut, dense, triplets
from proxform.linalg.threads import blas_threads
from proxform.operators import extreme_eigenvalues
from proxform.reductions import hooks
from proxform.reductions.constants import constant
from proxform.reductions.wording import brief
from proxform.warning import warn

ROUNDING = 1e-15  # times the order and the largest eigenvalue: a smaller eigenvalue is a rounded zero
FIRM = 1e-4  # a Cholesky factor with no smaller pivot owes nothing to rounding
NOTICED, REFUSED = 1e-7, 1e-3  # eigenvalues of the wrong sign, as shares of the largest
DENSE_ORDER = 500  # up to here a dense decomposition takes milliseconds


def root(node: Any) -> Matrix:
    """R with RᵀR = ±P, for a convex or concave quad_form. The units of P's entries do not matter."""
    P = _upright(node)
    diagonal = P.diagonal()
    if (diagonal >= 0).all() and (P != 0).sum() == np.count_nonzero(diagonal):
        return sp.diags_array(np.sqrt(diagonal), format="csr")[np.flatnonzero(diagonal)]
    unit = _units(diagonal)
    scaled = P / unit / unit[:, None]
    if sp.issparse(P) and unit.size > DENSE_ORDER and (R := hooks.sparse_root(scaled)) is not None:
        return R * unit
    deadline.require(costs.cholesky(unit.size))
    R, failed = dpotrf(dense(scaled))
    if not failed and R.diagonal().min() > FIRM:
        return R * unit
    values, Q = _eigh(scaled)
    if values[0] < -NOTICED * values[-1]:  # a row of rounding errors is indefinite only in its own unit
        (values, Q), unit = _eigh(P), np.ones(unit.size)
        _object_to(node, values[0], values[-1])
    kept = values > ROUNDING * unit.size * values[-1]
    return (Q[:, kept] * np.sqrt(values[kept])).T * unit


def check_declared(node: Any, P: Matrix) -> None:
    """CVXPY takes `assume_PSD` on trust, and sees a Parameter only when it is assigned. P is symmetric.

    In a large matrix, only a plain breach is found.
    """
    if isinstance(node.args[1], cp.Constant):
        return
    sign, diagonal = 1.0 if node.is_convex() else -1.0, P.diagonal()
    if sp.issparse(P):  # by Gershgorin's theorem, a dominant diagonal settles it
        rows, _, entries = triplets(P)
        sums = np.bincount(rows, np.abs(entries), diagonal.size)
        if (sums <= (2 + NOTICED) * sign * diagonal).all():
            return
        if (used := np.flatnonzero(sums)).size <= DENSE_ORDER:
            P = cut(P, used, used)
    if P.shape[0] > DENSE_ORDER:
        least, most = extreme_eigenvalues(lambda x: sign * (P @ x), P.shape[0])
        _object_to(node, min(least, (sign * diagonal).min()), most)
        return
    shifted = sign * dense(P)
    shifted.flat[:: len(shifted) + 1] += NOTICED * np.abs(diagonal).max()
    with blas_threads(False):
        if dpotrf(shifted.T, clean=False, overwrite_a=True)[1]:
            _object_to(node, *np.linalg.eigvalsh(sign * dense(P))[[0, -1]])


def _eigh(P: Matrix) -> tuple[Array, Array]:
    deadline.require(costs.eigendecomposition(P.shape[0]))
    return np.linalg.eigh(dense(P))


def _upright(node: Any) -> Matrix:
    P = constant(node.args[1])
    return (P + P.T) * (0.5 if node.is_convex() else -0.5)


def _units(diagonal: Array) -> Array:
    return np.sqrt(np.where(diagonal > 0, diagonal, np.abs(diagonal).max() or 1.0))


def _object_to(node: Any, least: float, most: float) -> None:
    if least >= -NOTICED * most:
        return
    fault = (
        f"The matrix of {brief(node)} was declared semidefinite, but is indefinite: "
        f"beside an eigenvalue of size {abs(most):.3g}, one of size {-least:.3g} has the wrong sign."
    )
    if least < -REFUSED * most:
        raise cp.error.DCPError(fault)
    warn(f"{fault} The answer is exact only to that extent.")
