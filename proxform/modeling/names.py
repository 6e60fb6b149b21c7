"""The solver names as constants."""

from typing import Any


class SolverName(str):
    """A string whose pickle imports proxform, and so makes the name known in a worker process."""

    __slots__ = ()

    def __reduce_ex__(self, protocol: Any) -> tuple[Any, ...]:
        return SolverName, (str(self),)


PDHG, PDA, FISTA, TFOCS = map(SolverName, ("PDHG", "PDA", "FISTA", "TFOCS"))
ADMM, SUBGRADIENT, DUAL_ASCENT, DYKSTRA = map(SolverName, ("ADMM", "SUBGRADIENT", "DUAL_ASCENT", "DYKSTRA"))
