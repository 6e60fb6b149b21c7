"""Derivatives of a solution: through CVXPY's own methods, and as a layer of a network."""
