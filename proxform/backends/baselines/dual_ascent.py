"""Uzawa's dual ascent. On matrix completion with a proximity term it is singular value thresholding."""

from collections.abc import Iterator

from proxform.backends.baselines.smooth_dual import SmoothDual
from proxform.backends.splitting.step_sizes import SLACK, warn_unless
from proxform.backends.workspace import Workspace
from proxform.form import Point
from proxform.operators import spectral_norm

DEFAULT_STEP = 1.5  # times 1/L; the method converges below 2


def dual_ascent(work: Workspace, start: Point, step: float | None = None) -> Iterator[Point]:
    """x = argmin f(x) + g(x) + yᵀKx, then y⁺ = prox of h* at y + step·Kx."""
    form, dual = work.form, SmoothDual(work.form)
    K, h = form.K, form.h
    L = spectral_norm(lambda y: K @ (K.T @ y / form.f.q), h.size) or 1.0
    step = DEFAULT_STEP / L if step is None else step
    warn_unless(step * L < 2 * SLACK, f"step = {step:g} is not below {2 / L:.3g}")

    y = start.y
    while True:
        x = dual.minimiser(y)
        y = h.prox_conjugate(y + step * (K @ x), step)
        yield Point(x, y, notes={"alpha": step})
