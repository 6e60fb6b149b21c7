"""Least squares on the probability simplex."""

import cvxpy as cp
import numpy as np

import proxform as pf


def main(n=400):
    rng = np.random.default_rng(0)
    A, y, x = rng.standard_normal((2 * n, n)), rng.standard_normal(2 * n), cp.Variable(n)
    problem = cp.Problem(cp.Minimize(cp.sum_squares(y - A @ x) / 2), [x >= 0, cp.sum(x) == 1])
    print(table := pf.compare(problem))
    return table


if __name__ == "__main__":
    main()
