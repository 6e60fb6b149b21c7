"""Maps stored entry by entry."""

from functools import cached_property

import numpy as np
import scipy.sparse as sp

from proxform.arrays import Array, Matrix, kernel
from proxform.operators.base import Operator

DENSE_COST = 0.2  # nanoseconds per entry: BLAS streams a dense matrix five times faster than CSR


class Dense(Operator):
    def __init__(self, array: Array) -> None:
        self.array = array if array.flags.forc else np.ascontiguousarray(array)
        self.shape, self.entries, self.cost = array.shape, array.size, DENSE_COST * array.size

    def apply(self, x: Array) -> Array:
        return self.array @ x

    def adjoint(self, y: Array) -> Array:
        return y @ self.array

    def squares(self) -> Operator:
        return Dense(np.square(self.array))

    def matrix(self) -> Matrix:
        return self.array

    def describe(self) -> str:
        return "dense {}×{}".format(*self.shape)


class Sparse(Operator):
    def __init__(self, array: Matrix) -> None:
        self.array = array if isinstance(array, sp.csr_array) else sp.csr_array(array)
        self.shape, self.entries = array.shape, self.array.nnz
        self.cost = self.entries + sum(self.shape) / 2

    @cached_property
    def _rows(self) -> tuple[Array, Array, Array]:
        # Unsigned indices spare the kernels a test for negative ones.
        return self.array.indptr.astype(np.uint64), self.array.indices.astype(np.uint32), self.array.data

    def apply(self, x: Array) -> Array:
        return _gather(*self._rows, x)

    def adjoint(self, y: Array) -> Array:
        return _scatter(*self._rows, y, self.shape[1])

    def squares(self) -> Operator:
        A = self.array
        return Sparse(sp.csr_array((A.data**2, A.indices, A.indptr), shape=A.shape))

    def matrix(self) -> Matrix:
        return self.array

    def describe(self) -> str:
        return "sparse {}×{}, {} nonzeros".format(*self.shape, self.entries)


class Diagonal(Operator):
    def __init__(self, scale: Array) -> None:
        self.scale = scale
        self.shape, self.entries, self.cost = (scale.size, scale.size), scale.size, scale.size / 2

    def apply(self, x: Array) -> Array:
        return self.scale * x

    def adjoint(self, y: Array) -> Array:
        return self.scale * y

    def squares(self) -> Operator:
        return Diagonal(self.scale**2)

    def matrix(self) -> Matrix:
        return sp.diags_array(self.scale, format="csr")

    def describe(self) -> str:
        return "diagonal"


def from_matrix(array: Matrix) -> Operator:
    return Sparse(array) if sp.issparse(array) else Dense(array)


@kernel
def _gather(starts: Array, columns: Array, values: Array, x: Array) -> Array:
    out = np.empty(starts.size - 1)
    for i in range(out.size):
        total = 0.0
        k, end = starts[i], starts[i + 1]
        while k < end:
            total += values[k] * x[columns[k]]
            k += np.uint64(1)
        out[i] = total
    return out


@kernel
def _scatter(starts: Array, columns: Array, values: Array, y: Array, size: int) -> Array:
    out = np.zeros(size)
    for i in range(starts.size - 1):
        weight = y[i]
        if weight != 0.0:
            for k in range(starts[i], starts[i + 1]):
                out[columns[k]] += values[k] * weight
    return out
