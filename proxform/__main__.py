"""`python -m proxform`: a lasso on random data, by our solvers and by SCS and Clarabel."""

import cvxpy as cp
import numpy as np

import proxform as pf

rng = np.random.default_rng(0)
A = rng.standard_normal((300, 1500))
b = A[:, :10].sum(axis=1) + 0.1 * rng.standard_normal(300)
x = cp.Variable(1500, name="x")
problem = cp.Problem(cp.Minimize(cp.sum_squares(A @ x - b) + 40 * cp.norm1(x)))

problem.solve(solver="PDHG")
print(f"{problem.status}: {np.count_nonzero(x.value)} nonzeros\n")
print(pf.compare(problem))
