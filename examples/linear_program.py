"""A linear program, also in the three forms of the published proximal distance algorithm."""

import cvxpy as cp
import numpy as np

import proxform as pf


def main(n=200):
    rng = np.random.default_rng(0)
    A, x = rng.standard_normal((n // 2, n)), cp.Variable(n)
    equations, signs = A @ x == A @ rng.random(n), x >= 0
    problem = cp.Problem(cp.Minimize(rng.random(n) @ x), [equations, signs])

    solvers = {name: name for name in ("PDHG", "PDA", "SCS", "CLARABEL")}
    for label, fold in {"equations": [equations], "signs": [signs], "nothing": []}.items():
        solvers[f"penalty, {label} folded"] = "PDA", {"variant": "penalty", "fold": fold, "max_iters": 3000}
    print(table := pf.compare(problem, solvers))
    return table


if __name__ == "__main__":
    main()
