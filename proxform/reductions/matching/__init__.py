"""A problem taken apart into pieces atom(affine)."""
