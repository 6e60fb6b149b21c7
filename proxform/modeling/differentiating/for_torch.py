"""A layer's call on PyTorch tensors."""

from collections.abc import Callable, Sequence
from functools import reduce
from typing import Any

import numpy as np
import torch

from proxform.modeling.differentiating.batches import LOCK, Batch, Template


def call(
    solve: Callable[[Sequence[Any]], Batch], template: Template, values: Sequence[Any]
) -> tuple[Any, ...]:
    tensors = [value for value in values if isinstance(value, torch.Tensor)]
    dtype, device = reduce(torch.promote_types, (tensor.dtype for tensor in tensors)), tensors[0].device
    if dtype.is_complex:
        raise TypeError(f"A layer takes arrays of real numbers, not of {dtype}.")
    like = {"dtype": dtype if dtype.is_floating_point else torch.get_default_dtype(), "device": device}
    inputs = (
        v.to_dense().double() if isinstance(v, torch.Tensor) else torch.tensor(np.array(v, float))
        for v in values
    )
    return tuple(output.to(**like) for output in _Solution.apply(solve, *(tensor.cpu() for tensor in inputs)))


class _Solution(torch.autograd.Function):
    @staticmethod
    def forward(context: Any, solve: Callable[[Sequence[Any]], Batch], *values: Any) -> tuple[Any, ...]:
        context.batch = solve(_arrays(values))
        return tuple(map(torch.tensor, context.batch.outputs))

    @staticmethod
    @torch.autograd.function.once_differentiable
    def backward(context: Any, *weights: Any) -> tuple[Any, ...]:
        with LOCK:
            return None, *map(torch.from_numpy, context.batch.backward(_arrays(weights)))

    @staticmethod
    def jvp(context: Any, _: None, *deltas: Any) -> tuple[Any, ...]:
        with LOCK:
            return tuple(map(torch.from_numpy, context.batch.forward(_arrays(deltas))))


def _arrays(tensors: Sequence[Any]) -> list[np.ndarray]:
    return [tensor.detach().numpy() for tensor in tensors]
