"""The linear system of an interior-point step: [[P, (TA)ᵀ], [TA, −h]], with T the cones' frames."""

from itertools import pairwise

import numpy as np
import scipy.sparse as sp

from proxform.arrays import Array, Matrix, dot, norm
from proxform.backends.newton.cones import Cone
from proxform.backends.newton.program import Program
from proxform.linalg.systems import Plan, System
from proxform.linalg.vectors import add_product
from proxform.operators import Sparse

RIDGE, LEAST = 1e-9, 1e-14
BROKEN, RAISE, EASE, EASEAT, STALL = 1e-2, 30, 10, 10, 0.9
REFINEMENTS = 6  # at most


def parts(program: Program) -> list[tuple[Cone, slice]]:
    tops = program.soft.size + np.cumsum([0] + [cone.count * cone.width for cone in program.cones])
    return [(cone, slice(*ends)) for cone, ends in zip(program.cones, pairwise(tops.tolist()))]


def reach(program: Program) -> tuple[Matrix, Array]:
    """The columns that each cone's rows use between them, and the cone of each row."""
    A, first = program.A, np.ones(program.b.size, bool)
    for cone, rows in parts(program):
        first[rows] = np.arange(rows.stop - rows.start) % cone.width == 0
    starts = np.append(A.indptr[:-1][first], A.nnz)
    union = sp.csr_array((np.ones(A.nnz), A.indices.copy(), starts), (starts.size - 1, A.shape[1]))
    union.sum_duplicates()
    return union, np.cumsum(first) - 1


class Turned:
    """TA. A frame mixes the rows of its cone, so each of them has every column that any of them had."""

    def __init__(self, program: Program, union: Matrix, owner: Array) -> None:
        A, self.blocks = program.A, []
        self.matrix = B = A if union.shape == A.shape else union[owner]
        if B is A:
            return
        keys = (np.repeat(np.arange(M.shape[0]), np.diff(M.indptr)) * M.shape[1] + M.indices for M in (B, A))
        B.data[:] = 0.0
        B.data[np.searchsorted(*keys)] = A.data
        for cone, rows in parts(program):
            starts = B.indptr[rows].reshape(-1, 1, cone.width)
            counts = np.diff(B.indptr)[rows][:: cone.width]
            sizes = np.ceil(np.log2(counts + 1) / 2)  # cones of like size are padded to one array
            for size in np.unique(sizes) if cone.width > 1 else ():
                groups = np.flatnonzero(sizes == size)
                columns = np.arange(counts[groups].max())[:, None]
                real = np.broadcast_to(columns < counts[groups, None, None], (groups.size, columns.size, cone.width))
                places, V = (starts[groups] + columns)[real], np.zeros(real.shape)
                V[real] = B.data[places]
                self.blocks.append((cone, groups, V, real, places))

    def renew(self) -> Matrix:
        for cone, groups, V, real, places in self.blocks:
            self.matrix.data[places] = cone.turn(V, groups)[real]
        return self.matrix


class Saddle:
    """A ridge on the diagonal lets any order of pivots do. Refinement takes it out again."""

    def __init__(self, program: Program, turned: Turned, plan: Plan) -> None:
        self.program, self.turned, self.ridge, self.slow = program, turned, RIDGE, False
        self.system: System = plan.make(Sparse(turned.matrix), program.P)

    def factor(self, h: Array, omega: float) -> None:
        """ω is the size of the multipliers over that of the variables, and shares the ridge between them."""
        self.omega, self.signs = omega, np.repeat([omega, -1 / omega], [self.program.q.size, h.size])
        self.h, self.diagonal = h, np.concatenate((self.program.q, -h))
        if self.turned.blocks:
            self.system.replace(Sparse(self.turned.renew()))
        self._refactor(max(self.ridge / EASE, LEAST) if self.slow else self.ridge)
        self.slow = False

    def _refactor(self, ridge: float) -> None:
        if not ridge < 1:
            raise np.linalg.LinAlgError("no ridge gives a usable factor")
        self.ridge = ridge
        try:
            self.system.refactor(self.program.q + ridge * self.omega, 1 / (self.h + ridge / self.omega))
        except np.linalg.LinAlgError:
            self._refactor(RAISE * ridge)

    def solve(self, right: Array, tolerance: float) -> Array:
        """The generalised conjugate residual method, with the factor as its preconditioner."""
        u = self.system.solve_saddle(right)
        error, found = norm(left := right - self._times(u)), []
        if not (error <= tolerance or norm(left - self.ridge * self.signs * u) <= BROKEN * norm(right)):
            self._refactor(RAISE * self.ridge)  # rounding has outweighed the ridge
            return self.solve(right, tolerance)
        while error > tolerance and len(found) < REFINEMENTS:
            image = self._times(d := self.system.solve_saddle(left))
            for old, seen in found:
                d, image = d - (overlap := dot(seen, image)) * old, image - overlap * seen
            found.append((d := d / (size := norm(image) + 1e-300), image := image / size))
            before, error = error, norm(left := left - (share := dot(image, left)) * image)
            if not error < STALL * before:
                break
            u += share * d
        self.error=error/tolerance
        if error > EASEAT * tolerance and norm(left - self.ridge * self.signs * u) < 1e300:
            self.slow = True
        return u

    def _times(self, u: Array) -> Array:
        P, B, n = self.program.P, self.system.K, self.program.q.size
        top = B.adjoint(u[n:]) if P is None else B.adjoint(u[n:]) + P.apply(u[:n])
        return add_product(np.concatenate((top, B.apply(u[:n]))), self.diagonal, u)
