"""A form as a conic program, in units in which its numbers are near 1."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp

from proxform.arrays import Array, Matrix
from proxform.backends.newton.cones import Cone, Orthant
from proxform.backends.newton.linear import Linear
from proxform.form import ProxForm
from proxform.operators import Operator, Sparse, from_matrix

FAR = 1e3  # a row is not scaled up so far that its constant exceeds this


class Program(NamedTuple):
    """minimise ½uᵀ(P + diag(q))u + cᵀu subject to Au + s − soft∘z = b, with multipliers z.

    In the first rows s = 0: they are equations, or else squares with the weight 1/soft. The other rows
    belong to the cones, in order.
    """

    P: Operator | None
    q: Array
    c: Array
    A: Matrix
    b: Array
    soft: Array
    cones: list[Cone]
    units: Array  # x = units∘u, in the first entries of u
    slopes: tuple[Array, Sparse]  # the multipliers of x and of Kx are the first, plus z times the second


class Sketch:
    """Takes down costs and cones on the entries of x, of Kx, and of auxiliary variables, in that order."""

    def __init__(self, form: ProxForm, units: Array) -> None:
        self.form, self.units, self.size = form, [units], sum(form.K.shape)
        self.costs: list[Linear] = []
        self.plain: list[tuple[Linear, Array]] = []
        self.cones: dict[Any, list[tuple[Cone, list[tuple[Array, Linear]]]]] = {}

    def variables(self, units: Array) -> Linear:
        """New ones, with these typical sizes."""
        index = self.size + np.arange(units.size).reshape(*units.shape, 1)
        self.size += units.size
        self.units.append(units.ravel())
        return Linear(index, np.ones(index.shape), np.zeros(units.shape))

    def pay(self, cost: Linear) -> None:
        self.costs.append(cost)

    def squares(self, X: Linear, weight: Array | float) -> None:
        """Pay weight·X²/2."""
        self.plain.append((X.reshape(-1, 1), (np.zeros(X.shape) + 1 / weight).ravel()))

    def zero(self, X: Linear) -> None:
        self.squares(X, np.inf)

    def nonnegative(self, X: Linear) -> None:
        self.within(Orthant(X.constant.size, 1), [X.reshape(-1, 1)])

    def within(self, cone: Cone, parts: Sequence[Linear], places: Sequence[Array] | None = None) -> None:
        """Row i of the parts, side by side or at their places, is in cone i. Entries left out are zero."""
        ends = np.cumsum([part.shape[1] for part in parts])
        places = places or [np.arange(end - part.shape[1], end) for part, end in zip(parts, ends)]
        if cone.count:
            self.cones.setdefault((type(cone), cone.width), []).append((cone, list(zip(places, parts))))

    def program(self, objective: float) -> Program:
        """`objective` is the likely size of one term of the objective."""
        f, n, m = self.form.f, self.form.size, self.form.h.size
        L, b, soft, cones = self._rows()
        cost = np.zeros(self.size)
        for part in self.costs:
            cost += np.bincount(part.index.ravel(), part.factor.ravel(), self.size)
        units, K = np.concatenate(self.units), sp.csr_array(self.form.K.matrix())
        own = np.arange(units.size)  # M maps u to x, Kx and the auxiliaries
        M = sp.csr_array(
            (
                np.concatenate((units[:n], K.data * units[K.indices], units[n:])),
                np.concatenate((own[:n], K.indices, own[n:])),
                np.concatenate((own[:n], n + K.indptr, 1 + K.nnz + own[n:])),
            ),
            (self.size, units.size),
        )
        A, c = L @ M, cost @ M
        c[:n] += f.c * units[:n]
        A.sort_indices()
        row = np.repeat(np.arange(b.size), np.diff(A.indptr))
        sizes, top = np.bincount(row, A.data**2, b.size) + (b / FAR) ** 2, soft.size
        for cone in cones:
            groups = sizes[top : (top := top + cone.count * cone.width)].reshape(-1, cone.width)
            groups[:] = groups.max(axis=1, keepdims=True)
        scale = np.where(sizes > 0, sizes, 1.0) ** -0.5
        A.data *= scale[row]
        L.data *= objective * np.repeat(scale, np.diff(L.indptr))
        P, q = None, np.zeros(units.size)
        q[:n] = f.q * units[:n] ** 2 / objective
        if f.P is not None:
            S = sp.coo_array(f.P.matrix())
            entries = S.data * units[S.row] * units[S.col] / objective
            P = from_matrix(sp.csr_array((entries, (S.row, S.col)), (units.size,) * 2))
        soft = soft * scale[: soft.size] ** 2 * objective
        return Program(P, q, c / objective, A, scale * b, soft, cones, units[:n], (cost[: n + m], Sparse(L)))

    def _rows(self) -> tuple[Matrix, Array, Array, list[Cone]]:
        """L and b such that b − L·(x, Kx, auxiliaries) lies in the cones."""
        placed, cones, top = [(np.zeros((0, 1), int), Linear.of(0.0, (0, 1)))], [], 0
        for part, soft in self.plain:
            placed.append((np.arange(top, top := top + soft.size)[:, None], part))
        for alike in self.cones.values():
            cones.append(alike[0][0].join([cone for cone, _ in alike]))
            for cone, parts in alike:
                tops = np.arange(top, top := top + cone.count * cone.width, cone.width)[:, None]
                placed += [(tops + places, part) for places, part in parts]
        b, rows = np.zeros(top), [np.repeat(rows.ravel(), part.index.shape[2]) for rows, part in placed]
        for where, part in placed:
            b[where] = part.constant
        index = np.concatenate([part.index.ravel() for _, part in placed])
        factor = np.concatenate([part.factor.ravel() for _, part in placed])
        L = sp.csr_array((-factor, (np.concatenate(rows), index)), (top, self.size))
        return L, b, np.concatenate([[], *(soft for _, soft in self.plain)]), cones
