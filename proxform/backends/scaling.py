"""The units of a problem: equilibration, and the typical sizes of its primal and dual quantities.

Nothing is ever rescaled. Scaling K to D·K·E is the same as taking steps D² on the rows and E² on the
columns, so the algorithms work in the user's units with those steps.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import numpy as np

from proxform.arrays import Array, largest, norm, rms
from proxform.atoms.base import Atom
from proxform.atoms.blocks import Blocks
from proxform.form import ProxForm

PASSES = 8  # of normalising the rows and the columns in turn
NOISE = 1e-13  # a number this much smaller than its neighbours is a rounded zero
SETTLED = 0.25  # a pass that changes the logarithm of no scale by more than this is the last
WIDE = 1e3  # ratio of two scales beyond which the units count as mixed
LOW_POWER = 0.1  # shrinks a range of 1e16 to one of 40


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


def pool_columns(form: ProxForm, amounts: Array) -> Array:
    """A diagonal quadratic changes the steps that g sees, and only equal steps survive that."""
    pooled = form.g.pool(amounts)
    for block in form.g:
        if block.atom.width > 1 and form.f.q[block.where].any():
            pooled[block.where] = Atom.pool(block.atom, pooled[block.where])
    return pooled


def equilibrate(form: ProxForm) -> tuple[Array, Array]:
    """D and E that balance D·K·E. E is 0 on unused columns.

    As in Ruiz's method, the passes bring the typical nonzero of each row and column to 1. As in Pock and
    Chambolle's, the last step then divides by their counts. Equal norms cannot be asked for directly:
    for many patterns no such scaling exists, and the passes would drift apart.
    """
    m, n = form.K.shape
    rows, columns = np.ones(m), np.ones(n)
    if m == 0:
        return rows, 0 * columns
    by_row, by_column, pattern = form.h.pool, partial(pool_columns, form), form.K.entrywise(0)
    row_side, column_side = (
        _Side(form.h, by_row, pattern.apply(columns)),
        _Side(form.g, by_column, pattern.adjoint(rows)),
    )

    def balance(
        power: float, rows: Array, columns: Array, passes: int, settled: float
    ) -> tuple[Array, Array]:
        """The scales go in and come out squared."""
        entries, rows, columns = form.K.entrywise(power), rows ** (power / 2), columns ** (power / 2)
        for _ in range(passes):
            rows = rows * row_side.change(rows * entries.apply(columns), power == LOW_POWER)
            change = column_side.change(columns * entries.adjoint(rows), power == LOW_POWER)
            columns = columns * change
            if largest(np.log(change)) < settled:
                break
        return _filled(rows ** (2 / power), by_row), _filled(columns ** (2 / power), by_column)

    rows, columns = balance(2, rows, columns, PASSES, SETTLED)
    if max(rows.max() / rows.min(), columns.max() / columns.min()) > WIDE**2:
        # A sum of squares hides its small terms, and so undoes mixed units slowly. A low power does not.
        rows, columns = balance(2, *balance(LOW_POWER, rows, columns, 200, LOW_POWER / 200), PASSES, SETTLED)
    used = by_column(column_side.counts) > 0
    return np.sqrt(rows / row_side.targets), np.sqrt(columns / column_side.targets) * used


class _Side:
    """The rows or the columns of K, with their counts of nonzeros."""

    def __init__(self, blocks: Blocks, pool: Callable[[Array], Array], counts: Array) -> None:
        self.pool, self.mean = pool, partial(blocks.pool, evenly=True)
        self.counts, self.targets = counts, _filled(counts, pool)

    def change(self, sums: Array, conserving: bool) -> Array:
        """The factors that bring the sums to the counts.

        A cone's pattern misses its group's total. Over many passes, rows and columns would then push each
        other apart without end, so a `conserving` change meets the total.
        """
        change = self.targets / _filled(sums, self.pool)
        if conserving:
            change *= _filled(self.counts, self.mean) / _filled(change * sums, self.mean)
        return change


def _filled(amounts: Array, pool: Callable[[Array], Array]) -> Array:
    amounts = pool(amounts)
    return amounts if amounts.all() else pool(np.where(amounts > 0, amounts, 1.0))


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
    slopes = _positive(
        E * (np.abs(f.c) + curvature * E * primal + _slopes(form.g, E * primal)),
        _slopes(form.h, primal / D) / D,
    )
    dual = _median(slopes, primal)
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
