"""The solver names, their variants and their options."""

from collections.abc import Callable, Iterator
from typing import NamedTuple

from proxform.backends.halpern import halpern
from proxform.form import Point, ProxForm


class Method(NamedTuple):
    run: Callable[..., Iterator[Point]]  # takes a Workspace, a Point and the options
    options: tuple[str, ...] = ()
    misfit: Callable[[ProxForm], str | None] = lambda form: None  # why it cannot take a model


# The first variant of each solver is its default.
SOLVERS: dict[str, dict[str, Method]] = {
    "PDHG": {"halpern": Method(halpern)},
}
