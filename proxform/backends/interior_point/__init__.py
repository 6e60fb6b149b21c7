"""A primal-dual interior-point method, for runs that first-order steps would not end. Start at method.py."""
