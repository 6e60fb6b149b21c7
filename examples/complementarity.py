"""Linear complementarity: y = Ax + b with x ≥ 0, y ≥ 0 and xᵢyᵢ = 0. SCS and Clarabel do not apply."""

import cvxpy as cp
import numpy as np

import proxform as pf


def main(n=30):
    rng = np.random.default_rng(0)
    root, b, x, y = rng.standard_normal((n, n)), rng.standard_normal(n), cp.Variable(n), cp.Variable(n)
    problem = cp.Problem(cp.Minimize(cp.sum_squares(y - root @ root.T @ x - b) / 2), [pf.complementary(x, y)])
    problem.solve(solver="PDA", nonconvex=True)
    print(f"loss {problem.value:.1e}, largest product {np.max(x.value * y.value)}")
    return problem


if __name__ == "__main__":
    main()
