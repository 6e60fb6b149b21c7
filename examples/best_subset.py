"""Least squares with at most three of many correlated features. SCS and Clarabel do not apply."""

import cvxpy as cp
import matplotlib.pyplot as plt
import numpy as np

import proxform as pf


def main(n=60):
    rng = np.random.default_rng(0)
    X = rng.standard_normal((100, n)) + rng.standard_normal((100, 1))
    y, beta = X[:, [0, 2, 5]] @ [2, -2, 1] + 0.5 * rng.standard_normal(100), cp.Variable(n)
    problem = cp.Problem(cp.Minimize(cp.sum_squares(X @ beta - y)), [pf.sparse(beta, 3)])
    problem.solve(solver="PDA", nonconvex=True)
    print("features", np.flatnonzero(beta.value), "with coefficients", beta.value[beta.value != 0].round(2))
    return problem


def draw(problem):
    figure, axis = plt.subplots(figsize=(6, 2.6), layout="constrained")
    axis.stem(problem.variables()[0].value, basefmt="k")
    axis.set(xlabel="feature", ylabel="coefficient")
    return figure


if __name__ == "__main__":
    main()
