"""From a CVXPY problem to a ProxForm, and a solution back."""
