"""What is asked of a run, and how it ended."""

from dataclasses import dataclass, field
from typing import NamedTuple, Protocol

import numpy as np

from proxform.arrays import Array
from proxform.backends.checks.certificates import Farkas
from proxform.backends.checks.verdicts import Verdict
from proxform.backends.controller.progress import Switches
from proxform.backends.method import Start
from proxform.phases import Timeline

STEP_LIMIT = 300_000  # where none is given
FIRST = "the solver starts with it"


class Watcher(Protocol):
    every_step: bool

    def check(self, verdict: Verdict, x: Array, notes: dict[str, float]) -> bool:
        """Told of every measurement of the whole model, or of every step. True stops the run."""


@dataclass(frozen=True)
class Controls:
    """What holds for all the runs of one solve."""

    max_iters: int | None = None
    switches: Switches = Switches()
    anderson: bool = True
    watcher: Watcher | None = None
    timeline: Timeline = field(default_factory=Timeline)

    @property
    def steps_left(self) -> int:
        return int(self.max_iters or STEP_LIMIT) - self.timeline.steps


class Task(NamedTuple):
    """One run."""

    start: Start
    switches: Switches
    reason: str = FIRST
    published: bool = False  # if unfinished, it returns its last iterate untouched, and not its best
    steps: float = np.inf  # at most
    side_runs: bool = True  # it may start runs on the side


@dataclass
class Result:
    status: str  # CVXPY's word
    reason: str
    best: Verdict
    farkas: Farkas | None = None
    ray: Array | None = None
    rounding: Array | None = None  # if float64 cannot decide, how much of that is due to each entry of x
    cut_short: bool = False  # by one of the user's limits, and not by the method or the policy
