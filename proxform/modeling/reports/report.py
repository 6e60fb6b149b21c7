"""What a solve tells about itself."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np

from proxform.modeling.reports import plots
from proxform.phases import Phase, totals

LISTED = 8  # more phases than this are added up by method and reason


@dataclass(repr=False)
class Report:
    """The account of one solve, found in `problem.solver_stats.extra_stats`.

    The residuals and the gap are relative: the status is "optimal" when all three are within `eps`.
    """

    solver: str
    variant: str
    eps: float
    status: str = "running"
    reason: str = ""
    steps: int = 0
    objective: float = np.nan
    primal_residual: float = np.nan
    dual_residual: float = np.nan
    gap: float = np.nan
    local: bool = False  # the model is not convex, so a better point may exist
    history: dict[str, list[float]] = field(default_factory=dict)
    culprits: list[tuple[str, float]] = field(
        default_factory=list
    )  # shares of the certificate, largest first
    newton_steps: int = 0  # how many of the steps were those of the interior-point method
    _paths: dict[tuple[int, str], list[Any]] = field(default_factory=dict)
    phases: list[Phase] = field(default_factory=list)  # which methods ran, in order

    def __setstate__(self, state: dict[str, Any]) -> None:
        """A report that was stored before there were phases has none."""
        self.__dict__.update({"phases": []} | state)

    def path(self, variable: Any) -> np.ndarray:
        """The variable's value at the start and after each step, along the first axis."""
        if not self._paths:
            raise ValueError('No iterates were kept: solve with history="iterates".')
        found = [path for (key, _), path in self._paths.items() if key == variable.id]
        # A deep copy gives its variables new ids, and keeps their names.
        found = found or [path for (_, name), path in self._paths.items() if name == variable.name()]
        if len(found) != 1:
            raise ValueError(f"The variable {variable.name()} is not part of the solved problem.")
        return np.array(found[0])

    def plot(self) -> Any:
        """Draw the objective, the residuals and the step parameters against the step; returns the figure."""
        if not self.history:
            raise ValueError("No history was kept: solve without history=False.")
        return plots.convergence(self.history, self.phases, self._title(), self.eps)

    def _title(self) -> str:
        """The phases say more than the variant's name."""
        return self.solver if self.phases else f"{self.solver} ({self.variant})"

    def __repr__(self) -> str:
        status = f"{self.status} (local)" if self.local and self.status == "optimal" else self.status
        lines = [f"{self._title()}: {status} after {self.steps} steps: {self.reason}"]
        if self.status not in ("infeasible", "unbounded"):
            lines.append(
                f"objective {self.objective:.8g}, primal residual {self.primal_residual:.1e}, "
                f"dual residual {self.dual_residual:.1e}, gap {self.gap:.1e}"
            )
        lines += [f"  {share:6.1%}  {name}" for name, share in self.culprits[:10]]
        if len(self.culprits) > 10:
            lines.append(f"  and {len(self.culprits) - 10} more")
        for phase in self.phases if len(self.phases) <= LISTED else totals(self.phases):
            lines.append(f"{phase.steps:8d} steps, {phase.seconds:.3f} s: {phase.title}: {phase.reason}")
        return "\n".join(lines)
