"""The group lasso by the five methods that Lu (2020) compares, each with continuation."""

import cvxpy as cp
import numpy as np

import proxform as pf


def main(n=512):
    rng = np.random.default_rng(0)
    A, truth, X = rng.standard_normal((n // 2, n)), np.zeros((n, 2)), cp.Variable((n, 2))
    truth[: n // 10] = rng.standard_normal((n // 10, 2))
    problem = cp.Problem(cp.Minimize(cp.sum_squares(A @ X - A @ truth) / 2 + 0.01 * cp.mixed_norm(X, 2, 1)))
    solvers = {
        "subgradient": "SUBGRADIENT",
        "smoothed gradient": ("FISTA", {"variant": "ista", "smoothing": 1e-3}),
        "fast smoothed gradient": ("FISTA", {"smoothing": 1e-3}),
        "ISTA": ("FISTA", {"variant": "ista"}),
        "FISTA": "FISTA",
        "CLARABEL": "CLARABEL",
    }
    print(table := pf.compare(problem, solvers, continuation=True, max_iters=5000))
    return table


if __name__ == "__main__":
    main()
