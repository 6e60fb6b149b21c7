"""A copy of a problem in which Parameters act only through inputs and through products.

A constant that depends on Parameters becomes an input, which the reduction treats as a variable. So whatever
the model is reduced to, its data are a known linear map of the inputs. The exception is a factor c of a
product c·e. That stays a constant, and the product gets an input of value zero added to it, which stands for
dc·e.
"""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import cvxpy as cp

from proxform.reductions import hooks
from proxform.reductions.changes import children
from proxform.reductions.constants import nodes_of
from proxform.reductions.nodes import Input, SetConstraint, Signed
from proxform.reductions.wording import brief

PRODUCTS = cp.MulExpression, cp.kron, cp.conv, cp.convolve, cp.QuadForm
# The dual value of these is the derivative of the optimal value in their expression; of the others, its
# negative.
RISING = cp.constraints.Inequality, cp.constraints.Equality, cp.NonPos, cp.Zero, SetConstraint


class Product(NamedTuple):
    """`node` is linear in its argument number `side`, which depends on Parameters and on no variable."""

    node: Any
    side: int
    change: Input
    weighs_terms: bool  # only affine atoms stand between it and the objective


class Rewriting:
    """Each constraint in `duals` also gets inputs of value zero, whose multipliers are its dual values."""

    def __init__(self, problem: cp.Problem, names: Mapping[int, str], duals: Sequence[int] = ()) -> None:
        self.names, self.constraints = dict(names), list[cp.Constraint]()
        self.data: list[tuple[Input, Any]] = []  # with their constants
        self.products: list[Product] = []
        self.duals: dict[int, list[tuple[Input, float]]] = {}  # with their signs, by the constraint's id
        self._known: dict[tuple[int, bool], tuple[Any, Any]] = {}
        self._variables, self._name = dict[int, cp.Variable](), "the objective"
        for node in nodes_of(problem):
            if isinstance(node, cp.perspective | hooks.SuppFuncAtom):
                self._refuse_other_places(node)
        objective = type(problem.objective)(self._rewritten(problem.objective.expr, True))
        for constraint in problem.constraints:
            self._name = self.names.get(constraint.id, "a variable's attributes")
            self._require(constraint, constraint.id in duals)
        self.problem = cp.Problem(objective, self.constraints)
        self.inputs = [entry for entry, _ in self.data] + [product.change for product in self.products]
        self.inputs += [entry for parts in self.duals.values() for entry, _ in parts]

    def _require(self, constraint: Any, with_dual: bool = False) -> None:
        self._refuse_other_places(constraint)
        args = [self._rewritten(arg, False) for arg in constraint.args]
        if with_dual:
            count, sign = len(constraint.dual_variables), 1.0 if isinstance(constraint, RISING) else -1.0
            shapes = [constraint.shape] if sign > 0 else [arg.shape for arg in args[:count]]
            self.duals[constraint.id] = [(Input(cp.Variable(shape)), sign) for shape in shapes]
            args[:count] = [arg + entry for arg, (entry, _) in zip(args, self.duals[constraint.id])]
        if any(new is not old for new, old in zip(args, constraint.args)):
            key, constraint = constraint.id, constraint.copy(args)
            constraint.id = key
        self.names.setdefault(constraint.id, self._name)
        self.constraints.append(constraint)

    def _rewritten(self, node: Any, weighs_terms: bool) -> Any:
        if not node.parameters():
            return node
        key = id(node), weighs_terms and not node.is_constant()
        if key not in self._known:
            self._known[key] = node, self._made(node, weighs_terms)
        return self._known[key][1]

    def _made(self, node: Any, weighs_terms: bool) -> Any:
        if isinstance(node, cp.Variable):
            return self._without_bounds(node)
        if node.is_constant():
            self.data.append((Input(node, node.ndim == 2 and node.size > 1 and node.is_symmetric()), node))
            return self.data[-1][0]
        if (plainer := self._plainer(node)) is not None:
            return self._rewritten(plainer, weighs_terms)
        self._refuse_other_places(node)
        weighs_inner = weighs_terms and isinstance(node, hooks.AffAtom)
        fixed = [k for k, arg in enumerate(node.args) if arg.is_constant()]
        if not (fixed and isinstance(node, PRODUCTS)):
            return node.copy([self._rewritten(arg, weighs_inner) for arg in node.args])
        side, args = fixed[0], list(node.args)
        varies, other = bool(args[side].parameters()), args[1 - side]
        other = self._affine(other) if varies and not weighs_inner else other
        args[1 - side] = self._rewritten(other, weighs_inner)
        if not varies:
            return node.copy(args)
        self.products.append(Product(node.copy(args), side, Input(node), weighs_inner))
        return self.products[-1].node + self.products[-1].change

    def _plainer(self, node: Any) -> Any:
        """The same node with products and sums in place of other uses of Parameters; None if it has none."""
        if isinstance(node, hooks.PartialProblem | cp.transforms.indicator):
            inner = node.args[0] if isinstance(node, hooks.PartialProblem) else None
            for constraint in node.args if inner is None else inner.constraints:
                self._require(constraint)
            return cp.Constant(0.0) if inner is None else inner.objective.expr
        if isinstance(node, hooks.DivExpression) and node.args[1].parameters():
            return cp.multiply(1 / node.args[1], node.args[0])
        if isinstance(node, cp.quad_over_lin) and node.args[1].is_constant() and node.args[1].parameters():
            return cp.inv_pos(node.args[1]) * node.copy([node.args[0], cp.Constant(1.0)])
        if isinstance(node, hooks.Huber) and len(node.args) == 1 and node.M.parameters():
            outlier, x = cp.Variable(node.shape), self._affine(node.args[0])
            return cp.square(x - outlier) + 2 * cp.multiply(node.M, cp.abs(outlier))
        weights = node.args[1] if isinstance(node, cp.dotsort) else getattr(node, "k", None)
        if isinstance(weights, cp.Expression) and weights.parameters():
            args = [self._affine(node.args[0]), *node.args[1:]]
            bound, cones = hooks.CANON_METHODS[type(node)](node, args)
            for cone in cones:
                self._require(cone)
            return bound
        return None

    def _refuse_other_places(self, node: Any) -> None:
        own = {id(parameter) for arg in node.args for parameter in arg.parameters()}
        hidden = isinstance(node, cp.perspective | hooks.SuppFuncAtom)
        for part in children(node)[len(node.args) :]:
            for parameter in (p for p in part.parameters() if hidden or id(p) not in own):
                raise cp.SolverError(
                    f"There is no derivative for the Parameter {parameter.name()} inside {brief(node)}. It "
                    "can be an argument or a factor, but no exponent, and not in a perspective or a suppfunc."
                )

    def _affine(self, expr: Any) -> Any:
        """An affine bound on it. It must not be rewritten yet, or its products would count twice."""
        if expr.is_affine():
            return expr
        bound = Signed(expr)
        self._require(expr <= bound if expr.is_convex() else bound <= expr)
        return bound

    def _without_bounds(self, variable: cp.Variable) -> cp.Variable:
        """Its bounds become constraints."""
        if variable.id not in self._variables:
            attributes = {name: flag for name, flag in variable.attributes.items() if name != "bounds"}
            twin = cp.Variable(variable.shape, variable.name(), variable.id, **attributes)
            self._variables[variable.id] = twin
            for bound in hooks.bound_constraints(variable):
                self.names[bound.id] = f"variable {self.names.get(variable.id, variable.name())}"
                self._require(bound)
        return self._variables[variable.id]
