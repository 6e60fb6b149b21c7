"""Our solver names as CVXPY sees them."""

import time
from types import SimpleNamespace
from typing import Any

import cvxpy as cp

from proxform.atoms.sets.simple import Box
from proxform.backends.memory import Memory
from proxform.backends.registry import SOLVERS
from proxform.modeling.domains import stated_value
from proxform.modeling.options import parse
from proxform.modeling.quasiconvex import bisect
from proxform.modeling.solving import solve
from proxform.reductions import hooks
from proxform.reductions.admission import admit, refuse_our_nodes
from proxform.reductions.source import Source


class ProxSolver(hooks.Solver):
    """The whole solving chain. CVXPY caches it without regard to options, so it holds none."""

    def __init__(self, name: str, gp: bool = False, called: float | None = None) -> None:
        self._name, self._gp = name, gp
        self._called = called  # so that the first solve's time limit counts the DCP check too
        self._source: Source | None = None  # the latest, of a problem with Parameters

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_source": None}

    def __setstate__(self, state: dict[str, Any]) -> None:
        self.__dict__.update(state, _source=None)

    def name(self) -> str:
        return self._name

    def import_solver(self) -> None:
        """There is nothing more to import."""

    def cite(self, data: Any) -> str:
        return "@software{proxform, title = {proxform: first-order solvers for CVXPY}}"

    def apply(self, problem: cp.Problem) -> tuple[dict[str, Any], dict[str, Any]]:
        """The data also has the entries by which CVXPY's own tools tell bounds from inequality rows."""
        started, self._called = self._called or time.perf_counter(), None
        earlier, self._source = self._source, None
        source = Source(problem, self._gp, earlier if earlier and earlier.problem is problem else None)
        reduced, self._source = source.reduced(), source if source.changes else None
        boxes = [term.atom for term in reduced.form.terms if isinstance(term.atom, Box)]
        rows = sum(int((box.lower != box.upper).sum()) for box in boxes)
        bounds = {"lower_bounds": reduced.folding.lower.value, "upper_bounds": reduced.folding.upper.value}
        return {
            "started": started,
            "source": source,
            "n_ineq": rows,
            "dims": SimpleNamespace(nonneg=rows),
            **bounds,
        }, {}

    def invert(self, solution: hooks.Solution, inverse_data: Any) -> hooks.Solution:
        return solution

    def solve_via_data(
        self,
        data: dict[str, Any],
        warm_start: bool,
        verbose: bool,
        solver_opts: dict[str, Any],
        solver_cache: dict[str, Any] | None = None,
    ) -> hooks.Solution:
        options, source = parse(self._name, solver_opts), data["source"]
        admit(source.problem, self._gp, options.nonconvex)
        cache = {} if solver_cache is None else solver_cache
        key = f"{self._name} {options.variant}"
        if not warm_start or cache.get(key) is None:
            cache.clear()
            cache[key] = Memory()
        return solve(
            source, options, cache[key], warm_start, verbose, data.pop("started", time.perf_counter())
        )


def _build_chain(problem: cp.Problem, solver: Any, gp: bool, given: dict[str, Any]) -> Any:
    name = solver.name() if isinstance(solver, ProxSolver) else solver
    if not isinstance(name, str) or name.upper() not in SOLVERS:
        refuse_our_nodes(problem)
        return None
    called = time.perf_counter()
    nonconvex = bool(given.get("nonconvex")) and name.upper() == "PDA"
    admit(problem, gp, nonconvex)
    parse(name.upper(), given)
    return (
        hooks.SolvingChain(reductions=[ProxSolver(name.upper(), gp, called)]) if problem.variables() else None
    )


def register() -> None:
    hooks.list_solvers({name: ProxSolver(name) for name in SOLVERS})
    hooks.intercept_chains(_build_chain)
    hooks.intercept_values(stated_value)
    hooks.intercept_bisection(bisect)
    hooks.skip_unpickled_ids()
