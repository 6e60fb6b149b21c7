"""The closest kinship matrix: positive semidefinite, nonnegative, and with ½ on its diagonal."""

import cvxpy as cp
import numpy as np

import proxform as pf


def main(n=50):
    noise, X = np.random.default_rng(0).standard_normal((n, n)), cp.Variable((n, n), symmetric=True)
    definite = X >> 0
    problem = cp.Problem(
        cp.Minimize(cp.sum_squares(X - (noise + noise.T) / 2) / 2), [definite, X >= 0, cp.diag(X) == 0.5]
    )

    solvers = {name: name for name in ("PDHG", "PDA", "DYKSTRA", "SCS", "CLARABEL")}
    for label, fold in {"cone": [definite], "nothing": []}.items():
        solvers[f"penalty, {label} folded"] = "PDA", {"variant": "penalty", "fold": fold, "max_iters": 2000}
    print(table := pf.compare(problem, solvers))
    return table


if __name__ == "__main__":
    main()
