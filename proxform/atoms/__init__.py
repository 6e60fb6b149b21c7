"""Functions and sets with a cheap prox or projection."""
