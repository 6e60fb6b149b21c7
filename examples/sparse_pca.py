"""Sparse PCA: orthonormal directions of most variance, with few nonzero loadings in all."""

import cvxpy as cp
import matplotlib.pyplot as plt
import numpy as np

import proxform as pf


def sparse_components(X, count, nonzeros):
    U = cp.Variable((X.shape[1], count))
    root = np.linalg.qr(X, mode="r")  # a small matrix with the same XᵀX
    problem = cp.Problem(cp.Maximize(cp.sum_squares(root @ U)), [pf.orthonormal(U), pf.sparse(U, nonzeros)])
    problem.solve(solver="PDA", nonconvex=True)
    return U.value


def explained_variance(X, U):
    return np.sum((X @ U @ np.linalg.pinv(U)) ** 2) / np.sum(X**2)


def main(n=40):
    rng = np.random.default_rng(0)
    X = rng.standard_normal((5 * n, n))
    X[:, :4] += 3 * rng.standard_normal((5 * n, 1))
    X[:, 4:8] += 2 * rng.standard_normal((5 * n, 1))
    U = sparse_components(X - X.mean(axis=0), 2, 8)
    print(
        "features used:", np.flatnonzero(U.any(axis=1)), f"explained variance: {explained_variance(X, U):.1%}"
    )
    return U


def draw(U):
    figure, axis = plt.subplots(figsize=(6, 2.6), layout="constrained")
    for k, loadings in enumerate(U.T):
        axis.bar(np.arange(len(U)), loadings, label=f"component {k + 1}")
    axis.set(xlabel="feature", ylabel="loading")
    axis.legend()
    return figure


if __name__ == "__main__":
    main()
