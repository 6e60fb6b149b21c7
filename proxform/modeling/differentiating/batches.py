"""A problem solved for a batch of Parameter values, on NumPy arrays.

Small members are solved together, as the sum of copies of the problem. That shares the interpreter's work,
which is most of a small solve.
"""

import threading
import time
import warnings
from collections.abc import Iterator, Sequence
from copy import deepcopy
from dataclasses import replace
from math import prod
from typing import Any

import cvxpy as cp
import numpy as np

from proxform import deadline
from proxform.arrays import Array, dense
from proxform.backends.memory import Memory
from proxform.modeling.options import Options
from proxform.modeling.solving import DERIVATIVE, solve
from proxform.reductions import hooks
from proxform.reductions.constants import nodes_of, value_of
from proxform.reductions.derivatives.derivative import Derivative
from proxform.reductions.derivatives.source import DifferentiableSource
from proxform.warning import warn

MEMBERS, ENTRIES = 128, 5e5  # of a sum of copies, at most: the copies, and the entries of all their leaves
FINEST = 1e-11  # if the sum would need a smaller eps, its members are solved one by one
KEPT = 6  # sums of different sizes
LOCK = threading.RLock()  # batches share their copies, and JAX calls back from threads of its own


class Copies:
    """The sum of `count` copies of a problem. The `shared` Parameters are common to them all."""

    def __init__(self, template: "Template", count: int, shared: tuple[bool, ...]) -> None:
        problem, self.template, self.shared = template.problem, template, shared
        common = {id(node): node for node in nodes_of(problem) if isinstance(node, cp.Constant)}
        for parameter in (p for p, is_shared in zip(template.parameters, shared) if is_shared):
            common[id(parameter)] = deepcopy(parameter)
        parts = problem.objective.expr, problem.constraints, template.parameters, template.outputs
        goals, rules, self.parameters, self.outputs = zip(
            *(deepcopy(parts, dict(common)) for _ in range(count))
        )
        goal = goals[0] if count == 1 else cp.sum(cp.hstack(goals))
        self.problem = cp.Problem(type(problem.objective)(goal), [rule for own in rules for rule in own])
        self.duals = tuple(o.id for own in self.outputs for o in own if isinstance(o, cp.Constraint))
        self.source: DifferentiableSource | None = None
        self.memories: dict[int, Memory] = {}  # by the first member's place in its batch
        self.objective = float(count)  # its size in the latest solve

    def solve(self, values: Sequence[Array], first: int) -> hooks.Solution:
        """The margin of a sum is `eps` of the whole objective, and must not exceed `eps` for any member."""
        template, started, count = self.template, time.perf_counter(), len(self.parameters)
        for member, own in enumerate(self.parameters):
            for parameter, value, is_shared in zip(own, values, self.shared):
                if not (member and is_shared):
                    parameter.save_value(value[member])
        earlier, self.source, options = self.source, None, template.options
        memory = self.memories.setdefault(first, Memory()) if template.warm_start else Memory()
        with deadline.until(started + options.time_limit), warnings.catch_warnings():
            warnings.filterwarnings("ignore", ".* stopped after")
            source = self.source = DifferentiableSource(self.problem, template.gp, earlier, self.duals)
            while True:
                eps = options.eps / (1 if count == 1 else max(2 * (1 + self.objective), count))
                solution = solve(
                    source,
                    replace(options, eps=max(eps, min(FINEST, options.eps))),
                    memory,
                    False,
                    False,
                    started,
                )
                self.objective = abs(solution.opt_val) if solution.status == cp.OPTIMAL else count
                if count == 1 or solution.status != cp.OPTIMAL or eps * (1 + self.objective) <= options.eps:
                    break
        solution.status = solution.status if count == 1 or eps >= FINEST else cp.USER_LIMIT
        return solution


