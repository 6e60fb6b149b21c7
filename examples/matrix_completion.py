"""A matrix of rank 2 from half of its entries, by least nuclear norm."""

import cvxpy as cp
import numpy as np

import proxform as pf


def main(n=40):
    rng = np.random.default_rng(0)
    M, seen = rng.standard_normal((n, 2)) @ rng.standard_normal((2, n)), rng.random((n, n)) < 0.5
    X = cp.Variable((n, n))
    print(table := pf.compare(cp.Problem(cp.Minimize(cp.normNuc(X)), [X[seen] == M[seen]])))
    return table


if __name__ == "__main__":
    main()
