"""Sums of atoms over parts of one vector."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from proxform import costs
from proxform.arrays import Array, dot
from proxform.atoms.base import Atom
from proxform.atoms.conic.builder import Builder
from proxform.atoms.conic.linear import Linear

VANISHING = 1e-40  # a prox with steps this much shorter only projects onto the domain


@dataclass(eq=False)
class Block:
    """atom(scale·x[where] + shift), where None stands for no scale or no shift."""

    atom: Atom
    where: slice | Array
    shift: Array | None = None
    scale: Array | None = None

    def argument(self, x: Array) -> Array:
        u = x[self.where] if self.scale is None else self.scale * x[self.where]
        return u if self.shift is None else u + self.shift

    def prox(self, v: Array, step: Array) -> Array:
        step = step[self.where] if self.scale is None else self.scale**2 * step[self.where]
        u = self.atom.prox(self.argument(v), step)
        if self.shift is not None:
            u = u - self.shift
        return u if self.scale is None else u / self.scale


class Blocks:
    """The sum of blocks on a vector of `size` entries.

    The prox applies them in turn. That is exact when they share no entry, and also when a box comes
    after a function of single entries.
    """

    def __init__(self, blocks: Sequence[Block], size: int) -> None:
        self.blocks, self.size = list(blocks), size
        self.cost = sum(block.atom.cost + costs.PROX_CALL for block in blocks)
        self._whole = len(blocks) == 1 and isinstance(blocks[0].where, slice) and blocks[0].atom.size == size
        self._pooled = [block for block in blocks if block.atom.width > 1 and not block.atom.any_steps]

    def __iter__(self) -> Iterator[Block]:
        return iter(self.blocks)

    def __len__(self) -> int:
        return len(self.blocks)

    def spread(self, part: Callable[[Block], Array | float], dtype: type = float) -> Array:
        """For each entry, the sum of the parts of the blocks on it. False stands for zeros."""
        total: Array = np.zeros(self.size, dtype)
        for block in self.blocks:
            if (own := part(block)) is not False:
                total[block.where] += own
        return total

    @cached_property
    def shifts(self) -> Array:
        """Their magnitudes, in the units of the vector."""
        return self.spread(
            lambda b: b.shift is not None and np.abs(b.shift if b.scale is None else b.shift / b.scale)
        )

    @cached_property
    def smooth(self) -> Array:
        return self.spread(lambda block: block.atom.smooth, bool)

    @cached_property
    def curvatures(self) -> Array:
        """For each entry, the bound on its function's curvature; zero if there is none."""
        return self.spread(lambda b: b.atom.curvature < np.inf and b.atom.curvature * b.atom.weights())

    @cached_property
    def restricted(self) -> Array:
        """The entries that must lie in a set or a domain."""
        return self.spread(lambda block: not block.atom.finite, bool)

    @cached_property
    def in_sets(self) -> Array:
        return self.spread(lambda block: block.atom.is_set, bool)

    def arguments(self, x: Array) -> Array:
        return self.spread(lambda block: block.argument(x))

    def slopes(self, magnitude: Array) -> Array:
        """For each entry, the order of its function's slope where the entry has that magnitude."""

        def slope(block: Block) -> Array | float:
            scale = 1.0 if block.scale is None else np.abs(block.scale)
            return scale * block.atom.slopes(np.maximum(scale * magnitude[block.where], 1e-150))

        return self.spread(lambda block: not block.atom.is_set and slope(block))

    def sizes(self, magnitudes: Array, evenly: bool = False) -> Array:
        """The entries of a group share their size, in the pattern that its atom allows."""
        return np.sqrt(self.pool(magnitudes * magnitudes, evenly)) if self._pooled else magnitudes

    def value(self, x: Array) -> float:
        """The sum of the functions; the sets count as zero."""
        return sum(block.atom.value(block.argument(x)) for block in self.blocks if not block.atom.is_set)

    def value_at(self, x: Array, slope: Array) -> float:
        """The same, given a subgradient at x."""
        functions = (block for block in self.blocks if not block.atom.is_set)
        return sum(
            b.atom.value_at(b.argument(x), slope[b.where] / (1 if b.scale is None else b.scale))
            for b in functions
        )

    def prox(self, v: Array, step: Array | float) -> Array:
        if not self.blocks:
            return v
        if not isinstance(step, np.ndarray):
            step = np.full(self.size, step)
        if self._whole:
            return self.blocks[0].prox(v, step)
        x = v.copy()
        for block in self.blocks:
            x[block.where] = block.prox(x, step)
        return x

    def gradient(self, x: Array) -> Array:
        """Of the smooth blocks; zero on the others."""
        gradient = np.zeros(self.size)
        for block in self.blocks:
            if block.atom.smooth:
                slope = block.atom.gradient(block.argument(x))
                gradient[block.where] = slope if block.scale is None else block.scale * slope
        return gradient

    def prox_conjugate(self, v: Array, step: Array | float) -> Array:
        """The prox of the convex conjugate, by Moreau's identity."""
        return v - step * self.prox(v / step, 1 / step)

    def nearest(self, v: Array, step: Array) -> Array:
        """The projection onto the closure of the domain, in the metric of `step`."""
        x = v.copy()
        for block in self.blocks:
            if not block.atom.finite:
                x[block.where] = block.prox(x, step if block.atom.is_set else VANISHING * step)
        return x

    def slack(self, x: Array, force: Array, step: Array) -> Array:
        """How far the force is inside the interval of subgradients at a kink or a bound; −∞ elsewhere.

        The intervals of the blocks on one entry add up.
        """
        low, high, force = np.zeros(x.size), np.zeros(x.size), force.copy()
        for block in self.blocks:
            where, scale, atom = block.where, block.scale, block.atom
            if not atom.kinked:
                low[where] = np.nan
                continue
            if scale is None:
                *ends, force[where] = atom.subdifferential(block.argument(x), force[where], step[where])
            else:
                *ends, felt = atom.subdifferential(
                    block.argument(x), force[where] / scale, scale**2 * step[where]
                )
                ends = [pick(scale * ends[0], scale * ends[1]) for pick in (np.minimum, np.maximum)]
                force[where] = scale * felt
            low[where] += ends[0]
            high[where] += ends[1]
        return np.where(low < high, np.minimum(force - low, high - force), -np.inf)

    def pool(self, amounts: Array, evenly: bool = False) -> Array:
        """Each atom's pattern of steps; or, `evenly`, the plain mean of each group that needs a pattern."""
        pooled = amounts.copy() if self._pooled else amounts
        for block in self._pooled:
            pool = Atom.pool if evenly else type(block.atom).pool
            pooled[block.where] = pool(block.atom, amounts[block.where])
        return pooled


