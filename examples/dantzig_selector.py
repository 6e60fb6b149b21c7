"""The Dantzig selector, with both methods of TFOCS."""

import cvxpy as cp
import numpy as np

import proxform as pf


def main(n=300):
    rng = np.random.default_rng(0)
    A, x = rng.standard_normal((n // 3, n)) / np.sqrt(n // 3), cp.Variable(n)
    b = A[:, : 1 + n // 50].sum(axis=1) + 0.01 * rng.standard_normal(n // 3)
    problem = cp.Problem(cp.Minimize(cp.norm1(x)), [cp.norm_inf(A.T @ (A @ x - b)) <= 0.05])
    print(table := pf.compare(problem, ["TFOCS", ("TFOCS", {"variant": "llm"}), "PDHG", "SCS", "CLARABEL"]))
    return table


if __name__ == "__main__":
    main()
