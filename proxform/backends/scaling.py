"""The units of a problem: its equilibration, and the typical sizes of its primal and dual quantities."""

from dataclasses import dataclass

import numpy as np

from proxform.arrays import Array, norm, rms
from proxform.atoms.blocks import Blocks
from proxform.backends.equilibration import WIDE, pool_columns
from proxform.backends.parts import in_common_units
from proxform.form import ProxForm

NOISE = 1e-13  # a number this much smaller than its neighbours is a rounded zero


@dataclass(frozen=True)
class Scaling:
    D: Array
    E: Array
    primal: float  # a typical entry of x/E and of D·Kx, judging by the data
    dual: float  # a typical entry of y/D and of E·∇f
    weight: float  # the first guess at ‖y/D‖/‖x/E‖

    @property
    def natural_weight(self) -> float:
        """The same guess at ‖y‖/‖x‖, for methods that take one step size for all entries."""
        return self.weight * (rms(self.D) or 1 / rms(self.E)) / rms(self.E)


def measure(form: ProxForm, D: Array, E: Array) -> Scaling:
    """Read the typical sizes off the data, and give unused columns units that suit them."""
    f, n = form.f, form.size
    curvature = f.q if f.P is None else f.q + np.sqrt(f.P.entrywise(2).apply(np.ones(n)))
    forced_x, loose_x = _magnitudes(form.g)
    forced_z, loose_z = _magnitudes(form.h)
    loose_x = np.where(loose_x > 0, loose_x, np.abs(f.c) / np.where(curvature > 0, curvature, np.inf))
    widest = min(max(loose_x.max(initial=0), loose_z.max(initial=0)), 1e4)
    forced_x, forced_z = (np.where(forced > NOISE * widest, forced, 0) for forced in (forced_x, forced_z))
    used = E > 0

    def slopes_at(size: Array) -> Array:
        x, z = E * size[:n], size[n:] / D
        return np.concatenate(
            (E * (np.abs(f.c) + curvature * x + _slopes(form.g, x)), _slopes(form.h, z) / D)
        )

    forced = np.concatenate((used * forced_x / np.where(used, E, 1.0), D * forced_z))
    D, E = in_common_units(form, D, E, forced, slopes_at)
    per_x = used / np.where(used, E, 1.0)
    # Bounds that the origin satisfies may be far too wide, so they count only if nothing else does.
    sizes = _positive(D * forced_z, per_x * forced_x)
    primal = _median(sizes)
    if not sizes.size:
        sizes = np.sort(_positive(D * loose_z, per_x * loose_x))
        primal = float(sizes[sizes.size // 10]) if sizes.size else 1.0
    if not used.all():
        own = np.where(forced_x > 0, forced_x, np.minimum(loose_x, _median(_positive(loose_x[~used]))))
        own = np.where(own > 0, own, _median(_positive(own[~used]), primal * _median(E[used])))
        own = np.maximum(own, _median(own[~used]) / 10)
        E = np.sqrt(pool_columns(form, np.where(used, E, own / primal) ** 2))
    every = slopes_at(np.full(n + D.size, primal))
    slopes = _positive(every)
    dual = _median(slopes, primal)
    if not used.all():  # a small cost on a column that nothing else holds must not pass for none
        costs, steepest = E * np.abs(f.c), slopes.max(initial=0)
        least = min(steepest / WIDE, dual)
        faint = ~used & (every[:n] == costs) & (NOISE * steepest < costs) & (costs < least)
        E = E * np.sqrt(pool_columns(form, np.divide(least, costs, np.ones(n), where=faint) ** 2))
    balanced = sizes.size and slopes.size and sizes.max() < 1e6 * primal
    return Scaling(D, E, primal, dual, norm(slopes) / norm(sizes) if balanced else dual / primal)


def _positive(*parts: Array) -> Array:
    values = np.concatenate(parts)
    return values[values > NOISE * values.max(initial=0)]


def _median(values: Array, default: float = 1.0) -> float:
    return float(np.partition(values, values.size // 2)[values.size // 2]) if values.size else default


def _magnitudes(blocks: Blocks) -> tuple[Array, Array]:
    """For each entry, how far the data push it from zero, and how far they let it go."""
    forced, loose = np.zeros(blocks.size), np.zeros(blocks.size)
    for block in blocks:
        atom, scale = block.atom, 1.0 if block.scale is None else np.abs(block.scale)
        if block.shift is not None:
            forced[block.where] = np.abs(block.shift) / scale
        elif atom.is_set and (atom.width == 1 or atom.any_steps):
            forced[block.where] = np.abs(atom.prox(np.zeros(atom.size), np.ones(atom.size))) / scale
        loose[block.where] = np.maximum(loose[block.where], atom.reach() / scale)
    return forced, loose


def _slopes(blocks: Blocks, typical: Array) -> Array:
    """For each entry, the slope of its function at an argument of the typical size."""
    slopes = np.zeros(blocks.size)
    for block in blocks:
        if not block.atom.is_set:
            scale = 1.0 if block.scale is None else np.abs(block.scale)
            slopes[block.where] = scale * block.atom.slopes(scale * typical[block.where])
    return slopes
