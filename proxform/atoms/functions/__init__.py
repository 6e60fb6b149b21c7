"""Functions with a prox."""
