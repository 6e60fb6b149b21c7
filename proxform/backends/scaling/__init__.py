"""Guesses at the units of a problem. They set steps, and never loosen a verdict."""
