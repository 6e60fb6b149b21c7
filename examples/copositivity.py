"""The copositivity index min xᵀMx, ‖x‖ = 1, x ≥ 0, which is 0 for a Horn matrix. Only PDA applies."""

import cvxpy as cp
import numpy as np

import proxform as pf


def main(n=25):
    neighbours, x = np.roll(np.eye(n), 1, axis=0), cp.Variable(n)
    horn = 1 - 2 * (neighbours + neighbours.T)
    problem = cp.Problem(cp.Minimize(cp.quad_form(x, horn)), [pf.sphere(x), x >= 0])
    solvers = {
        "PDA": "PDA",
        "penalty": ("PDA", {"variant": "penalty", "restarts": 3}),
        "penalty, no momentum": ("PDA", {"variant": "penalty", "restarts": 3, "accelerate": False}),
    }
    print(table := pf.compare(problem, solvers, nonconvex=True))
    return table


if __name__ == "__main__":
    main()
