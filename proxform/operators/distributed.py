"""A tall Dask array whose row blocks stay on the workers. Only vectors travel."""

from collections.abc import Callable
from typing import Any

import numpy as np
import scipy.sparse as sp

from proxform import costs
from proxform.arrays import Array, Matrix
from proxform.operators.base import Operator
from proxform.operators.external import Opaque
from proxform.operators.matrices import EqualRows
from proxform.operators.triangles import stacked_factor, triangular_factor


class RowBlocks(Opaque):
    """Each product is one task for each block, and so one round trip.

    The array is persisted with its recipe, from which Dask rebuilds the blocks of a worker that dies.
    """

    def __init__(self, array: Any) -> None:
        if array.dtype.kind not in "biuf" or np.isnan(array.shape).any():
            raise TypeError(
                "A Dask array needs real entries and known chunk sizes (see compute_chunk_sizes)."
            )
        self.shape = (int(array.shape[0]), int(array.shape[1]))
        self.cost = costs.ROUND_TRIP + costs.DENSE_ENTRY * array.size
        self.recipe, self.array = array, array.rechunk({1: -1}).persist()
        self.cuts = np.cumsum(self.array.chunks[0])[:-1]
        # After persisting, the graph maps each block to a future on a cluster, or else to the block itself.
        graph = self.array.__dask_graph__()
        self.blocks = [graph[key] for (key,) in self.array.__dask_keys__()]
        self.column_squares = sum(self._each(_column_squares, [None] * len(self.blocks)))
        if not np.isfinite(self.column_squares).all():
            raise ValueError("Problem data contains NaN or Inf, in a Dask array.")

    def __getstate__(self) -> dict[str, Any]:
        """Futures do not outlive their pickle."""
        return {"array": self.recipe}

    def __setstate__(self, state: dict[str, Any]) -> None:
        RowBlocks.__init__(self, state["array"])

    def __deepcopy__(self, memo: Any) -> "RowBlocks":
        return self

    def _each(self, task: Callable[[Any, Any], Any], vectors: list[Any]) -> list[Any]:
        if (client := getattr(self.blocks[0], "client", None)) is not None:
            return client.gather(client.map(task, self.blocks, vectors, pure=False))
        return list(map(task, self.blocks, vectors))

    def apply(self, x: Array) -> Array:
        return np.concatenate(self._each(_forward, [x] * len(self.blocks)))

    def adjoint(self, y: Array) -> Array:
        return sum(self._each(_backward, np.split(y, self.cuts)), np.zeros(self.shape[1]))

    def entrywise(self, power: float) -> Operator:
        return EqualRows(self.shape[0], (self.column_squares / self.shape[0]) ** (power / 2))

    def triangle(self, scale: Array, extra: Array) -> Array:
        sides = zip(np.split(scale, self.cuts), np.split(extra, self.cuts))
        return stacked_factor(self._each(_triangle, list(sides)))

    def matrix(self) -> Matrix:
        blocks = self._each(_itself, [None] * len(self.blocks))
        return (
            sp.vstack(blocks, "csr", float)
            if any(map(sp.issparse, blocks))
            else np.vstack(blocks, dtype=float)
        )

    def describe(self) -> str:
        return "Dask array {}×{} in {} blocks".format(*self.shape, len(self.blocks))


def _itself(block: Matrix, _: None) -> Matrix:
    return block


def _forward(block: Array, x: Array) -> Array:
    return block @ x


def _backward(block: Array, y: Array) -> Array:
    return y @ block


def _triangle(block: Matrix, sides: tuple[Array, Array]) -> Array:
    return (
        triangular_factor(block, *sides)
        if sides[0].size
        else np.zeros((0, block.shape[1] + sides[1].shape[1]))
    )


def _column_squares(block: Array, _: None) -> Array:
    if sp.issparse(block):
        return sp.csr_array(block, dtype=float).power(2).sum(axis=0)
    return np.einsum("ij,ij->j", block, block, dtype=float)
