"""The derivative of one solution: from changes of the Parameters to changes of the variables, and back."""

from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from functools import cached_property
from typing import Any, NamedTuple

import cvxpy as cp
import numpy as np
import scipy.sparse as sp

from proxform.arrays import Array, Matrix, dense, norm, rms
from proxform.linalg.threads import blas_threads
from proxform.reductions import hooks
from proxform.reductions.affine.functions import Affine
from proxform.reductions.affine.rows import Rows
from proxform.reductions.assembly.pairs import pairs_at
from proxform.reductions.assembly.reduced import NUDGE, Reduced
from proxform.reductions.derivatives.chain_rule import Constants, outer, pull, push
from proxform.reductions.derivatives.inputs import Product
from proxform.reductions.derivatives.linearisation import Linearisation, System
from proxform.reductions.derivatives.source import DifferentiableSource

NEAR, DIFFERENT = 10.0, 1e-3  # a kink within so many eps counts, if the derivative beyond it differs so much
NOT_UNIQUE = (
    "The solution is not unique, or too ill-conditioned to tell, so it has no derivative. The result leaves "
    "out the directions in which it can move freely. A small strictly convex term would make it unique."
)
KINK = (
    "The solution sits on a kink, where a constraint or a penalty is just becoming active, so it has no "
    "derivative. The result is that with the present active set held fixed."
)


class Optimum(NamedTuple):
    """The point of the form that passed the test, and the likely sizes of x's entries and of a term."""

    x: Array
    y: Array
    z: Array
    s: Array
    units: Array
    objective: float
    eps: float


class Factor(NamedTuple):
    """A product at the solution."""

    product: Product
    other: Affine  # the argument that has the variables, linearised
    values: list[Matrix]  # of both arguments
    multiplier: Array  # the derivative of the Lagrangian in the product's value


