"""Algorithms on a ProxForm, and the one driver that runs them."""
