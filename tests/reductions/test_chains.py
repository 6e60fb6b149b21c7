"""Monotone constraints fold, however they are written, and keep their duals."""

import cvxpy as cp
import numpy as np
import pytest
from scipy.optimize import isotonic_regression
from support import assert_agrees, form_of, solved

SPELLINGS = {
    "diff": lambda x: [cp.diff(x) >= 0],
    "falling": lambda x: [x[1:] <= x[:-1]],
    "loop": lambda x: [x[k] <= x[k + 1] for k in reversed(range(39))],
    "scaled": lambda x: [cp.multiply(np.arange(1.0, 40), cp.diff(x)) >= 0],
    "shuffled": lambda x: [cp.diff(x[np.arange(40) * 7 % 40]) >= 0],
    "rows of a matrix": lambda x: [cp.diff(cp.reshape(x, (4, 10), order="F"), axis=1) >= 0],
    "with its ends bounded": lambda x: [cp.diff(x) >= 0, x[0] >= 0.5, x[-1] <= 2],
}


@pytest.mark.parametrize("name", SPELLINGS)
def test_a_chain_folds(name, solver, rng):
    x, y = cp.Variable(40), np.linspace(0, 3, 40) + rng.standard_normal(40)
    goal, rules = cp.Minimize(rng.lognormal(size=40) @ cp.square(x - y)), SPELLINGS[name](x)
    assert form_of(goal, *rules).h.size == 0
    assert_agrees(cp.Problem(goal, rules), solver)


def test_the_order_holds_exactly_beside_other_terms(solver, rng):
    x, A = cp.Variable(30), rng.standard_normal((50, 30))
    goal = cp.Minimize(cp.sum(cp.huber(A @ x - A @ np.sin(np.arange(30) / 8))) + cp.norm1(x))
    assert_agrees(cp.Problem(goal, [cp.diff(x) >= 0, cp.sum(x) <= 10]), solver)
    assert (np.diff(x.value) >= 0).all()


def test_a_long_isotonic_fit_is_scipys(rng):
    x, y = cp.Variable(20_000), np.sqrt(np.arange(20_000)) + 5 * rng.standard_normal(20_000)
    problem = solved(cp.Minimize(cp.sum_squares(x - y)), cp.diff(x) >= 0)
    np.testing.assert_allclose(x.value, isotonic_regression(y).x, atol=1e-4)
    assert problem.solver_stats.num_iters < 10


def test_bounds_that_contradict_the_order_are_infeasible(solver):
    x = cp.Variable(20)
    problem = solved(cp.Minimize(cp.sum_squares(x)), cp.diff(x) >= 0, x[3] >= 1, x[15] <= 0, solver=solver)
    assert problem.status == "infeasible"
