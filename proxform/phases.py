"""The account of which methods a solve ran."""

import time
from collections.abc import Sequence
from dataclasses import dataclass, replace

INTERIOR_POINT = "interior point"


@dataclass
class Phase:
    """A stretch of steps of one method. Its seconds include its set-up and the tests of its points."""

    method: str
    steps: int
    seconds: float
    reason: str  # why it began
    acceleration: str = ""  # what combined the method's steps, if anything did

    @property
    def title(self) -> str:
        return f"{self.method} ({self.acceleration})" if self.acceleration else self.method


class Timeline:
    """The steps of one solve, over all its runs."""

    def __init__(self) -> None:
        self.phases: list[Phase] = []
        self.steps, self._clock = 0, time.perf_counter()

    def record(self, method: str, reason: str, acceleration: str, steps: int) -> None:
        if not steps:
            return
        if not self.phases or (self.phases[-1].method, self.phases[-1].reason) != (method, reason):
            self.phases.append(Phase(method, 0, 0.0, reason))
        self.steps += steps
        self.phases[-1].steps += steps
        self.phases[-1].acceleration = acceleration
        self.charge_time()

    def charge_time(self) -> None:
        """Give the latest phase the time that no phase has yet."""
        if self.phases:
            before, self._clock = self._clock, time.perf_counter()
            self.phases[-1].seconds += self._clock - before


def totals(phases: Sequence[Phase]) -> list[Phase]:
    """Phases of the same method and reason as one, in the order in which they first ran."""
    merged: dict[tuple[str, str], Phase] = {}
    for phase in phases:
        total = merged.setdefault((phase.method, phase.reason), replace(phase, steps=0, seconds=0.0))
        total.steps, total.seconds = total.steps + phase.steps, total.seconds + phase.seconds
    return list(merged.values())
