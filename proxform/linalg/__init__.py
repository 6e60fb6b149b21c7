"""Factorisations, vector kernels and BLAS's threads."""
