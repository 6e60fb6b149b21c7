"""Affine expressions as linear maps of the stacked variables."""
