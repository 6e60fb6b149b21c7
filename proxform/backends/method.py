"""What the controller needs of a method: that it advances its own state by some steps."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from typing import TypeAlias

from proxform.backends.workspace import Workspace
from proxform.form import Point
from proxform.linalg.plans import Plan


class Halt(Exception):
    """A method cannot go on. The message says why."""


class Method(ABC):
    """It reads no clock and no error, and knows of no other method."""

    name: str  # as published
    acceleration = ""
    cost: float  # nanoseconds for one step
    steps = 0
    imbalance = 1.0  # how far the primal residual lags behind the dual one, as the controller last found
    length = 0.0  # of the latest step, in the method's own norm, if it knows that
    short = 0.0  # `advance` may end early, after a step that is shorter than this
    _latest: Point

    @abstractmethod
    def step(self) -> None:
        """Take one step, and leave its point in `_latest`."""

    def advance(self, count: int, keep: bool = True) -> None:
        """Without `keep`, `point` may afterwards be that of an earlier step."""
        for _ in range(count):
            self.step()
            self.steps += 1

    def point(self) -> Point:
        """That of the latest step."""
        return self._latest

    def ray(self) -> Point | None:
        """The direction in which it is running off, if the method itself sees signs of that."""
        return None

    def is_worth_measuring(self, accuracy: float) -> bool:
        return True


# Makes a method at a point. It is given a plan if it is to use a factor.
Start: TypeAlias = Callable[[Workspace, Point, Plan | None], Method]


class Iterated(Method):
    """A method that is written as a generator of its points, as the published variants are."""

    def __init__(self, name: str, work: Workspace, points: Iterator[Point]) -> None:
        self.name, self.cost, self.points = name, work.form.step_cost, points

    def step(self) -> None:
        self._latest = next(self.points)
