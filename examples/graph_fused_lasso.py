"""The fused lasso on a graph: neighbouring points in a square share their values."""

import cvxpy as cp
import numpy as np
from scipy.spatial import KDTree

import proxform as pf


def main(n=1000):
    rng = np.random.default_rng(0)
    points, x = rng.random((n, 2)), cp.Variable(n)
    heads, tails = KDTree(points).query_pairs(1.5 / np.sqrt(n), output_type="ndarray").T
    signal = 3.0 * (points.sum(axis=1) > 1) + rng.standard_normal(n)
    problem = cp.Problem(cp.Minimize(cp.sum_squares(x - signal) / 2 + 0.4 * cp.norm1(x[heads] - x[tails])))
    print(table := pf.compare(problem, ["ADMM", "DUAL_ASCENT", "PDHG", "SCS", "CLARABEL"]))
    return table


if __name__ == "__main__":
    main()
