"""Logistic regression in which the effect of a rating may not fall as the rating rises."""

import cvxpy as cp
import numpy as np

import proxform as pf


def main(n=2000):
    rng = np.random.default_rng(0)
    rating, income = rng.integers(6, size=n), rng.lognormal(10, 0.5, n)
    repaid = rng.logistic(size=n) < 0.15 * rating + income / 30_000 - 1
    effect, slope = cp.Variable(6), cp.Variable()
    score = effect[rating] + slope * income  # the income keeps its own unit
    problem = cp.Problem(cp.Minimize(cp.sum(cp.logistic(score)) - repaid @ score), [cp.diff(effect) >= 0])
    print(table := pf.compare(problem))
    return table


if __name__ == "__main__":
    main()
