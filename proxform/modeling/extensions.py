"""The user's own linear maps, functions and sets, inside an ordinary CVXPY problem."""

from collections.abc import Callable
from typing import Any

import cvxpy as cp
import numpy as np
import scipy.sparse as sp

from proxform.atoms.custom import Checked, CustomFunction, CustomSet
from proxform.modeling.sets import real_affine
from proxform.operators import Adjoint, Operator, from_matrix
from proxform.operators.distributed import RowBlocks
from proxform.operators.external import External
from proxform.reductions.constants import constant
from proxform.reductions.nodes import MappedExpression, SetConstraint, UserFunction
from proxform.reductions.wording import brief


class LinearMap:
    """What `pf.linear_map` returns: multiply it with `@`, or take its transpose `.T`."""

    def __init__(self, operator: Operator) -> None:
        self._operator, self.shape = operator, operator.shape

    @property
    def T(self) -> "LinearMap":
        return LinearMap(Adjoint(self._operator))

    def __matmul__(self, x: Any) -> cp.Expression:
        x = real_affine(x, "pf.linear_map")
        if x.ndim not in (1, 2) or x.shape[0] != self.shape[1]:
            raise ValueError(
                f"A linear_map of shape {self.shape} cannot multiply an expression of shape {x.shape}."
            )
        return MappedExpression(x, self._operator)


def linear_map(op: Any) -> LinearMap:
    """Wrap a LinearOperator, a PyLops operator or a Dask array, so that `linear_map(op) @ x` is affine."""
    return LinearMap(as_operator(op))


def as_operator(op: Any) -> Operator:
    if len(getattr(op, "shape", ())) == 2:
        if hasattr(op, "__dask_graph__"):
            return RowBlocks(op)
        if hasattr(op, "matvec") and hasattr(op, "rmatvec"):
            return External(op)
        if (isinstance(op, np.ndarray) or sp.issparse(op)) and not np.iscomplexobj(op):
            return from_matrix(constant(cp.Constant(op)))
    raise TypeError(
        "A linear map must be real and two-dimensional: a LinearOperator, a PyLops operator, a Dask array, "
        f"or a NumPy or SciPy matrix, not this {type(op).__name__}."
    )


def function(
    expr: Any,
    value: Callable[..., Any],
    prox: Callable[..., Any] | None = None,
    gradient: Callable[..., Any] | None = None,
    jacobian: Callable[..., Any] | None = None,
) -> cp.Expression:
    """A convex function of the affine `expr`, from callables on arrays of its shape.

    `value(x)` is a number, `prox(v, t)` minimises t·value(x) + ½‖x − v‖², and `gradient(x)` is the
    gradient of a function that is smooth everywhere. Give at least one of those two. For derivatives of the
    solution, `jacobian(v, t)` is that of the prox; or without a prox, `jacobian(x)` that of the gradient.
    """
    expr = real_affine(expr, "pf.function")
    if prox is None and gradient is None:
        raise TypeError("pf.function needs a prox or a gradient.")
    atom = CustomFunction(
        np.ones(1),
        checked(value, "value", expr.shape, ()),
        None if prox is None else checked(prox, "prox", expr.shape, expr.shape),
        None if gradient is None else checked(gradient, "gradient", expr.shape, expr.shape),
        None if jacobian is None else checked(jacobian, "jacobian", expr.shape, ()).function,
        width=expr.size,
    )
    return UserFunction(expr, atom, _name(value, "function"))


def member(expr: Any, project: Callable[..., Any], convex: bool = True) -> cp.Constraint:
    """The affine `expr` lies in the closed set whose nearest point to v is `project(v)`."""
    expr = real_affine(expr, "pf.member")
    atom = CustomSet(
        np.ones(1), checked(project, "project", expr.shape, expr.shape), bool(convex), width=expr.size
    )
    return SetConstraint(expr, atom, np.arange(expr.size), f"member({brief(expr)}, {_name(project, 'set')})")


def checked(function: Any, role: str, shape: tuple[int, ...], returns: tuple[int, ...]) -> Checked:
    if not callable(function):
        raise TypeError(f"The {role} must be callable, not {type(function).__name__}.")
    return Checked(function, role, shape, returns)


def _name(function: Any, default: str) -> str:
    name = getattr(function, "__name__", "")
    return name if name.isidentifier() else default
