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
    ends = np.cumsum([0, *(like.size for like in inputs + outputs)]).tolist()
    callback = partial(jax.pure_callback, vmap_method="broadcast_all")

    def solved(arrays: Sequence[Any]) -> Batch:
        arrays, recent = [*map(np.asarray, arrays), *fixed], template.recent
        key = tuple((a.shape, a.dtype, hashlib.blake2b(a.tobytes()).digest()) for a in arrays)
        with LOCK:
            recent[key] = recent.pop(key) if key in recent else solve(arrays)
            if len(recent) > KEPT:
                del recent[next(iter(recent))]
            return recent[key]

    def parts(vector: Any) -> list[Any]:
        """The changes of the inputs and then those of the outputs, after any axes that `vmap` has added."""
        spans = zip(inputs + outputs, ends, ends[1:])
        return [vector[..., start:end].reshape(vector.shape[:-1] + like.shape) for like, start, end in spans]

    def both_ways(vector: Any, *arrays: Any) -> np.ndarray:
        """(d, w) ↦ (Jᵀw, Jd), which is symmetric."""
        found, given = solved(arrays), parts(np.asarray(vector, float))
        d, w = given[:count], given[count:]
        with LOCK:
            gradients = found.backward(w)[:count] if any(map(np.any, w)) else map(np.zeros_like, d)
            changes = found.forward(d) if any(map(np.any, d)) else map(np.zeros_like, w)
        return np.concatenate(
            [a.reshape(*vector.shape[:-1], -1) for a in (*gradients, *changes)], -1, dtype=dtype
        )

    @jax.custom_jvp
    def solution(*values: Any) -> list[Any]:
        return callback(lambda *arrays: [a.astype(dtype) for a in solved(arrays).outputs], outputs, *values)

    @solution.defjvp
    def _(values: Sequence[Any], deltas: Sequence[Any]) -> tuple[list[Any], list[Any]]:
        def times(vector: Any) -> Any:
            return callback(both_ways, jax.ShapeDtypeStruct(vector.shape, dtype), vector, *values)

        # JAX transposes a callback only as the solve of a linear system, and it never checks the matrix.
        vector = jnp.concatenate([*map(jnp.ravel, deltas), jnp.zeros(ends[-1] - ends[count], dtype)])
        image = jax.lax.custom_linear_solve(times, vector, lambda _, b: times(b), symmetric=True)
        return solution(*values), parts(image)[count:]

    return tuple(solution(*values))
