"""Solves with M = P + diag(d) + Kᵀ diag(R) K, by the cheapest factorisation that fits in memory."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import qdldl
import scipy.sparse as sp
from scipy.sparse.linalg import LinearOperator, cg

from proxform.arrays import Array, Matrix, dense, fits, norm
from proxform.linalg.factor_size import factor_size
from proxform.linalg.gram import Gram
from proxform.operators import Operator

FLOP = 0.025  # nanoseconds for one dense floating-point operation
RUN, FACTORS = 90, 7  # steps and factorisations in a typical run
SOLVE_ERROR = 1e-5  # relative; beyond it, each solve is refined once
SLIGHT = 50  # operations for each nonzero: a factor this cheap needs no exact count
MARK = 1e-300  # holds a place on the diagonal


class System(ABC):
    def __init__(self, K: Operator, P: Operator | None) -> None:
        self.K, self.P, self.refine = K, P, False
        self.d = self.R = np.zeros(0)

    def factor(self, d: Array, R: Array) -> None:
        if np.array_equal(d, self.d) and np.array_equal(R, self.R):
            return
        self.d = np.zeros(0)  # an interrupted factorisation must not look finished
        self.refactor(d, R)
        x = np.sin(np.arange(1.0, d.size + 1)) / np.sqrt(d)
        error = (self._solve(self.multiply(x)) - x) * np.sqrt(d)
        self.refine = norm(error) > SOLVE_ERROR * d.size**0.5

    def multiply(self, x: Array) -> Array:
        product = self.d * x + self.K.adjoint(self.R * self.K.apply(x))
        return product if self.P is None else product + self.P.apply(x)

    def solve(self, r: Array) -> Array:
        x = self._solve(r)
        return x + self._solve(r - self.multiply(x)) if self.refine else x

    def solve_saddle(self, right: Array) -> Array:
        """With [[P + diag(d), Kᵀ], [K, −1/R]], unrefined."""
        r, t = np.split(right, [self.K.shape[1]])
        x = self._solve(r + self.K.adjoint(self.R * t))
        return np.concatenate((x, self.R * (self.K.apply(x) - t)))

    def replace(self, K: Operator) -> None:
        """Take other values in the same places of a sparse K, whose rows are sorted."""
        type(self).__init__(self, K, self.P)

    def refactor(self, d: Array, R: Array) -> None:
        self._factor(d, R)
        self.d, self.R = d, R

    @abstractmethod
    def _factor(self, d: Array, R: Array) -> None: ...

    @abstractmethod
    def _solve(self, r: Array) -> Array: ...


class QuasiDefinite(System):
    """A sparse LDLᵀ of [[P + diag(d), Kᵀ], [K, −1/R]]."""

    def __init__(self, K: Operator, P: Operator | None) -> None:
        super().__init__(K, P)
        self.upper = saddle_matrix(K, P)
        self.diagonal = self.upper.indptr[1:] - 1
        self.base = self.upper.data[self.diagonal] - MARK
        self.padding, self.ldl = np.zeros(K.shape[0]), None

    def _factor(self, d: Array, R: Array) -> None:
        self.upper.data[self.diagonal] = self.base + np.concatenate((d, -1 / R))
        try:
            if self.ldl is None:
                self.ldl = qdldl.Solver(self.upper, upper=True)
            else:
                self.ldl.update(self.upper, upper=True)
        except RuntimeError as error:  # a pivot has been rounded to zero
            raise np.linalg.LinAlgError(str(error)) from error

    def _solve(self, r: Array) -> Array:
        ldl: Any = self.ldl
        return ldl.solve(np.concatenate((r, self.padding)))[: r.size]

    def solve_saddle(self, right: Array) -> Array:
        ldl: Any = self.ldl
        return ldl.solve(right)

    def replace(self, K: Operator) -> None:
        self.K, n = K, K.shape[1]
        self.upper.data[self.upper.indptr[n] :][self.upper.indices[self.upper.indptr[n] :] < n] = (
            K.matrix().data
        )


class Normal(System):
    """A dense Cholesky factor of M itself, for few columns."""

    def __init__(self, K: Operator, P: Operator | None) -> None:
        super().__init__(K, P)
        self.gram = Gram(K.matrix(), None if P is None else dense(P.matrix()))

    def _factor(self, d: Array, R: Array) -> None:
        self.inverse = self.gram.solver(R, d)

    def _solve(self, r: Array) -> Array:
        return self.inverse(r)


class Woodbury(System):
    """A dense Cholesky factor of 1/R + K diag(1/d) Kᵀ, for few rows and no P."""

    def __init__(self, K: Operator, P: Operator | None) -> None:
        super().__init__(K, P)
        self.gram = Gram(K.matrix().T)

    def _factor(self, d: Array, R: Array) -> None:
        self.inverse = self.gram.solver(1 / d, 1 / R)

    def _solve(self, r: Array) -> Array:
        return (r - self.K.adjoint(self.inverse(self.K.apply(r / self.d)))) / self.d

    def solve_saddle(self, right: Array) -> Array:
        r, t = np.split(right, [self.K.shape[1]])
        y = self.inverse(self.K.apply(r / self.d) - t)
        return np.concatenate(((r - self.K.adjoint(y)) / self.d, y))


class ConjugateGradients(System):
    """No factor at all, for a system that is too large for one or has no matrix."""

    def factor(self, d: Array, R: Array) -> None:
        self.d, self.R = d, R

    _factor = factor

    def _solve(self, r: Array) -> Array:
        return cg(LinearOperator((r.size, r.size), self.multiply, dtype=float), r, rtol=1e-8, maxiter=500)[0]


class Plan(NamedTuple):
    """A kind of system, with the nanoseconds that it takes to set up, to factor and to solve."""

    make: Callable[[Operator, Operator | None], System]
    factor: float
    solve: float
    setup: float = 0.0

    @property
    def cost(self) -> float:
        return self.setup + FACTORS * self.factor + RUN * self.solve


def dense_plan(K: Operator, P: Operator | None) -> Plan | None:
    (m, n), entries = K.shape, K.entries + (0 if P is None else P.entries)
    plans = []
    for make, side, other, products in ((Normal, n, m, 0), (Woodbury, m, n, 2)):
        if side and (make is Normal or P is None) and fits(24 * side**2 + 24 * entries):
            gram = min(FLOP * other * side**2 + 2 * m * n, 2 * K.entries**2 / max(other, 1))
            factor = 4e4 + gram + FLOP * side**3 / 4 + 4 * side**2
            plans.append(Plan(make, factor, 3000 + 0.35 * side**2 + products * (K.cost + 2000)))
    return min(plans, key=lambda plan: plan.cost, default=None)


def sparse_plan(K: Operator, P: Operator | None, limit: float) -> Plan | None:
    """None if the factor would not fit, or if its cost would exceed `limit`."""
    size, entries = sum(K.shape), K.entries + (0 if P is None else P.entries / 2)
    if not fits(100 * entries) or _sparse(size, entries, entries**2 / max(min(K.shape), 1) / 4).cost > limit:
        return None
    if size**3 < 1e3 * entries + 1e6:  # even a full factor costs less than counting
        return _sparse(size, min(size**2 / 2, 3 * entries), min(size**3 / 3, 30 * entries))
    filled, work = factor_size(saddle_matrix(K, P), limit / RUN, min(K.shape), SLIGHT * entries)
    plan = _sparse(size, filled, work)
    return plan if fits(32 * filled) and plan.cost <= limit else None


def _sparse(size: int, filled: float, work: float) -> Plan:
    return Plan(
        QuasiDefinite,
        6e4 + 30 * size + 8 * filled + 0.35 * work,
        3000 + 10 * size + 1.6 * filled,
        60 * filled,
    )


def best_plan(K: Operator, P: Operator | None) -> Plan | None:
    full = dense_plan(K, P)
    return sparse_plan(K, P, np.inf if full is None else full.cost) or full


def saddle_matrix(K: Operator, P: Operator | None) -> Matrix:
    """The upper triangle of [[P, Kᵀ], [K, 0]] by columns, with every diagonal entry stored."""
    (m, n), lower = K.shape, sp.coo_array(K.matrix())
    every = np.arange(m + n)
    parts = [(lower.col, n + lower.row, lower.data), (every, every, np.full(m + n, MARK))]
    if P is not None:
        square = sp.coo_array(P.matrix())
        kept = square.row <= square.col
        parts.append((square.row[kept], square.col[kept], square.data[kept]))
    rows, columns, values = (np.concatenate(part) for part in zip(*parts))
    return sp.csc_matrix((values, (rows, columns)), shape=(m + n, m + n))
