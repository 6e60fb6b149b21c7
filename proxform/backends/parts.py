"""Common units for the parts of a model that share no variable.

Within a part, D/t and E·t balance K just as well for any t, and equilibration has no way to choose. A part
in far larger units than the others would then have slopes too small for the stopping test to see.
"""

from collections.abc import Callable

import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import connected_components

from proxform.arrays import Array, fits
from proxform.backends.equilibration import WIDE
from proxform.form import ProxForm


def in_common_units(
    form: ProxForm, D: Array, E: Array, sizes: Array, slopes_at: Callable[[Array], Array]
) -> tuple[Array, Array]:
    """Rescale each part that is both much larger and much flatter than the steepest one.

    Either sign alone may be a true difference. The sizes and the slopes are scaled, for x and then for Kx.
    """
    P = form.f.P
    entries = form.K.entries + (0 if P is None else P.entries)
    if not (D.size and D.max() > WIDE * D.min() and fits(60 * entries)) or _is_whole(form):
        return D, E
    part = _labels(form)
    size = _typical(sizes, part)
    slope = _typical(slopes_at(np.nan_to_num(size, nan=1.0)[part]), part)
    steepest = np.argmax(np.nan_to_num(slope * (size > 0)))
    t = np.minimum(size / size[steepest], slope[steepest] / slope)
    t = np.where(t > WIDE, t, 1.0)[part]
    return D / t[E.size :], E * t[: E.size]


def _is_whole(form: ProxForm) -> bool:
    """Whether two hops from the fullest column reach all the others, which spares dense data the search."""
    pattern = form.K.entrywise(0)
    counts = pattern.adjoint(np.ones(form.h.size))
    reached = 1.0 * (np.arange(counts.size) == counts.argmax())
    for _ in range(2):
        reached = pattern.adjoint(pattern.apply(reached))
    return bool(reached[counts > 0].all())


def _labels(form: ProxForm) -> Array:
    """The part of each entry of x, and then of Kx."""
    n, total = form.size, sum(form.K.shape)
    rows, columns = form.K.matrix().nonzero()
    links = [(n + rows, columns)] if form.f.P is None else [(n + rows, columns), form.f.P.matrix().nonzero()]
    for blocks, places in ((form.g, np.arange(n)), (form.h, np.arange(n, total))):
        for block in blocks:
            groups = places[block.where].reshape(-1, block.atom.width)
            links.append((groups[:, 1:].ravel(), groups[:, :-1].ravel()))
    here, there = map(np.concatenate, zip(*links))
    return connected_components(sp.coo_array((np.ones(here.size), (here, there)), (total, total)), False)[1]


def _typical(values: Array, part: Array) -> Array:
    """The geometric mean of each part's positive values; NaN if it has none."""
    counts, logs = np.bincount(part, values > 0), np.bincount(part, np.log(np.where(values > 0, values, 1.0)))
    return np.exp(logs / np.where(counts, counts, np.nan))
