"""Arrays of affine functions, with enough of NumPy's arithmetic to write an atom's cones as on paper."""

from typing import Any

import numpy as np

from proxform.arrays import Array


class Linear:
    """Entry [i, j] is constant[i, j] + Σₖ factor[i, j, k]·u[index[i, j, k]]. A row is one group."""

    __array_ufunc__ = None  # an array leaves the arithmetic to us

    def __init__(self, index: Array, factor: Array, constant: Array) -> None:
        self.index, self.factor, self.constant, self.shape = index, factor, constant, constant.shape

    @staticmethod
    def of(value: Any, shape: tuple[int, ...]) -> "Linear":
        """A number, an array or a Linear, broadcast to `shape`."""
        if not isinstance(value, Linear):
            return Linear(np.zeros((*shape, 0), int), np.zeros((*shape, 0)), value + np.zeros(shape))
        if value.shape == shape:
            return value
        full = (*shape, value.index.shape[2])
        index, factor = np.broadcast_to(value.index, full), np.broadcast_to(value.factor, full)
        return Linear(index, factor, np.broadcast_to(value.constant, shape))

    def __add__(self, other: Any) -> "Linear":
        shape = np.broadcast_shapes(self.shape, np.shape(other))
        a, b = Linear.of(self, shape), Linear.of(other, shape)
        index, factor = np.concatenate((a.index, b.index), 2), np.concatenate((a.factor, b.factor), 2)
        return Linear(index, factor, a.constant + b.constant)

    def __mul__(self, by: Any) -> "Linear":
        a = Linear.of(self, (constant := self.constant * by).shape)
        return Linear(a.index, a.factor * np.asarray(by)[..., None], constant)

    __radd__, __rmul__ = __add__, __mul__

    def __neg__(self) -> "Linear":
        return self * -1.0

    def __sub__(self, other: Any) -> "Linear":
        return self + -other

    def __rsub__(self, other: Any) -> "Linear":
        return -self + other

    def __truediv__(self, by: Any) -> "Linear":
        return self * (1 / by)

    def __getitem__(self, key: Any) -> "Linear":
        return Linear(self.index[key], self.factor[key], self.constant[key])

    def reshape(self, rows: int, columns: int) -> "Linear":
        constant = self.constant.reshape(rows, columns)
        full = (*constant.shape, self.index.shape[2])
        return Linear(self.index.reshape(full), self.factor.reshape(full), constant)

    def sum(self) -> "Linear":
        """Of each row, as a column."""
        full = (self.shape[0], 1, self.shape[1] * self.index.shape[2])
        return Linear(
            self.index.reshape(full), self.factor.reshape(full), self.constant.sum(1, keepdims=True)
        )
