"""The projection of a point onto the set ‖Au + b‖ ≤ cᵀu + d."""

import cvxpy as cp
import numpy as np

import proxform as pf


def main(n=500):
    rng = np.random.default_rng(0)
    A, b, c, u = (
        rng.standard_normal((n // 2, n)),
        rng.standard_normal(n // 2),
        rng.standard_normal(n),
        cp.Variable(n),
    )
    cone = cp.norm(A @ u + b) <= c @ u + np.linalg.norm(b)
    print(
        table := pf.compare(cp.Problem(cp.Minimize(cp.sum_squares(u - rng.standard_normal(n)) / 2), [cone]))
    )
    return table


if __name__ == "__main__":
    main()
