"""What `solver=` takes: our names, as constants, and an algorithm of the user's."""

import pickle
from collections.abc import Callable
from inspect import signature
from typing import Any

from proxform.backends.registry import SOLVERS


class SolverName(str):
    """A string whose pickle imports proxform, and so makes the name known in a worker process."""

    __slots__ = ()

    def __reduce_ex__(self, protocol: Any) -> tuple[Any, ...]:
        return SolverName, (str(self),)


PDHG, PDA, FISTA, TFOCS = map(SolverName, ("PDHG", "PDA", "FISTA", "TFOCS"))
ADMM, SUBGRADIENT, DUAL_ASCENT, DYKSTRA = map(SolverName, ("ADMM", "SUBGRADIENT", "DUAL_ASCENT", "DYKSTRA"))


class Algorithm:
    """What `pf.algorithm` returns: pass it to `problem.solve` as the solver, or to `pf.compare`."""

    def __init__(self, generator: Callable[..., Any]) -> None:
        self._generator, self._name = (
            generator,
            getattr(getattr(generator, "func", generator), "__name__", "algorithm"),
        )
        options = list(signature(generator).parameters.values())[1:]
        self._options = [p.name for p in options if p.kind in (p.POSITIONAL_OR_KEYWORD, p.KEYWORD_ONLY)]
        self._takes_any = any(p.kind is p.VAR_KEYWORD for p in options)

    def __str__(self) -> str:
        return self._name

    def __repr__(self) -> str:
        return f"pf.algorithm({self._name})"

    def __getstate__(self) -> bytes:
        """A solved problem holds its solver, and plain pickles cannot hold a function of a notebook."""
        import cloudpickle

        return cloudpickle.dumps(self._generator)

    def __setstate__(self, state: bytes) -> None:
        Algorithm.__init__(self, pickle.loads(state))


def ours(solver: Any) -> str | Algorithm | None:
    """The name in capitals, or the user's algorithm; None for any other solver."""
    if isinstance(solver, Algorithm):
        return solver
    return solver.upper() if isinstance(solver, str) and solver.upper() in SOLVERS else None
