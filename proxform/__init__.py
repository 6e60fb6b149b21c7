"""First-order solvers for CVXPY that keep a model's structure. Importing registers their names."""

from proxform.modeling.solver import register as _register

__all__: list[str] = []

_register()
