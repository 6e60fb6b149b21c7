"""A map that the user gives as a pair of products. Our solvers never form its matrix."""

from functools import cached_property
from typing import Any

import numpy as np

from proxform.arrays import Array, Matrix, dot, norm
from proxform.operators.base import Operator
from proxform.operators.matrices import EqualRows

ADJOINT_TOLERANCE = 1e-4  # of ⟨Ax, y⟩ − ⟨x, Aᵀy⟩ against their typical size; single precision passes


class Opaque(Operator):
    """A map known only through its products."""

    entries = np.inf

    @cached_property
    def _mean_square(self) -> float:
        """Of an entry, from one product with random signs."""
        image = self.apply(np.random.default_rng(0).choice([-1.0, 1.0], self.shape[1]))
        return dot(image, image) / max(self.shape[0] * self.shape[1], 1)

    def entrywise(self, power: float) -> Operator:
        return EqualRows(self.shape[0], np.full(self.shape[1], self._mean_square ** (power / 2)))

    def matrix(self) -> Matrix:
        rows, columns = self.shape
        if columns <= rows:
            return np.column_stack([self.apply(np.eye(1, columns, j)[0]) for j in range(columns)])
        return np.vstack([self.adjoint(np.eye(1, rows, i)[0]) for i in range(rows)])


class External(Opaque):
    """Anything with `shape`, `matvec` and `rmatvec`, such as a SciPy or PyLops operator.

    A complex one acts on real vectors that have the two parts of each entry side by side. Its conjugate
    transpose is then the adjoint.
    """

    pairs = False, False  # whether its values are complex, and whether its arguments are

    def __init__(self, source: Any) -> None:
        self.source, (rows, columns) = source, map(int, source.shape)
        if np.dtype(getattr(source, "dtype", None)).kind == "c":
            # A real FFT gives complex numbers, but takes only real ones.
            self.pairs = True, np.iscomplexobj(self._call("rmatvec", np.full(rows, 1 + 1j)))
        self.shape = rows * (1 + self.pairs[0]), columns * (1 + self.pairs[1])
        self.cost = 20.0 * (rows + columns)
        self._check_adjoint()

    def __deepcopy__(self, memo: Any) -> "External":
        return self

    def _call(self, name: str, x: Array) -> Array:
        who = f"The {name} of the {type(self.source).__name__}"
        try:
            return np.asarray(getattr(self.source, name)(x))
        except NotImplementedError as error:
            raise ValueError(f"{who} is not defined, and the solvers need it.") from error
        except ValueError as error:
            raise ValueError(f"{who} failed on a vector of {x.size} entries: {error}") from error

    def _product(self, name: str, x: Array, size: int, gives_pairs: bool, takes_pairs: bool) -> Array:
        who, size = f"The {name} of the {type(self.source).__name__}", size // (1 + gives_pairs)
        answer = self._call(name, x.copy().view(complex) if takes_pairs else x.copy())
        if answer.size != size or (np.iscomplexobj(answer) and not gives_pairs):
            hint = " A complex operator needs a complex dtype." * (answer.size == size)
            kind = "complex" if gives_pairs else "real"
            raise ValueError(
                f"{who} returned {answer.dtype} of shape {answer.shape}, not {size} {kind} numbers.{hint}"
            )
        if np.isnan(answer).any() and np.abs(x).max() < 1e30:
            raise ValueError(f"{who} returned NaN.")
        return np.array(answer, complex if gives_pairs else float).ravel().view(float)

    def apply(self, x: Array) -> Array:
        return self._product("matvec", x, self.shape[0], *self.pairs)

    def adjoint(self, y: Array) -> Array:
        return self._product("rmatvec", y, self.shape[1], *self.pairs[::-1])

    def _check_adjoint(self) -> None:
        random = np.random.default_rng(0)
        for _ in range(2):
            x, y = random.standard_normal(self.shape[1]), random.standard_normal(self.shape[0])
            Ax, Aty = self.apply(x), self.adjoint(y)
            if abs(dot(Ax, y) - dot(x, Aty)) > ADJOINT_TOLERANCE * (norm(Ax) + norm(Aty)):
                raise ValueError(
                    f"The rmatvec of the {type(self.source).__name__} is not the adjoint of its matvec: "
                    f"at random, matvec(x)·y = {dot(Ax, y):.6g} but x·rmatvec(y) = {dot(x, Aty):.6g}."
                    + " For a complex operator it must be the conjugate transpose."
                    * self.pairs[0]
                )

    def describe(self) -> str:
        return "matrix-free {}×{} ({})".format(*self.source.shape, type(self.source).__name__)
