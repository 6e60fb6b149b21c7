"""What the published methods share: the smooth part of a form, linear solves and step sizes."""
