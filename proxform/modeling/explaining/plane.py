"""A picture of a model of two variables."""

from typing import Any, TypeAlias

import numpy as np

from proxform.arrays import Array
from proxform.modeling.explaining.landscape import Field, Landscape, Rule
from proxform.modeling.reports.plots import panels, plain
from proxform.reductions.wording import shorten

Range: TypeAlias = tuple[float, float]

GRID = 121  # points along each side
LINES, LISTED = 60, 12  # rows of one constraint that are drawn singly, and constraints in the legend
ALIKE = 4.0  # axes whose spans differ by less get one scale
ZERO = 1e-6  # landmarks that are all this near the origin show only the solver's accuracy
ACTIVE = 1e-4  # of the window: a boundary this near the answer is active
COLOURS = [f"C{k}" for k in (0, 1, 2, 4, 5, 6, 8, 9)]
SHADE = "#dcecf7"


def draw(model: Landscape, xlim: Range | None, ylim: Range | None) -> Any:
    answer, iterates = model.answer(), model.iterates()
    low, high = _window(model, np.vstack([iterates, *([] if answer is None else [answer])]), xlim, ylim)
    figure, (axis,) = panels(1, 7.0, 4.6)
    grid = np.stack(np.meshgrid(*np.linspace(low, high, GRID).T), axis=-1)
    with np.errstate(all="ignore"):
        _level_lines(axis, grid, _sample(model.objective, grid)[..., 0])
        _constraints(axis, grid, model)
        if len(iterates):
            axis.plot(*iterates.T, ".-", color="0.2", linewidth=0.7, markersize=4, label="iterates")
        if answer is not None:
            word = "optimum" if model.problem.status == "optimal" else "last point"
            axis.plot(*answer, "*", color="crimson", markersize=15, zorder=5, label=word)
            for k, rule in enumerate(model.rules):
                for arrow in _normals(rule, answer, high - low):
                    style = {"arrowstyle": "-|>", "color": COLOURS[k % len(COLOURS)], "linewidth": 2}
                    axis.annotate("", answer + arrow, answer, arrowprops=style | {"shrinkA": 0})
    axis.set(xlim=(low[0], high[0]), ylim=(low[1], high[1]), box_aspect=1)
    axis.set(xlabel=plain(model.labels[0]), ylabel=plain(model.labels[1]))
    axis.legend(loc="upper left", bbox_to_anchor=(1.02, 1), frameon=False, borderaxespad=0)
    return figure


def _window(model: Landscape, seen: Array, *limits: Range | None) -> tuple[Array, Array]:
    points = np.vstack([seen, model.landmarks()]) if any(given is None for given in limits) else seen
    points = points[np.isfinite(points).all(axis=1)]
    points = points * (np.abs(points) > ZERO).any()
    low, high = (points.min(axis=0), points.max(axis=0)) if len(points) else np.zeros((2, 2))
    middle, span = (low + high) / 2, high - low
    span = np.where(span > 1e-3 * np.abs(middle) + 1e-6 * span.max() + 1e-12, span, 0)
    span = np.where(span > 0, span, span.max() or 2 * np.abs(middle).max() or 2.0)
    span = np.full(2, span.max()) if span.max() < ALIKE * span.min() else span
    low, high = middle - 0.8 * span, middle + 0.8 * span
    for k, given in enumerate(limits):
        if given is not None:
            if np.shape(given) != (2,) or not -np.inf < given[0] < given[1] < np.inf:
                raise ValueError(f"{'xy'[k]}lim must be two finite numbers in rising order, not {given!r}.")
            low[k], high[k] = given
    return low, high


def _sample(field: Field, grid: Array) -> Array:
    """Very many rows are merged into their largest, which has the boundary that they leave."""
    lines = map(field, grid)
    return np.array([v.max(axis=1, keepdims=True) if v.shape[1] > LINES else v for v in lines])


def _contour(axis: Any, grid: Array, values: Array, level: float, **style: Any) -> None:
    values = np.ma.masked_invalid(values)
    if values.count() and values.min() < level < values.max():
        axis.contour(*grid.T.mT, values, [level], linestyles="solid", **style)


def _level_lines(axis: Any, grid: Array, values: Array) -> None:
    finite = values[np.isfinite(values)]
    if finite.size and np.ptp(finite) > 0:
        levels = np.unique(np.quantile(finite, [0.01, 0.04, *np.linspace(0.1, 0.9, 7), 0.96, 0.99]))
        style = {"colors": "0.6", "linewidths": 0.7, "linestyles": "dashed"}
        axis.clabel(
            axis.contour(*grid.T.mT, np.ma.masked_invalid(values), levels, **style), fmt="%.3g", fontsize=8
        )
    axis.plot([], [], "--", color="0.6", linewidth=0.7, label="level lines")


def _constraints(axis: Any, grid: Array, model: Landscape) -> None:
    """Each boundary, and a shade where all inequalities hold. Equations and sets are bold inside it."""
    samples, worst = [_sample(rule.field, grid) for rule in model.rules], np.full(grid.shape[:2], -1.0)
    for rule, values in zip(model.rules, samples):
        if rule.kind == "inequality":
            sizes = np.nan_to_num(np.abs(values), posinf=0).mean(axis=(0, 1)) + 1e-300
            worst = np.maximum(worst, np.clip(np.nan_to_num(values / sizes, nan=1.0), -1, 1).max(axis=-1))
    kinds = {rule.kind for rule in model.rules}
    if "inequality" in kinds and (worst < 0).any():
        whole = kinds == {"inequality"} and not model.problem.is_mixed_integer()
        axis.contourf(*grid.T.mT, worst, [-2, 0], colors=SHADE, zorder=0)
        axis.fill([], [], SHADE, label="feasible set" if whole else "the inequalities hold")
    for k, (rule, values) in enumerate(zip(model.rules, samples)):
        colour = COLOURS[k % len(COLOURS)]
        for row in np.moveaxis(values, -1, 0):
            if rule.kind == "set":  # a set may be thin, so what lies within a cell of it is filled
                cell = max(np.abs(np.diff(row, axis=side)).max() for side in (0, 1))
                axis.contourf(*grid.T.mT, row, [-1, 0.75 * cell + 1e-300], colors=colour, alpha=0.5)
                continue
            _contour(axis, grid, row, 0, colors=colour, linewidths=1.4)
            if rule.kind == "equation":
                _contour(axis, grid, np.where(worst <= 0, row, np.nan), 0, colors=colour, linewidths=3.5)
        if k < LISTED:
            axis.plot([], [], color=colour, label=plain(shorten(rule.name, 32)))
    if len(model.rules) > LISTED:
        axis.plot([], [], " ", label=f"and {len(model.rules) - LISTED} more")


def _normals(rule: Rule, point: Array, span: Array) -> Array:
    """Outward, for the active rows, and at right angles to the boundary as it appears in the window."""
    value, *near = rule.field(point + 1e-6 * span * np.array([[0, 0], [1, 0], [0, 1], [-1, 0], [0, -1]]))
    slopes = np.column_stack([near[0] - near[2], near[1] - near[3]]) / 2e-6
    lengths = np.linalg.norm(slopes, axis=1)
    active = (np.abs(value) < ACTIVE * lengths) & (rule.kind != "set")
    return (0.15 * span * slopes[active] / lengths[active, None])[:LINES]
