"""A certificate in the user's terms."""

from collections import Counter
from collections.abc import Mapping

import numpy as np

from proxform.arrays import Array
from proxform.reductions.assembly.reduced import Reduced
from proxform.reductions.matching.model import Model
from proxform.reductions.wording import brief

NEGLIGIBLE = 1e-5  # a smaller share of a certificate is left over from the iteration


def blame_constraints(reduced: Reduced, farkas: tuple[Array, Array, Array, Array]) -> list[tuple[str, float]]:
    """Each constraint's share of the forces that cancel in the certificate, whatever its unit."""
    multipliers, weights = reduced.multipliers(*farkas, certificate=True), Counter[str]()
    for piece in reduced.pieces:
        y, z = multipliers.get(id(piece), (np.zeros(0), np.zeros(0)))
        if y.any() and not piece.atom.finite:
            force = piece.arg.weighted_sum(y).light.compact().values
            weights[piece.origin.name] += np.abs(force).sum() or np.abs(y * (z - piece.arg.offset)).sum()
    return _shares(weights)


def blame_variables(model: Model, direction: Array) -> list[tuple[str, float]]:
    """Each of the user's variables' share of a direction."""
    weights = Counter[str]()
    for variable in model.problem.variables():
        if variable.id in model.names:
            weights[model.name(variable)] += np.abs(direction[model.slots[variable.id].columns]).sum()
    return _shares(weights)


def worst_constraint(reduced: Reduced, residuals: Array) -> str:
    """Where the row of K with the largest residual comes from."""
    row = int(np.argmax(np.nan_to_num(residuals)))
    for (batch, rows), block in zip(reduced.term_rows, reduced.form.h):
        if row < block.atom.size:
            return batch.piece_at(rows[row]).origin.name
        row -= block.atom.size
    raise IndexError(row)


def worst_variable(model: Model, residuals: Array) -> str:
    """The user's own, if one comes near the worst. Else the atom that an auxiliary variable stands for."""
    own = sum(
        model.slots[v.id].columns.stop - model.slots[v.id].columns.start for v in model.problem.variables()
    )
    column = int(
        np.argmax(np.nan_to_num(residuals) * np.where(np.arange(residuals.size) < own, 1, NEGLIGIBLE))
    )
    for variable in model.problem.variables():
        if model.slots[variable.id].columns.start <= column < model.slots[variable.id].columns.stop:
            return f"the variable {model.name(variable)}"
    users = (piece for piece in model.pieces if piece.fallback and column in piece.arg.light.columns)
    return next(
        (f"{brief(p.fallback, model.names)} in {p.origin.name}" for p in users), "an auxiliary variable"
    )


def _shares(weights: Mapping[str, float]) -> list[tuple[str, float]]:
    total = sum(weights.values())
    shares = [
        (name, float(weight / total)) for name, weight in weights.items() if weight > NEGLIGIBLE * total
    ]
    return sorted(shares, key=lambda share: -share[1])