@dataclass(eq=False)
class Domain(Atom):
    """The closure of the domain of `inner`, as a set."""

    inner: Atom
    name, rule = "domain", "a prox with a vanishing step"
    is_set, finite = True, False

    def __post_init__(self) -> None:
        self.__dict__.update(any_steps=self.inner.any_steps, users=self.inner.users)

    def values(self, X: Array) -> Array:
        return np.zeros(len(X))

    def shrink(self, V: Array, t: Array) -> Array:
        return V if self.inner.finite else self.inner.shrink(V, VANISHING * t)

    def prox(self, v: Array, step: Array) -> Array:
        if self.inner.finite or not self.any_steps:
            return super().prox(v, step)
        return replace(self.inner, weight=self.weight).prox(v, VANISHING * step)  # its own weight may be zero

    @property
    def has_conic_form(self) -> bool:
        return self.inner.has_conic_form

    def conic_form(self, model: Builder, X: Linear, size: Array) -> None:
        if not self.inner.finite:
            self.inner.conic_domain(model, X, size)


@dataclass(eq=False)
class Whole(Atom):
    """A sum of blocks as one atom."""

    inner: Blocks
    name, rule = "folded atoms", "their own proxes"
    finite = False

    def values(self, X: Array) -> Array:
        return np.array([self.inner.value(X[0])])

    def shrink(self, V: Array, t: Array) -> Array:
        return self.inner.prox(V[0], float(t[0]))


@dataclass(eq=False)
class Envelope(Atom):
    """The Moreau envelope min inner(u) + ‖u − x‖²/(2·gamma), a smooth function just below `inner`."""

    inner: Atom
    gamma: float
    name, rule = "Moreau envelope", "the prox of its function"
    smooth = True

    def __post_init__(self) -> None:
        self.__dict__.update(curvature=1 / self.gamma)

    def _prox(self, x: Array, step: float) -> Array:
        return self.inner.prox(x, np.full(x.size, step))

    def values(self, X: Array) -> Array:
        u = self._prox(X[0], self.gamma)
        return np.array([self.inner.value(u) + dot(u - X[0], u - X[0]) / (2 * self.gamma)])

    def derivatives(self, X: Array) -> Array:
        return (X - self._prox(X[0], self.gamma)) / self.gamma

    def shrink(self, V: Array, t: Array) -> Array:
        return V + t / (t + self.gamma) * (self._prox(V[0], t[0] + self.gamma) - V)
