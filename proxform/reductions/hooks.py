"""Every name that proxform takes from outside CVXPY's public interface."""

from collections.abc import Callable
from typing import Any

import cvxpy as cp

try:
    from cvxpy.atoms.affine.affine_atom import AffAtom
    from cvxpy.atoms.quad_form import decomp_quad
    from cvxpy.problems.problem_form import make_problem_form
    from cvxpy.reductions.complex2real.complex2real import Complex2Real
    from cvxpy.reductions.cone2cone.approx import ApproxCone2Cone
    from cvxpy.reductions.dcp2cone.canonicalizers import CANON_METHODS
    from cvxpy.reductions.dgp2dcp.dgp2dcp import Dgp2Dcp
    from cvxpy.reductions.eval_params import EvalParams
    from cvxpy.reductions.solution import Solution
    from cvxpy.reductions.solvers.defines import SOLVER_MAP_CONIC
    from cvxpy.reductions.solvers.solver import Solver
    from cvxpy.reductions.solvers.solving_chain import SolvingChain
    from cvxpy.transforms.partial_optimize import PartialProblem

    _construct_chain = cp.Problem._construct_chain
except (ImportError, AttributeError) as error:
    raise ImportError(
        f"proxform cannot attach its solvers to CVXPY {cp.__version__} ({error}). "
        "Install a supported version: pip install 'cvxpy>=1.9.4,<1.10'"
    ) from error

__all__ = [
    "CANON_METHODS",
    "SOLVER_MAP_CONIC",
    "AffAtom",
    "ApproxCone2Cone",
    "Complex2Real",
    "Dgp2Dcp",
    "EvalParams",
    "PartialProblem",
    "Solution",
    "Solver",
    "SolvingChain",
    "decomp_quad",
    "make_problem_form",
]


def intercept_chains(build: Callable[..., Any]) -> None:
    """Offer each solve to `build`; CVXPY builds its own chain whenever that returns None."""
    original = getattr(_construct_chain, "__wrapped__", _construct_chain)

    def construct(problem: cp.Problem, solver: Any = None, gp: bool = False, *rest: Any, **named: Any) -> Any:
        chain = build(problem, solver, gp, named.get("solver_opts") or {})
        return original(problem, solver, gp, *rest, **named) if chain is None else chain

    construct.__wrapped__ = original  # type: ignore[attr-defined]
    cp.Problem._construct_chain = construct


def coefficients(node: Any, values: list[Any]) -> list[Any]:
    """The transposed matrix of an affine atom in each argument, by CVXPY's coefficient extraction."""
    return AffAtom._grad(node, values)


def bound_constraints(variable: cp.Variable) -> list[cp.Constraint]:
    """The constraints that a variable's sign and `bounds` attributes stand for."""
    constraints: list[cp.Constraint] = []
    variable._bound_domain(variable, constraints)
    return constraints


def stored_value(variable: cp.Variable) -> Any:
    """A variable's value; for one with a sparsity pattern, its stored entries alone."""
    return variable._value
