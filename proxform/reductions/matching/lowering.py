"""The walk from an expression to an Affine."""

from collections.abc import Callable, Container
from contextlib import suppress
from itertools import accumulate
from typing import Any, NamedTuple

import cvxpy as cp
import numpy as np

from proxform import deadline
from proxform.arrays import Array
from proxform.reductions.affine import rules
from proxform.reductions.affine.functions import Affine
from proxform.reductions.affine.rows import Rows
from proxform.reductions.constants import flat, require_memory, value_of
from proxform.reductions.matching.functions import operands
from proxform.reductions.matching.parameters import ParameterMap, StandIns, Unmapped, has_placeholders

FIRST_PLACEHOLDER = -(2**36)  # nonlinear nodes stand in columns from here up, far below any variable's


class Outline(NamedTuple):
    """An expression as Σ weights·node + rest, over its outermost nonlinear nodes."""

    uses: list[tuple[Any, Rows]]
    rest: Affine


class Lowering:
    """Each node is lowered once. The walk keeps its own stack, so depth costs no recursion."""

    def __init__(self, variable: Callable[[Any], Affine], epigraph: Callable[[Any], Affine]) -> None:
        self._variable, self._epigraph = variable, epigraph
        # A table holds its nodes too, or a new node could be given the address of a dead one.
        self.exact: dict[int, tuple[Any, Affine]] = {}
        self.relaxed: dict[int, tuple[Any, Affine]] = {}
        self.relaxations = 0  # results so far that rest on an epigraph
        # The nodes that have changed with Parameters alone, and what earlier solves have mapped of them.
        self.varying: Container[int] = ()
        self.maps: dict[int, tuple[ParameterMap, list[Any]] | None] = {}

    def stand_in(self, expr: Any) -> Any:
        """A CVXPY leaf that lowers to what `expr` does. It has no value for a canonicaliser to trip on."""
        if expr.is_constant():
            return cp.Constant(value_of(expr)) if expr.parameters() else expr
        variable = cp.Variable(expr.shape, symmetric=expr.ndim == 2 and expr.is_symmetric())
        self.relaxed[id(variable)] = variable, self(expr)
        return variable

    def __call__(self, expr: Any) -> Affine:
        """`expr` with each nonlinear node replaced by its epigraph variable."""
        if (mapped := self._mapped(expr, affine=True)) is not None:
            return mapped[0]
        value = self._walk(expr, self.relaxed, self._epigraph, operands)
        self.relaxations += id(expr) in self.relaxed
        return value

    def replacing(self, expr: Any, nonlinear: Callable[[Any], Affine]) -> Affine:
        """`expr` with each of its outermost nonlinear nodes replaced."""
        return self._walk(expr, {}, nonlinear, lambda node: [])

    def outline(self, expr: Any) -> Outline | None:
        """None if a large map is applied to a nonlinear node, so that the weights are not at hand."""
        whole, nodes = self._mapped(expr) or self._with_placeholders(expr)
        if not nodes:
            return Outline([], whole)
        if any(has_placeholders(piece.inner) for piece in whole.heavy):
            return None
        rows, columns, values = whole.light.rows, whole.light.columns, whole.light.values
        own, starts = (
            _run(columns >= 0),
            list(accumulate((node.size for node in nodes), initial=FIRST_PLACEHOLDER)),
        )
        light, others = Rows(whole.size, rows[own], columns[own], values[own]), _run(columns < 0)
        rows, columns, values = rows[others], columns[others], values[others]
        if len(nodes) > 1:
            order = np.argsort(columns, kind="stable")
            rows, columns, values = rows[order], columns[order], values[order]
        cuts = np.searchsorted(columns, starts).tolist() if len(nodes) > 1 else [0, columns.size]
        uses = [
            (node, Rows(whole.size, rows[a:b], columns[a:b] - start, values[a:b]))
            for node, start, a, b in zip(nodes, starts, cuts, cuts[1:])
        ]
        return Outline(uses, Affine(light, whole.offset, whole.heavy))

    def _with_placeholders(self, expr: Any, stand_ins: StandIns | None = None) -> tuple[Affine, list[Any]]:
        """The nodes that they stand for come with it."""
        nodes, starts = [], [FIRST_PLACEHOLDER]

        def placeholder(node: Any) -> Affine:
            if isinstance(node, cp.Variable):
                return self(node)
            nodes.append(node)
            starts.append(starts[-1] + node.size)
            return Affine(Rows.picking(np.arange(starts[-2], starts[-1])))

        return self._walk(expr, {}, placeholder, lambda node: [], stand_ins), nodes

    def _mapped(self, expr: Any, affine: bool = False) -> tuple[Affine, list[Any]] | None:
        """The same from the Parameters' values, with no walk. If `affine`, only if there is no such node."""
        if (key := id(expr)) not in self.varying or key in self.exact:
            return None
        if key not in self.maps:
            self.maps[key] = None
            with suppress(Unmapped):
                general, nodes = self._with_placeholders(expr, stand_ins := StandIns())
                self.maps[key] = ParameterMap(general, stand_ins), nodes
        if (found := self.maps[key]) is None or (affine and found[1]) or not (whole := found[0].evaluate()):
            return None
        if not found[1]:
            self.exact[key] = expr, whole
        return whole, found[1]

    def _walk(
        self,
        root: Any,
        inexact: dict[int, tuple[Any, Affine]],
        nonlinear: Callable[[Any], Affine],
        needs: Callable[[Any], list[Any]],
        stand_ins: StandIns | None = None,
    ) -> Affine:
        exact = self.exact

        def varies(node: Any) -> bool:
            """Then it gets stand-ins, where `exact` has the present values of its Parameters."""
            return stand_ins is not None and not isinstance(node, cp.Variable) and bool(node.parameters())

        def known_of(node: Any) -> tuple[Any, Affine] | None:
            return inexact.get(id(node)) or (None if stand_ins and varies(node) else exact.get(id(node)))

        def lowered(node: Any) -> Affine:
            known = known_of(node)
            return known[1] if known else self._walk(node, inexact, nonlinear, needs, stand_ins)

        stack: list[tuple[Any, bool]] = [(root, False)]
        while stack:
            node, ready = stack.pop()
            key = id(node)
            if known_of(node):
                continue
            if not ready:
                require_memory(node)
            if isinstance(node, cp.Variable):
                if key in self.relaxed:
                    inexact[key] = node, nonlinear(node)
                else:
                    exact[key] = node, self._variable(node)
            elif node.size == 0:
                (inexact if varies(node) else exact)[key] = node, Affine.constant(np.zeros(0))
            elif stand_ins and node.is_constant() and node.parameters():
                inexact[key] = node, stand_ins.constant(node)
            elif not ready and node.is_constant() and value_of(node) is not None:
                exact[key] = node, Affine.constant(flat(node, node.shape, infinite=True))
            elif not ready:
                stack.append((node, True))
                args = node.args if rules.rule_for(node) else needs(node)
                stack += [
                    (arg, False) for arg in args if isinstance(arg, cp.Expression) and not arg.is_constant()
                ]
            elif rule := rules.rule_for(node):
                deadline.check()
                value = stand_ins.applied(rule, node, lowered) if stand_ins else rule(node, lowered)
                is_exact = not (any(id(arg) in inexact for arg in node.args) or varies(node))
                (exact if is_exact else inexact)[key] = node, value
            else:
                inexact[key] = node, nonlinear(node)
        return lowered(root)


def _run(mask: Array) -> Array | slice:
    """The same selection as a slice, which copies nothing, if it is one run."""
    first = int(mask.argmax()) if mask.size else 0
    run = slice(first, first + np.count_nonzero(mask))
    return run if mask[run].all() else mask