class Template:
    """`parameters` are all those of the problem, and `outputs` are variables and then constraints."""

    def __init__(
        self,
        problem: cp.Problem,
        parameters: list[cp.Parameter],
        outputs: list[Any],
        options: Options,
        gp: bool,
        warm_start: bool,
    ) -> None:
        self.problem, self.parameters, self.outputs = problem, parameters, outputs
        self.options, self.gp, self.warm_start = options, gp, warm_start
        self.shapes = [part.shape for output in outputs for part in _parts(output)]
        entries = sum(node.size for node in nodes_of(problem) if not node.args)
        self.together = int(min(max(ENTRIES // entries, 1), MEMBERS))
        self._copies: dict[tuple[int, tuple[bool, ...]], Copies] = {}
        self.recent: dict[Any, Batch] = {}  # for a framework that cannot hold on to a batch itself

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_copies": {}, "recent": {}}

    def copies(self, count: int, shared: tuple[bool, ...]) -> Copies:
        key = count, shared if count > 1 else (False,) * len(shared)
        self._copies[key] = self._copies.pop(key) if key in self._copies else Copies(self, *key)
        if len(self._copies) > KEPT:
            del self._copies[next(iter(self._copies))]
        return self._copies[key]


class Batch:
    """The solutions for `values`: one array for each leading Parameter, with batch axes before its own."""

    def __init__(self, template: Template, values: Sequence[Array]) -> None:
        self.template, self.given = template, [value.shape for value in values]
        values = [*values, *map(_present_value, template.parameters[len(values) :])]
        self.shape = batch_shape(template.parameters, [value.shape for value in values])
        self.size, self.groups = prod(self.shape), list[tuple[int, Copies, Derivative]]()
        for parameter, value in zip(template.parameters, values):
            _validate(parameter, value)
        shared = tuple(value.size == p.size for p, value in zip(template.parameters, values))
        values = [self._flat(value, p.shape) for p, value in zip(template.parameters, values)]
        self.outputs = [np.empty(self.shape + shape) for shape in template.shapes]
        for first in range(0, self.size, template.together):
            count = min(template.together, self.size - first)
            if not (count > 1 and self._solve(template.copies(count, shared), values, first)):
                for member in range(first, first + count):
                    self._solve(template.copies(1, shared), values, member)

    def _solve(self, copies: Copies, values: list[Array], first: int) -> bool:
        """False if a sum fails, since that does not show which member is to blame."""
        alone, index = len(copies.outputs) == 1, tuple(map(int, np.unravel_index(first, self.shape)))
        who = f"Member {index[0] if len(index) == 1 else index} of the batch" if index else "The problem"
        try:
            solution = copies.solve([value[first:] for value in values], first)
        except (ValueError, cp.SolverError, cp.error.DCPError, deadline.OutOfTime) as error:
            if not alone:
                return False
            kind = type(error) if isinstance(error, ValueError) else cp.SolverError
            raise kind(f"{who} was not solved: {error}") from error
        if solution.status != cp.OPTIMAL:
            if alone:
                raise cp.SolverError(f"{who} was not solved: {solution.attr[DERIVATIVE]}.")
            return False
        derivative = solution.attr[DERIVATIVE]
        self.groups.append((first, copies, derivative))
        self._fill(self.outputs, first, copies, solution.primal_vars | derivative.duals())
        return True

    def forward(self, deltas: Sequence[Array]) -> list[Array]:
        """The changes of the outputs."""
        changes = [np.zeros(self.shape + shape) for shape in self.template.shapes]
        deltas = [*deltas, *(np.zeros(p.shape) for p in self.template.parameters[len(deltas) :])]
        deltas = [self._flat(delta, p.shape) for p, delta in zip(self.template.parameters, deltas)]
        for first, copies, derivative in self._checked():
            own = {
                p.id: d[first + k]
                for k, member in enumerate(copies.parameters)
                for p, d in zip(member, deltas)
            }
            self._fill(changes, first, copies, derivative.forward(own))
        return changes

    def backward(self, weights: Sequence[Array]) -> list[Array]:
        """The gradients of the outputs' weighted sum, in the shapes of the values."""
        weights = [self._flat(weight, shape) for weight, shape in zip(weights, self.template.shapes)]
        gradients = [np.zeros(shape) for shape in self.given]
        for first, copies, derivative in self._checked():
            own: dict[int, Any] = {}
            for k, outputs in enumerate(copies.outputs):
                rows = (weight[first + k] for weight in weights)
                for output in outputs:
                    parts = [next(rows) for _ in _parts(output)]
                    own[output.id] = parts if isinstance(output, cp.Constraint) else parts[0]
            found = derivative.backward(own)
            for k, parameters in enumerate(copies.parameters):
                index = np.unravel_index(first + k, self.shape)
                for parameter, total in zip(parameters, gradients):
                    if parameter.id in found:  # a shared Parameter has the sum of all members
                        sizes: tuple[int, ...] = total.shape[: total.ndim - parameter.ndim]
                        place = tuple(i % size for i, size in zip(index[len(index) - len(sizes) :], sizes))
                        total[place] += dense(found.pop(parameter.id)).reshape(parameter.shape)
        return gradients

    def _checked(self) -> Iterator[tuple[int, Copies, Derivative]]:
        for doubt in dict.fromkeys(derivative.doubt for *_, derivative in self.groups):
            if doubt:
                warn(doubt + " This concerns one or more members of the batch." * bool(self.shape))
        yield from self.groups

    def _flat(self, value: Array, shape: tuple[int, ...]) -> Array:
        """With one batch axis. A value without any is not copied."""
        return np.broadcast_to(value, self.shape + shape).reshape(self.size, *shape)

    def _fill(self, arrays: list[Array], first: int, copies: Copies, found: dict[int, Any]) -> None:
        rows = [array.reshape(self.size, -1) for array in arrays]
        for k, outputs in enumerate(copies.outputs):
            parts = (found[o.id] if isinstance(o, cp.Constraint) else [found[o.id]] for o in outputs)
            for row, part in zip(rows, (part for own in parts for part in own)):
                row[first + k] = dense(part).ravel()


def batch_shape(parameters: Sequence[cp.Parameter], shapes: Sequence[tuple[int, ...]]) -> tuple[int, ...]:
    for parameter, shape in zip(parameters, shapes):
        if len(shape) < parameter.ndim or shape[len(shape) - parameter.ndim :] != parameter.shape:
            raise ValueError(
                f"The value for {parameter.name()} has shape {shape}, which must end in {parameter.shape}."
            )
    leading = [shape[: len(shape) - parameter.ndim] for parameter, shape in zip(parameters, shapes)]
    try:
        return np.broadcast_shapes(*leading)
    except ValueError:
        raise ValueError(f"The batch shapes {', '.join(map(str, leading))} do not broadcast.") from None


def _parts(output: Any) -> list[Any]:
    """A cone may have several dual values."""
    if not isinstance(output, cp.Constraint):
        return [output]
    return [output] if len(output.dual_variables) == 1 else output.args[: len(output.dual_variables)]


def _present_value(parameter: cp.Parameter) -> Array:
    if (value := value_of(parameter)) is None:
        raise cp.error.ParameterError(
            f"The Parameter {parameter.name()} is no input of the layer, and has no value."
        )
    return np.array(dense(value), float)


def _validate(parameter: cp.Parameter, value: Array) -> None:
    """By CVXPY's own test of a value against the Parameter's attributes."""
    if not np.isnan(value).any() and not any(
        flag is not None and flag is not False for flag in parameter.attributes.values()
    ):
        return
    for index in np.ndindex(value.shape[: value.ndim - parameter.ndim]):
        try:
            if np.isnan(value[index]).any():
                raise ValueError("It contains NaN.")
            hooks.validate(parameter, value[index])
        except ValueError as error:
            member = f" at batch index {index[0] if len(index) == 1 else index}" if index else ""
            raise ValueError(f"The value for {parameter.name()}{member} is not valid. {error}") from None
