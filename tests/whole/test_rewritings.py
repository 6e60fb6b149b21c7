"""A rewriting that keeps the minimisers gives the same answer, or ends unfinished."""

import cvxpy as cp
import numpy as np
import pytest
from support import solve_tightly, solved

pytestmark = pytest.mark.filterwarnings("ignore:Solution may be inaccurate", "ignore:.* stopped after")
N = 5


def fit(seed):
    """A strongly convex cost, so that the minimiser is unique."""
    rng = np.random.default_rng(seed)
    A, b = rng.standard_normal((12, N)), 2 * rng.standard_normal(12)
    loss = [cp.norm1, cp.norm2, cp.log_sum_exp, lambda e: cp.sum(cp.huber(e))][seed % 4]
    return lambda x: loss(A @ x - b) + cp.sum_squares(x - 1) / 2


def priced_spread(size):
    V = cp.Variable((2, N))
    return V[0], size * cp.sum(cp.maximum(V[0], V[1]) - cp.minimum(V[0], V[1])), []


def priced_negative_part(size):
    u = cp.Variable(N)
    return u - 20, size * cp.sum(cp.abs(u) - u), []


def priced_surplus(size):
    x, t = cp.Variable(N), cp.Variable()
    return x, size * t - size * cp.sum(x), [t >= cp.sum(x)]


def rebate_on_an_equation(size):
    x, s = cp.Variable(N), cp.Variable()
    return x, size * (s - x[0] - x[1]), [s == x[0] + x[1]]


def heavy_tie(size):
    x, copy = cp.Variable(N), cp.Variable(N)
    return x, size * cp.norm(x - copy), [copy[0] <= 50]


def constant_and_far_bounds(size):
    x = cp.Variable(N)
    return x, 100 * size, [cp.abs(x) <= size]


def two_stocks(size):
    u, v = cp.Variable(N), cp.Variable(N)
    return u - v, 0, [u >= size**0.5, v >= size**0.5]


REWRITINGS = [priced_spread, priced_negative_part, priced_surplus, rebate_on_an_equation, heavy_tie]


@pytest.mark.parametrize("rewriting", [*REWRITINGS, constant_and_far_bounds, two_stocks])
def test_a_rewriting_keeps_the_answer(rewriting, solver):
    """It may end unfinished only beyond a size of 1e6, where rounding comes near eps."""
    for seed, size in enumerate(np.logspace(3, 10, 8)):
        plain, (x, extra, rules) = cp.Variable(N), rewriting(size)
        best = solve_tightly(cp.Problem(cp.Minimize(fit(seed)(plain))))
        problem = solved(cp.Minimize(fit(seed)(x) + extra), *rules, solver=solver, max_iters=1000)
        if problem.status != "user_limit" or size <= 1e6:
            assert (problem.status, fit(seed)(x).value) == ("optimal", pytest.approx(best, rel=1e-4)), size