class Derivative:
    """It holds its own copy of the Parameters' values. Everything goes by the ids of CVXPY's leaves.

    The dual values of a constraint go by its id, as a list.
    """

    def __init__(self, source: DifferentiableSource, reduced: Reduced, optimum: Optimum) -> None:
        self.source, self.reduced, self.optimum = source, reduced, optimum
        self.general, self.rewriting = source.general, source.rewriting
        self.constants = Constants(source.parameters, source.maps)
        self.x = np.concatenate((np.nan_to_num(source.inputs, posinf=0, neginf=0), optimum.x))
        self.variables = [v for v in source.inner.variables() if v.id in self.general.slots]

    def __reduce__(self) -> tuple[Any, ...]:
        """A pickle or a copy has None in its place."""
        return type(None), ()

    def forward(self, deltas: Mapping[int, Matrix]) -> dict[int, Any]:
        """The changes of the variables and of the wanted dual values."""
        with self._at_the_solution():
            if self.source.undo is not None:
                deltas = self.source.undo[0].param_forward(dict(deltas))
            dx, gradient = self._at.system.solve(*self._perturbation(deltas))
            found = {variable.id: self._read(variable, dx) for variable in self.variables}
            found = found if self.source.undo is None else self.source.undo[0].var_forward(found)
            return found | self._duals(gradient)

    def backward(self, weights: Mapping[int, Any]) -> dict[int, Matrix]:
        """The gradient of the weighted sum of the variables and dual values, by Parameter."""
        force, inputs, slots = np.zeros(self.x.size), np.zeros(self.source.inputs.size), self.general.slots
        for key, parts in self.rewriting.duals.items():
            for (entry, sign), part in zip(parts, weights.get(key, ())):
                inputs[slots[entry.id].columns] = sign * slots[entry.id].packed(part)
        with self._at_the_solution():
            if self.source.undo is not None:
                weights = self.source.undo[0].var_backward(dict(weights))
            for variable in (v for v in self.variables if v.id in weights):
                force[slots[variable.id].columns] = slots[variable.id].packed(weights[variable.id])
            gradients = self._gradients(*self._at.system.solve(force, inputs))
            return gradients if self.source.undo is None else self.source.undo[0].param_backward(gradients)

    def duals(self) -> dict[int, list[Array]]:
        with np.errstate(all="ignore"):
            return self._duals(self._at.gradient) if self.rewriting.duals else {}

    @cached_property
    def doubt(self) -> str:
        """Why there is no derivative, if a random change of the forces or of the Parameters shows that."""
        random, own = np.random.default_rng(0), np.zeros(self.x.size, bool)
        for variable in self.variables:
            own[self.general.slots[variable.id].columns] = True
        with self._at_the_solution():
            at = self._at
            if at.system.can_move_freely(np.where(own, random.standard_normal(own.size) / at.units, 0.0)):
                return NOT_UNIQUE
            others = at.neighbours(min(NEAR * self.optimum.eps, 1e-3))
            if not (others or at.system.inverse.singular):
                return ""
            deltas = {
                p.id: _direction(p, self.constants.value(p), random) for p in self.source.inner.parameters()
            }
            force, inputs = self._perturbation(deltas)

            def move(system: System) -> Array:
                return system.solve(force, inputs)[0][own] / at.units[own]

            here = move(at.system)
            differs = any(norm(move(other) - here) > DIFFERENT * (norm(here) + DIFFERENT) for other in others)
            return KINK if differs or at.system.is_overdetermined(inputs) else ""

    @contextmanager
    def _at_the_solution(self) -> Iterator[None]:
        """Lowering reads the Parameters, and CVXPY's chain rule for a geometric program the variables too."""
        source = self.source
        leaves, values = source.leaves, source.parameters
        if source.undo is not None and not source.was_complex:
            leaves, values = [*leaves, *source.problem.variables()], values | source.values(self.optimum.x)
        with (
            hooks.holding(leaves, values),
            np.errstate(all="ignore"),
            blas_threads(self.reduced.form.is_heavy),
        ):
            yield

    @cached_property
    def _pairs(self) -> list[tuple[Array, Array]]:
        return pairs_at(self.reduced, *self.optimum[:4])

    @cached_property
    def _at(self) -> Linearisation:
        optimum, atoms = self.optimum, [piece.atom for piece in self.reduced.model.pieces]
        units = np.concatenate((np.zeros(self.source.inputs.size), np.abs(optimum.x) + optimum.units))
        return Linearisation(self.general, atoms, self._pairs, self.x, units, optimum.objective)

    @cached_property
    def _factors(self) -> list[Factor]:
        factors, lower = [], self.general.lower
        for product in self.rewriting.products:
            factor, expr = product.node.args[product.side], product.node.args[1 - product.side]
            other = lower.replacing(expr, self._linearised) if product.weighs_terms else lower(expr)
            value = (other.probe(self.x.__getitem__) + other.offset).reshape(expr.shape, order="F")
            values = [self.constants.value(factor), value][:: -1 if product.side else 1]
            factors.append(Factor(product, other, values, self._read(product.change, self._at.gradient)))
        return factors

    def _linearised(self, node: Any) -> Affine:
        """A term of the objective, to first order and up to a constant."""
        if isinstance(node, cp.QuadForm):
            u = self.general.lower(node.args[0])
            values = [u.probe(self.x.__getitem__) + u.offset, self.constants.value(node.args[1])]
            return u.weighted_sum(pull(node, 0, values, np.ones(())).ravel())
        if id(node) not in self.general.terms:
            return self.general.lower(node)
        found, piece = self.general.terms[id(node)]
        z, y = self._pairs[self._places[id(piece)]]
        slopes = y * found.atom.weights() / piece.atom.weights()
        if (idle := ~np.isfinite(slopes)).any():  # a term of weight zero has no multiplier to show its slope
            step = np.full(
                z.size, NUDGE * (rms(z) or 1.0) / (rms(found.atom.slopes(np.abs(z) + 1e-100)) or 1.0)
            )
            slopes[idle] = np.nan_to_num((z - found.atom.prox(z, step)) / step)[idle]
        every = np.arange(z.size)
        total = found.arg.through(Rows(node.size, every // (z.size // node.size), every, found.sign * slopes))
        return total if found.rest is None else Affine.add([total, found.rest])

    @cached_property
    def _places(self) -> dict[int, int]:
        return {id(piece): k for k, piece in enumerate(self.general.pieces)}

    def _perturbation(self, deltas: Mapping[int, Matrix]) -> tuple[Array, Array]:
        """The change of the Lagrangian's gradient at fixed x and multipliers, and that of the inputs."""
        force, inputs, slots = np.zeros(self.x.size), np.zeros(self.source.inputs.size), self.general.slots
        for entry, node in self.rewriting.data:
            inputs[slots[entry.id].columns] = slots[entry.id].packed(
                dense(self.constants.forward(node, deltas))
            )
        for (node, side, entry, _), other, values, multiplier in self._factors:
            change = self.constants.forward(node.args[side], deltas)
            inputs[slots[entry.id].columns] = np.ravel(dense(push(node, side, values, change)), order="F")
            changed = [change if k == side else value for k, value in enumerate(values)]
            force += other.adjoint(np.ravel(pull(node, 1 - side, changed, multiplier), order="F"), force.size)
        return force, inputs

    def _gradients(self, dx: Array, gradient: Array) -> dict[int, Matrix]:
        """The transpose of `_perturbation`, at the solution of the symmetric system."""
        gradients: dict[int, Matrix] = {}
        for entry, node in self.rewriting.data:
            self.constants.backward(node, self._read(entry, gradient), gradients)
        for (node, side, entry, _), other, values, multiplier in self._factors:
            move = other.probe(dx.__getitem__).reshape(np.shape(values[1 - side]), order="F")
            if isinstance(node, cp.QuadForm):
                both = np.column_stack((np.ravel(values[0]), np.ravel(move)))
                second = outer(node.args[1], multiplier.item() * both, both[:, ::-1])
            else:
                second = pull(
                    node, side, [v if k == side else move for k, v in enumerate(values)], multiplier
                )
            first = pull(node, side, values, self._read(entry, gradient))
            self.constants.backward(node.args[side], first + second, gradients)
        return gradients

    def _read(self, variable: Any, vector: Array) -> Array:
        return dense(self.general.slots[variable.id].read(vector))

    def _duals(self, gradient: Array) -> dict[int, list[Array]]:
        duals = self.rewriting.duals
        return {
            key: [sign * self._read(entry, gradient) for entry, sign in parts] for key, parts in duals.items()
        }


def _direction(parameter: cp.Parameter, value: Matrix, random: np.random.Generator) -> Matrix:
    """A random change of about the Parameter's size, with its pattern and its symmetry."""
    if sp.issparse(value):
        change = sp.csr_array(value, copy=True)
        change.data = (rms(change.data) or 1.0) * random.standard_normal(change.nnz)
        return change
    change = (rms(np.nan_to_num(value, posinf=0, neginf=0).ravel()) or 1.0) * random.standard_normal(
        parameter.shape
    )
    return (change + change.T) / 2 if parameter.ndim == 2 and parameter.is_symmetric() else change
