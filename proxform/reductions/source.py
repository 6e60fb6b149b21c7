"""The user's problem, and the real convex model that CVXPY's own reductions make of it."""

from collections.abc import Hashable, Sequence
from typing import Any

import cvxpy as cp
import numpy as np

from proxform.arrays import Array
from proxform.reductions import hooks
from proxform.reductions.admission import admit
from proxform.reductions.assembly.reduced import Reduced
from proxform.reductions.changes import Changes, watch
from proxform.reductions.constants import nodes_of, value_of
from proxform.reductions.identity import secure_ids
from proxform.reductions.matching.complex_parts import ToReal
from proxform.reductions.matching.model import Model
from proxform.reductions.matching.rereading import reread
from proxform.reductions.memo import Memo
from proxform.reductions.wording import brief, labels_in, names_in
from proxform.warning import warn

ROUNDED = 1e-6  # a smaller change of an exponent is below the default accuracy


class Source:
    """Made with the `earlier` source of the same problem, it redoes only what depends on changed data."""

    def __init__(self, problem: cp.Problem, gp: bool = False, earlier: "Source | None" = None) -> None:
        self.problem = self.checked = problem
        self._labels = labels_in(problem)
        self.undo: tuple[Any, Any] | None = None
        self._reduced: dict[Hashable, Reduced] = {}
        self._before: dict[Hashable, Reduced] = {} if earlier is None else dict(earlier._reduced)
        self.changes: Changes | None = None
        self._memo: Memo = Memo(None if earlier is None else earlier._memo)
        for parameter in problem.parameters():
            if value_of(parameter) is None:
                raise cp.error.ParameterError(f"The Parameter {parameter.name()} has no value.")
        self.origins: dict[
            int, int
        ] = {}  # the ids of the user's constraints, by those that CVXPY made of them
        self._take_apart(gp, earlier)

    def _take_apart(self, gp: bool, earlier: Any) -> None:
        problem = self.problem
        if earlier is not None and earlier.changes is not None and self._labels == earlier._labels:
            self.changes, earlier.changes = earlier.changes, None  # if this one fails, the next starts afresh
            self.model: Model = Model(
                problem, earlier.model.names, earlier=earlier.model, change=self.changes.look()
            )
            return
        problem, names, was_complex = self._real_and_convex(gp, keep_parameters=False)
        if problem is self.problem and problem.parameters():
            self.changes = watch(problem)
        self.model = Model(problem, names, was_complex)
        if self.changes is None:  # no later solve will ask for the inner nodes, and they can be large
            self.model.lower.exact.clear()

    def _real_and_convex(self, gp: bool, keep_parameters: bool) -> tuple[cp.Problem, dict[int, str], bool]:
        """The problem after CVXPY's reductions, the names of its parts, and whether it was complex."""
        problem = checked = self.problem
        nodes = list(nodes_of(problem))
        secure_ids(problem, nodes)
        names = names_in(problem)
        _warn_of_rounding(nodes, names)
        is_complex = any(not node.args and node.is_complex() for node in nodes)
        if gp or is_complex:
            step, evaluated = (
                hooks.Dgp2Dcp() if gp else ToReal(),
                problem.parameters() and not keep_parameters,
            )
            plain = hooks.EvalParams().apply(problem)[0] if evaluated else problem
            if not gp and (twin := reread(plain, list(nodes_of(plain)))) is not plain:
                plain = checked = twin
            problem, inverse, sources = hooks.traced(step, plain)
            self.undo = step, inverse
            self.origins = {new: old.id for new, old in sources.items() if old is not plain.objective}
            names |= {
                new: "the objective" if old is plain.objective else names[old.id]
                for new, old in sources.items()
            }
        else:
            problem = checked = reread(problem, nodes)
        if checked is not self.problem:
            admit(checked, gp, nonconvex=True)  # the objective is judged once the options are known
        self.checked = checked
        return problem, names, is_complex and not gp

    @property
    def leaves(self) -> list[cp.Parameter]:
        return self.model.problem.parameters()

    @property
    def parameters(self) -> dict[int, Any]:
        """The values that those Parameters had in this solve."""
        return {leaf.id: self.model.parameters[id(leaf)] for leaf in self.leaves}

    def reduced(
        self, fold: Sequence[Any] | None = None, affine_sets: bool = False, folds_sets: bool = True
    ) -> Reduced:
        key = None if fold is None else tuple(map(id, fold)), affine_sets, folds_sets
        if key not in self._reduced:
            self._reduced[key] = Reduced(
                self.model, fold, affine_sets, folds_sets, self._memo, self._before.pop(key, None)
            )
        return self._reduced[key]

    def let_go(self) -> None:
        """The problem will hold this source in its report. Without a way back, both are freed at once."""
        if self.changes is None:
            problem, twin = self.problem, hooks.without_results(self.problem)
            self.problem, self.checked, self.model.problem = (
                twin if own is problem else own for own in (problem, self.checked, self.model.problem)
            )

    def invert(self, solution: hooks.Solution) -> hooks.Solution:
        if self.undo is None:
            return solution
        if solution.dual_vars:
            # CVXPY's way back expects a dual for every constraint, also for those that have none.
            missing = {c.id: np.zeros(c.shape) for c in self.model.problem.constraints}
            solution.dual_vars = missing | solution.dual_vars
        step, inverse = self.undo
        return step.invert(solution, inverse)

    def values(self, x: Array) -> dict[int, Any]:
        """The user's variables at x."""
        return self.invert(hooks.Solution(cp.OPTIMAL, 0.0, self.model.values(x), {}, {})).primal_vars

    def start(self, x: Array) -> Array:
        """x, with the values that the user's variables now have."""
        x = x.copy()
        for variable in self.model.problem.variables():
            self.model.slots[variable.id].write(x)
        return x


def _warn_of_rounding(nodes: Sequence[Any], names: dict[int, str]) -> None:
    """CVXPY rounds these exponents when it makes the atom, and evaluates the atom with the rounded ones."""
    for node in nodes:
        if isinstance(node, cp.PnormApprox | cp.GeoMeanApprox) and node.approx_error > ROUNDED:
            warn(
                f"CVXPY has rounded the exponent of {brief(node, names)}, by {node.approx_error:.1e}. "
                "Pass approx=False to the atom to keep yours."
            )
