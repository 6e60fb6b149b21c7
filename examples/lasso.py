"""The lasso by proximal gradient, its accelerated form, and ADMM."""

import cvxpy as cp
import numpy as np

import proxform as pf


def main(n=600):
    rng = np.random.default_rng(0)
    A, x = rng.standard_normal((n // 3, n)), cp.Variable(n)
    b = A[:, : 1 + n // 50].sum(axis=1) + 0.1 * rng.standard_normal(n // 3)
    problem = cp.Problem(
        cp.Minimize(cp.sum_squares(A @ x - b) / 2 + 0.02 * np.abs(b @ A).max() * cp.norm1(x))
    )
    print(
        table := pf.compare(
            problem, [("FISTA", {"variant": "ista"}), "FISTA", "ADMM", "PDHG", "SCS", "CLARABEL"]
        )
    )
    return table


if __name__ == "__main__":
    main()
