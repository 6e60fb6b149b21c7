"""A cycle: the steps from one restart to the next."""

from abc import abstractmethod
from typing import NamedTuple

from proxform.backends.metrics.base import Metric, Step


class End(NamedTuple):
    """Where the next cycle starts, and how this one went."""

    step: Step
    length: int
    failed: bool = False
    excess: float = 0.0  # the factor by which the steps proved too long, if they did


class Cycle:
    """It starts at `anchor`, after `before` steps of the run, and sets `end` when a restart is due."""

    length = 0.0  # of the latest step, if it measures them all

    def __init__(self, metric: Metric, anchor: Step, before: int) -> None:
        self.metric, self.before, self.k = metric, before, 0
        self.u = self.u0 = metric.pack(anchor.x, anchor.y)
        self.end: End | None = None

    @abstractmethod
    def step(self) -> Step: ...
