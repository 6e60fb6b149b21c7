"""A picture of D: a band of rows for each atom, and a band of columns for each variable."""

from textwrap import fill
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp

from proxform.arrays import Array
from proxform.modeling.explaining.parts import Part, columns_of, split
from proxform.modeling.reports.plots import panels, plain
from proxform.reductions.assembly.reduced import Reduced
from proxform.reductions.wording import shorten, symbol

CELLS = 60  # of a block's picture, along each side
BANDS = 8  # of the user's variables; the last takes all that remain
READ = 2e6  # entries up to which a map's pattern is read, and not taken to be full


class Band(NamedTuple):
    label: str
    size: int
    folded: bool
    patterns: list[Array]  # one for each band of columns


class Layout(NamedTuple):
    columns: list[tuple[str, int]]
    bands: list[Band]


def layout(reduced: Reduced, table: list[list[str]]) -> Layout:
    model, parts = reduced.model, list(split(reduced))
    ends = [(symbol(model.name(v)), model.slots[v.id].columns.stop) for v in model.problem.variables()]
    if len(ends) > BANDS:
        ends[BANDS - 1 :] = [(f"{len(ends) - BANDS + 1} more", ends[-1][1])]
    names, stops = zip(*ends, ("t", reduced.form.size))
    spans = [(name, a, b) for name, a, b in zip(names, (0, *stops), stops) if a < b]
    bands = []
    for part, (letter, origin, atom, *_) in zip(parts, table[len(table) - len(parts) :]):
        label = f"{letter}: {atom}\n{fill(shorten(origin, 80), 42)}"
        bands.append(Band(label, part.size, not part.terms, _patterns(part, [span[1:] for span in spans])))
    return Layout([(name, b - a) for name, a, b in spans], bands)


def _patterns(part: Part, spans: list[tuple[int, int]]) -> list[Array]:
    height, rows = min(part.size, CELLS), None
    maps = [term.D for term in part.terms]
    if maps and all(D.is_stored for D in maps) and sum(D.entries for D in maps) <= READ:
        rows, columns = sp.vstack([sp.coo_array(D.matrix()) for D in maps]).nonzero()
    else:
        columns = np.concatenate([columns_of(piece.arg) for piece in part.pieces])
        if not maps:
            rows = np.arange(columns.size) * part.size // columns.size
    patterns = []
    for start, stop in spans:
        inside, width = (start <= columns) & (columns < stop), min(stop - start, CELLS)
        patterns.append(np.zeros((height, width), bool))
        cells = slice(None) if rows is None else rows[inside].astype(int) * height // part.size
        patterns[-1][cells, (columns[inside].astype(int) - start) * width // (stop - start)] = True
    return patterns


def _edges(sizes: list[int]) -> Array:
    """Large bands are drawn larger, but not in proportion, so that one row beside a million still shows."""
    return np.cumsum([0, *(1 + 2 * np.sqrt(np.array(sizes) / max(sizes, default=1)))])


def draw(layout: Layout) -> Any:
    columns, bands = layout
    left, top = _edges([size for _, size in columns]), _edges([band.size for band in bands])
    figure, (axis,) = panels(1, 7.5, 1.3 + 0.55 * top[-1])
    for band, y0, y1 in zip(bands, top, top[1:]):
        for pattern, x0, x1 in zip(band.patterns, left, left[1:]):
            look = {"cmap": "Oranges" if band.folded else "Blues", "vmin": 0, "vmax": 1.4, "aspect": "auto"}
            axis.imshow(pattern, extent=(x0, x1, y1, y0), interpolation="nearest", **look)
        axis.annotate(
            plain(band.label), (left[-1], (y0 + y1) / 2), (8, 0), textcoords="offset points", va="center"
        )
    axis.vlines(left, 0, top[-1], "grey", linewidth=0.8)
    axis.hlines(top, 0, left[-1], "grey", linewidth=0.8)
    axis.set_xticks(
        (left[1:] + left[:-1]) / 2, [f"{plain(shorten(name, 14))}\n{size:,}" for name, size in columns]
    )
    axis.set_yticks((top[1:] + top[:-1]) / 2, [f"{band.size:,}" for band in bands])
    axis.set(xlim=(0, left[-1] or 1), ylim=(top[-1] or 1, 0), ylabel="rows")
    axis.tick_params(length=0, labeltop=True, labelbottom=False)
    axis.set_xlabel("The nonzeros of D. Orange rows are folded." if bands else "D has no rows.")
    return figure
