"""Costs and cone constraints, as atoms write them down. Every argument has one row for each group."""

from collections.abc import Sequence
from math import ceil
from typing import Any, Literal, NamedTuple, TypeAlias

import numpy as np

from proxform.arrays import Array, row_norms
from proxform.atoms.conic.linear import Linear
from proxform.atoms.triangle import order_of, triangle

WIDEST = 16  # entries of a second-order cone; its rows all fill in, so a wider one is cut into pieces

Kind: TypeAlias = Literal["nonnegative", "second-order", "hypograph", "semidefinite"]


class Membership(NamedTuple):
    """Row i of the parts, each put at its places, lies in cone i. Entries that no part fills are zero."""

    parts: Sequence[Linear]
    places: Sequence[Array]
    alpha: Array | None = None  # of hypographs


class Builder:
    """The variables are numbered from `size` on. The arguments of the atoms have the numbers before that."""

    def __init__(self, size: int) -> None:
        self.size = size
        self.units: list[Array] = []  # the typical size of each new variable
        self.costs: list[Linear] = []
        self.squared: list[tuple[Linear, Array]] = []  # each with 1/weight, which is 0 for an equation
        self.cones: dict[tuple[Kind, int], list[Membership]] = {}  # by kind and width

    def variables(self, units: Array) -> Linear:
        """New ones, with these typical sizes."""
        index = self.size + np.arange(units.size).reshape(*units.shape, 1)
        self.size += units.size
        self.units.append(units.ravel())
        return Linear(index, np.ones(index.shape), np.zeros(units.shape))

    def pay(self, cost: Linear) -> None:
        self.costs.append(cost)

    def squares(self, X: Linear, weight: Array | float) -> None:
        """Pay weight·X²/2."""
        self.squared.append((X.reshape(-1, 1), (np.zeros(X.shape) + 1 / weight).ravel()))

    def zero(self, X: Linear) -> None:
        self.squares(X, np.inf)

    def nonnegative(self, X: Linear) -> None:
        self._side_by_side("nonnegative", [X.reshape(-1, 1)])

    def between(self, lower: Array, X: Linear, upper: Array) -> None:
        X, lower, upper = X.reshape(-1, 1), lower.reshape(-1, 1), upper.reshape(-1, 1)
        equal = lower == upper
        for require, bound, sign, chosen in (
            (self.zero, lower, 1.0, equal),
            (self.nonnegative, lower, 1.0, np.isfinite(lower) & ~equal),
            (self.nonnegative, upper, -1.0, np.isfinite(upper) & ~equal),
        ):
            if (rows := np.flatnonzero(chosen)).size:
                require(sign * (X[rows] - bound[rows]))

    def above(self, unit: Array, *floors: Any) -> Linear:
        """New variables that are at least each of the floors."""
        t = self.variables(unit)
        for floor in floors:
            self.nonnegative(t - floor)
        return t

    def second_order(self, *parts: Linear) -> None:
        """Side by side, the first entry is at least the norm of the others."""
        self._side_by_side("second-order", parts)

    def norm_below(self, X: Linear, unit: Array, t: Linear) -> None:
        """‖X‖ ≤ t. A long vector's norm is the norm of the norms of its pieces."""
        count, width = X.shape
        if width == 0:
            self.nonnegative(t)
        elif width < WIDEST:
            self.second_order(t, X)
        else:
            size = ceil(width / ceil(width / (WIDEST - 1)))
            places = np.arange(ceil(width / size) * size)
            units = row_norms(unit[:, places % width].reshape(-1, size))[:, None]
            norms = self.variables(units)
            self.second_order(norms, (X[:, places % width] * (places < width)).reshape(-1, size))
            self.norm_below(norms.reshape(count, -1), units.reshape(count, -1), t)

    def norm(self, X: Linear, unit: Array) -> Linear:
        """A bound on the norm of each row."""
        self.norm_below(X, unit, t := self.variables(row_norms(unit)[:, None]))
        return t

    def mean_above(self, r: Any, p: Any, q: Any, alpha: Array | float) -> None:
        """r ≤ p^α·q^(1−α), entry by entry. α = 1 stands for r ≤ p·log(q/p)."""
        shape = np.broadcast_shapes(*map(np.shape, (r, p, q)))
        parts = [Linear.of(part, shape).reshape(-1, 1) for part in (r, p, q)]
        self._side_by_side("hypograph", parts, (alpha + np.zeros(shape)).ravel())

    def log_above(self, r: Any, p: Any, q: Any) -> None:
        """r ≤ p·log(q/p)"""
        self.mean_above(r, p, q, 1.0)

    def entropy(self, X: Linear, Y: Any, size: Array, ratio: Array) -> Linear:
        """A bound on x·log(x/y), where x is near `size` and x/y near `ratio`."""
        self.log_above(t := self.variables(size), X, ratio * Y)
        return np.log(ratio) * X - t

    def geometric_mean(self, X: Linear, size: Array, w: Array) -> Linear:
        """A lower bound on ∏ Xⱼ^wⱼ, by means of pairs. The weights of a row sum to 1."""
        unit, X = np.exp((w * np.log(size)).sum(axis=1, keepdims=True)), X / size
        if X.shape[1] == 1:
            self.nonnegative(X)
        while (width := X.shape[1]) > 1:
            means, even = self.variables(np.ones((len(w), (width + 1) // 2))), width - width % 2
            w, first = np.add.reduceat(w, np.arange(0, width, 2), axis=1), w[:, :even:2]
            alpha = np.minimum(first / w[:, : even // 2], 1 - 1e-15)
            self.mean_above(means[:, : even // 2], X[:, :even:2], X[:, 1::2], alpha)
            if width % 2:
                self.nonnegative(X[:, -1:] - means[:, -1:])
            X = means
        return unit * X

    def semidefinite(self, X: Linear) -> None:
        """Of packed triangles."""
        self._side_by_side("semidefinite" if X.shape[1] > 1 else "nonnegative", [X])

    def bordered(self, A: Linear, B: Linear, where: tuple[Array, Array], C: Linear) -> None:
        """[[A, B], [Bᵀ, C]] is semidefinite. A and C are packed, and B has its entries at `where`."""
        first, second = order_of(A.shape[1]), order_of(C.shape[1])
        place, top, bottom = triangle(first + second).place, triangle(first), triangle(second)
        places = [place[top.rows, top.columns], place[where[0], first + where[1]]]
        places.append(place[first + bottom.rows, first + bottom.columns])
        membership = Membership([A, 2**0.5 * B, C], places)
        self.cones.setdefault(("semidefinite", int(place.max()) + 1), []).append(membership)

    def _side_by_side(self, kind: Kind, parts: Sequence[Linear], alpha: Array | None = None) -> None:
        ends = np.cumsum([part.shape[1] for part in parts]).tolist()
        places = [np.arange(end - part.shape[1], end) for part, end in zip(parts, ends)]
        if parts[0].shape[0]:
            self.cones.setdefault((kind, ends[-1]), []).append(Membership(parts, places, alpha))
