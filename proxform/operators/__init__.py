"""Linear maps that keep their structure: apply, adjoint, norms."""

from proxform.operators.base import Operator, extreme_eigenvalues, spectral_norm
from proxform.operators.composite import Adjoint, Grid, Product, stack
from proxform.operators.matrices import Dense, Diagonal, Sparse, from_matrix, selection
from proxform.operators.structured import Convolution, Sided

__all__ = [
    "Adjoint",
    "Convolution",
    "Dense",
    "Diagonal",
    "Grid",
    "Operator",
    "Product",
    "Sided",
    "Sparse",
    "extreme_eigenvalues",
    "from_matrix",
    "selection",
    "spectral_norm",
    "stack",
]
