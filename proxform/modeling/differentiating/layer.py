"""`pf.Layer`: a problem as a differentiable function of its Parameters."""

import sys
from collections.abc import Sequence
from importlib import import_module
from typing import Any

import cvxpy as cp
import numpy as np

from proxform.arrays import Array, dense
from proxform.backends.registry import SOLVERS
from proxform.modeling.differentiating.batches import LOCK, Batch, Template
from proxform.modeling.options import parse
from proxform.reductions.admission import admit
from proxform.reductions.wording import brief

ARRAY_TYPES = {"torch": "Tensor", "jax": "Array"}


class Layer:
    """The solution of `problem` as a function of its `parameters`, for NumPy, PyTorch and JAX.

    A call takes one array for each Parameter, and returns a tuple of arrays of the same kind: one for each
    of the `variables`, and then the dual values of the constraints in `duals`. Leading axes are batch axes,
    and broadcast. The `options` are those of `problem.solve`. The problem itself is left as it is.
    """

    def __init__(
        self,
        problem: cp.Problem,
        parameters: Sequence[cp.Parameter],
        variables: Sequence[cp.Variable],
        duals: Sequence[cp.Constraint] = (),
        *,
        solver: str = "PDHG",
        gp: bool = False,
        warm_start: bool = True,
        **options: Any,
    ) -> None:
        if not isinstance(problem, cp.Problem):
            raise TypeError(f"pf.Layer needs a cvxpy.Problem, not a {type(problem).__name__}.")
        if not isinstance(solver, str) or solver.upper() not in SOLVERS:
            raise ValueError(f"pf.Layer knows the solvers {', '.join(SOLVERS)}, not {solver!r}.")
        inputs = _members(parameters, problem.parameters(), "parameters")
        outputs = _members(variables, problem.variables(), "variables")
        outputs += _members(duals, problem.constraints, "duals")
        if not outputs:
            raise ValueError("pf.Layer needs at least one variable or dual value to return.")
        if any(leaf.is_complex() for leaf in (*problem.parameters(), *problem.variables())):
            raise ValueError("pf.Layer needs real Parameters and variables: write out their two parts.")
        admit(problem, gp, nonconvex=False)
        others = [p for p in problem.parameters() if all(p is not given for given in inputs)]
        chosen = parse(solver.upper(), {"history": False, "progress": False} | options)
        self._template = Template(problem, inputs + others, outputs, chosen, gp, warm_start)
        self._inputs = len(inputs)

    def __call__(self, *values: Any) -> tuple[Any, ...]:
        if len(values) != self._inputs:
            raise TypeError(
                f"The layer takes {self._inputs} arrays, one for each Parameter, not {len(values)}."
            )
        kinds = [
            name
            for name, kind in ARRAY_TYPES.items()
            if sys.modules.get(name) and any(isinstance(v, getattr(sys.modules[name], kind)) for v in values)
        ]
        if len(kinds) > 1:
            raise TypeError("One call of a layer cannot mix PyTorch tensors and JAX arrays.")
        if kinds:
            return import_module(f"{__package__}.for_{kinds[0]}").call(self._solve, self._template, values)
        single = np.result_type(*(v if np.isscalar(v) else dense(v) for v in values), 1.0) == np.float32
        return tuple(output.astype(np.float32 if single else float) for output in self._solve(values).outputs)

    def _solve(self, values: Sequence[Any]) -> Batch:
        with LOCK:
            return Batch(self._template, [_real(value) for value in values])


def _real(value: Any) -> Array:
    if (array := dense(value)).dtype.kind not in "biuf":
        raise TypeError(f"A layer takes arrays of real numbers, not of {array.dtype}.")
    return array.astype(float)


def _members(given: Any, known: Sequence[Any], role: str) -> list[Any]:
    chosen, ids = list(given) if isinstance(given, list | tuple) else [given], set(map(id, known))
    for item in chosen:
        if id(item) not in ids:
            raise ValueError(f"The {role} of pf.Layer must be the problem's own, and {brief(item)} is not.")
    if len(set(map(id, chosen))) < len(chosen):
        raise ValueError(f"The {role} of pf.Layer name something twice.")
    return chosen
