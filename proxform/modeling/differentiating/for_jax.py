"""A layer's call on JAX arrays. The solves run in callbacks, so they work under `jit` and `vmap`."""

import hashlib
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from proxform.modeling.differentiating.batches import LOCK, Batch, Template, batch_shape
from proxform.reductions.constants import value_of

KEPT = 8  # batches. A callback can pass on only arrays, so the derivative finds its batch by the values


def call(
    solve: Callable[[Sequence[Any]], Batch], template: Template, values: Sequence[Any]
) -> tuple[Any, ...]:
    if jnp.issubdtype(dtype := jnp.result_type(*values, float), jnp.complexfloating):
        raise TypeError(f"A layer takes arrays of real numbers, not of {dtype}.")
    others = map(
        value_of, template.parameters[len(values) :]
    )  # they stay as they are when the call is traced
    values = [jnp.asarray(value, dtype) for value in values]
    batch, count = batch_shape(template.parameters, [value.shape for value in values]), len(values)
    # With equally many batch axes in each value, those that `vmap` adds line up.
    values = [
        v.reshape((1,) * (len(batch) + p.ndim - v.ndim) + v.shape)
        for p, v in zip(template.parameters, values)
    ]
    inputs = [jax.ShapeDtypeStruct(value.shape, dtype) for value in values]
    outputs = [jax.ShapeDtypeStruct(batch + shape, dtype) for shape in template.shapes]
    fixed = [np.array(value, float) for value in others if value is not None]
    callback = partial(jax.pure_callback, vmap_method="broadcast_all")

    def solved(arrays: Sequence[Any]) -> Batch:
        arrays, recent = [*map(np.asarray, arrays), *fixed], template.recent
        key = tuple((a.shape, a.dtype, hashlib.blake2b(a.tobytes()).digest()) for a in arrays)
        with LOCK:
            recent[key] = recent.pop(key, None) or solve(arrays)
            if len(recent) > KEPT:
                del recent[next(iter(recent))]
            return recent[key]

    def both_ways(*arrays: Any) -> list[np.ndarray]:
        """(d, w) ↦ (Jᵀw, Jd), which is symmetric."""
        found, rest = solved(arrays[:count]), [np.asarray(array, float) for array in arrays[count:]]
        d, w = rest[:count], rest[count:]
        with LOCK:
            gradients = found.backward(w)[:count] if any(map(np.any, w)) else map(np.zeros_like, d)
            changes = found.forward(d) if any(map(np.any, d)) else map(np.zeros_like, w)
        return [array.astype(dtype) for array in (*gradients, *changes)]

    @jax.custom_jvp
    def solution(*values: Any) -> list[Any]:
        return callback(lambda *arrays: [a.astype(dtype) for a in solved(arrays).outputs], outputs, *values)

    @solution.defjvp
    def _(values: Sequence[Any], deltas: Sequence[Any]) -> tuple[list[Any], list[Any]]:
        def times(vector: list[Any]) -> list[Any]:
            return callback(both_ways, inputs + outputs, *values, *vector)

        # JAX transposes a callback only as the solve of a linear system, and it never checks the matrix.
        vector = [*deltas, *(jnp.zeros(output.shape, dtype) for output in outputs)]
        image = jax.lax.custom_linear_solve(times, vector, lambda _, b: times(b), symmetric=True)
        return solution(*values), image[count:]

    return tuple(solution(*values))
