"""The user's problem, and the real convex model that CVXPY's own reductions make of it."""

from collections.abc import Hashable, Sequence
from typing import Any

import cvxpy as cp
import numpy as np

from proxform.arrays import Array
from proxform.reductions import hooks
from proxform.reductions.data import nodes_of
from proxform.reductions.model import Model
from proxform.reductions.reduced import Reduced


class Source:
    def __init__(self, problem: cp.Problem, gp: bool = False) -> None:
        self.problem, self._undo = problem, list[tuple[Any, Any]]()
        self._reduced: dict[Hashable, Reduced] = {}
        steps = [hooks.Dgp2Dcp()] if gp else [hooks.Complex2Real()] if _is_complex(problem) else []
        if steps and problem.parameters():
            steps.insert(0, hooks.EvalParams())
        for step in steps:
            problem, inverse = step.apply(problem)
            self._undo.insert(0, (step, inverse))
        self.model = Model(problem, was_complex=bool(steps) and not gp)

    def reduced(
        self, fold: Sequence[Any] | None = None, affine_sets: bool = False, folds_sets: bool = True
    ) -> Reduced:
        key = None if fold is None else tuple(map(id, fold)), affine_sets, folds_sets
        if key not in self._reduced:
            self._reduced[key] = Reduced(self.model, fold, affine_sets, folds_sets)
        return self._reduced[key]

    def invert(self, solution: hooks.Solution) -> hooks.Solution:
        if self._undo and solution.dual_vars:
            # CVXPY's way back expects a dual for every constraint, also for those that have none.
            missing = {c.id: np.zeros(c.shape) for c in self.model.problem.constraints}
            solution.dual_vars = missing | solution.dual_vars
        for step, inverse in self._undo:
            solution = step.invert(solution, inverse)
        return solution

    def values(self, x: Array) -> dict[int, Any]:
        """The user's variables at x."""
        return self.invert(hooks.Solution(cp.OPTIMAL, 0.0, self.model.values(x), {}, {})).primal_vars

    def start(self, x: Array) -> Array:
        """x, with the values that the user's variables now have."""
        x = x.copy()
        for variable in self.model.problem.variables():
            self.model.slots[variable.id].write(x)
        return x


def _is_complex(problem: cp.Problem) -> bool:
    return any(not node.args and node.is_complex() for node in nodes_of(problem))
