"""The alternating direction method of multipliers, in its scaled form, for f(x) + h(z) with Dx = z."""

from collections.abc import Iterator

from proxform.atoms.functions.elementwise import Square
from proxform.backends.splitting.majoriser import Majoriser
from proxform.backends.splitting.smooth_part import Split
from proxform.backends.workspace import Workspace
from proxform.form import Point


def admm(work: Workspace, start: Point, rho: float | None = None) -> Iterator[Point]:
    """f is the quadratic part of the objective, so the step in x is one linear solve."""
    split = Split(work.form, lambda term: isinstance(term.atom, Square), unfold=True)
    f, h, D, majoriser = split.f, split.h, split.D, Majoriser(split)
    rho = work.scaling.natural_weight / (D.norm() or 1.0) if rho is None else rho

    x, y = split.start(start)
    z, u = D @ x, y / rho
    while True:
        x = x - majoriser.solve(f.gradient(x) + rho * (D.T @ (D @ x - z + u)), rho)
        z = h.prox(D @ x + u, 1 / rho)
        u = u + D @ x - z
        yield split.point(x, rho * u, rho=rho)
