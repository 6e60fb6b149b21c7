"""A tall lasso whose matrix lives on two Dask workers."""

import cvxpy as cp
import dask.array as da
import numpy as np
from dask.distributed import Client

import proxform as pf


def main(n=200_000):
    with Client(n_workers=2, threads_per_worker=1, host="127.0.0.1", dashboard_address=None):
        A = da.random.default_rng(0).standard_normal((n, 200), chunks=(n // 4, 200)).persist()
        b = A[:, :5].sum(axis=1).compute() + np.random.default_rng(0).standard_normal(n)
        x = cp.Variable(200)
        problem = cp.Problem(cp.Minimize(cp.sum_squares(pf.linear_map(A) @ x - b) / n + 0.4 * cp.norm1(x)))
        problem.solve(solver="PDHG")
    print(problem.solver_stats.extra_stats, f"features: {np.flatnonzero(x.value)}", sep="\n")
    return problem


def draw(problem):
    return problem.solver_stats.extra_stats.plot()


if __name__ == "__main__":
    main()
