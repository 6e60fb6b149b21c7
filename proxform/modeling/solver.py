"""Our solvers as CVXPY sees them."""

import time
from functools import partial
from typing import Any, NamedTuple

import cvxpy as cp
import numpy as np

from proxform.backends.driver import Limits, Result, drive
from proxform.backends.registry import SOLVERS
from proxform.backends.workspace import Memory, Workspace
from proxform.form import Point
from proxform.modeling.options import parse
from proxform.reductions import hooks
from proxform.reductions.model import Model
from proxform.reductions.reduced import Reduced


class ProxSolver(hooks.Solver):
    def __init__(self, name: str) -> None:
        self._name = name

    def name(self) -> str:
        return self._name

    def import_solver(self) -> None:
        """There is nothing more to import."""

    def cite(self, data: Any) -> str:
        return "@software{proxform, title = {proxform: first-order solvers for CVXPY}}"

    def accepts(self, problem: cp.Problem) -> bool:
        return problem.is_dcp() and not problem.is_mixed_integer()

    def apply(self, problem: cp.Problem) -> tuple[dict[str, Any], dict[str, Any]]:
        return {"started": time.perf_counter(), "model": Model(problem)}, {}

    def invert(self, solution: hooks.Solution, inverse_data: Any) -> hooks.Solution:
        return solution

    def solve_via_data(self, data, warm_start, verbose, solver_opts, solver_cache=None):
        options = parse(self._name, solver_opts)
        model = data["model"]
        reduced = Reduced(model)
        form = reduced.form
        work = Workspace(form, options.eps)
        start = Point(np.zeros(form.size), np.zeros(form.h.size))
        class W:
            def step(s, *a): return False
            def check(s, k, v, n): print(k, "%.8g %.1e %.1e %.1e" % v[4:], n, round(time.perf_counter()-data["started"],4))
        result = drive(partial(options.method.run, **options.settings), work, start, Limits(options.max_iters, data["started"] + options.time_limit, W() if verbose else None))
        attr = {"num_iters": result.steps, "solver_specific_stats": work}
        if result.status in ("optimal", "user_limit"):
            best = result.best
            return hooks.Solution(result.status, model.sign * best.objective, reduced.values(best.x), reduced.duals(*best[:4]), attr)
        duals = reduced.duals(*result.farkas) if result.farkas else {}
        return hooks.Solution(result.status, model.sign * (np.inf if result.farkas else -np.inf), {}, duals, attr)


def build_chain(problem: cp.Problem, solver: Any, gp: bool, given: dict[str, Any]) -> Any:
    name = solver.name() if isinstance(solver, ProxSolver) else solver
    if not isinstance(name, str) or name.upper() not in SOLVERS or not problem.variables():
        return None
    if not (problem.is_dgp() if gp else problem.is_dcp()):
        hooks.make_problem_form(problem, gp, True)
    steps = [hooks.Dgp2Dcp()] if gp else [hooks.Complex2Real()] if hooks.Complex2Real().accepts(problem) else []
    if steps and problem.parameters():
        steps.insert(0, hooks.EvalParams())
    return hooks.SolvingChain(reductions=[*steps, ProxSolver(name.upper())])


def register() -> None:
    hooks.SOLVER_MAP_CONIC.update({name: ProxSolver(name) for name in SOLVERS})
    hooks.intercept_chains(build_chain)
