"""A large LP: the cheapest fractional cover of many towns by depots. No factor of it is affordable."""

import cvxpy as cp
import numpy as np
import scipy.sparse as sp

import proxform  # noqa: F401


def main(towns=20_000):
    rng, depots = np.random.default_rng(0), 4 * towns
    served = np.column_stack((np.arange(depots) % towns, rng.integers(towns, size=(depots, 6))))
    serves = sp.csr_array((np.ones(served.size), (served.ravel(), np.arange(depots).repeat(7))))
    share = cp.Variable(depots, nonneg=True)
    problem = cp.Problem(cp.Minimize(rng.uniform(1, 50, depots) @ share), [serves @ share >= 1])
    problem.solve(solver="PDHG", eps=1e-4)
    print(problem.solver_stats.extra_stats)
    print(f"{serves.nnz:,} nonzeros; {np.count_nonzero(share.value):,} depots are used")
    return problem


def draw(problem):
    return problem.solver_stats.extra_stats.plot()


if __name__ == "__main__":
    main()
