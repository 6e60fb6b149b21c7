"""An optimal answer has a finite value."""

import cvxpy as cp
import numpy as np
import pytest
from support import report, solve_tightly, solved

pytestmark = pytest.mark.filterwarnings("error")
EDGES = {
    "power": lambda e: cp.sum(cp.power(e, 1.5)),
    "entropy": lambda e: -cp.sum(cp.entr(e)) / 50,
    "nested": lambda e: cp.power(cp.sum(cp.power(e, 2.5)), 1.5),
    "divergence": lambda e: cp.sum(cp.kl_div(e[:2], e[2:])),
    "in a maximum": lambda e: cp.max(cp.power(e, 3)),
}


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("bare", [True, False])
@pytest.mark.parametrize("atom", EDGES)
def test_an_optimum_on_the_edge_of_a_domain(atom, bare, seed, solver):
    A, x = np.random.default_rng(seed).standard_normal((4, 5)), cp.Variable(5)
    e = x[:4] if bare else A @ x
    problem = cp.Problem(
        cp.Minimize(cp.sum_squares(e - [-2, 1, -1, 2]) + EDGES[atom](e) + cp.sum_squares(x) / 9)
    )
    problem.solve(solver=solver)
    assert problem.status == "optimal" and problem.value == problem.objective.value
    assert problem.value == pytest.approx(report(problem).objective, rel=1e-5)


def test_folded_bounds_stay_exact_on_the_way_in(solver, rng):
    A, x = rng.standard_normal((4, 8)), cp.Variable(8)
    cost = cp.sum_squares(x - rng.standard_normal(8)) - cp.sum(cp.entr(A @ x)) / 99
    problem = solved(cp.Minimize(cost), x >= -0.1, x[0] == 0.3, solver=solver)
    assert np.isfinite(problem.objective.value) and x.value.min() == -0.1 and x.value[0] == 0.3


@pytest.mark.parametrize("atom", [cp.kl_div, cp.rel_entr])
def test_a_prior_with_zeros(atom, solver):
    x, prior = cp.Variable(4), np.array([0.2, 0, 0.8, 0])
    problem = solved(cp.Minimize(cp.sum(atom(x, prior))), cp.sum(x) == 1, x[0] >= 0.5, solver=solver)
    assert problem.value == pytest.approx(np.log(0.5 / 0.4), rel=1e-5) and not x.value[1::2].any()


def test_counts_of_zero(solver, rng):
    A, x, counts = rng.random((6, 3)), cp.Variable(3, nonneg=True), np.array([4.0, 0, 0, 7, 0, 1])
    problem = solved(cp.Minimize(cp.sum(cp.kl_div(counts, A @ x))), solver=solver, max_iters=1000)
    seen = counts > 0
    twin = cp.sum(cp.kl_div(counts[seen], A[seen] @ x)) + cp.sum(A[~seen] @ x)
    assert problem.status == "optimal"
    assert problem.value == pytest.approx(solve_tightly(cp.Problem(cp.Minimize(twin))), rel=1e-5)


@pytest.mark.filterwarnings("ignore::RuntimeWarning")
def test_a_domain_with_no_inside_gives_the_value_and_a_warning(solver, rng):
    A, x = rng.standard_normal((9, 15)), cp.Variable(15, name="x")
    cost = cp.sum_squares(x) + cp.sum(cp.rel_entr(A @ x - np.pi, np.zeros(9)))
    with pytest.warns(UserWarning, match="outside the domain of rel_entr"):
        problem = solved(cp.Minimize(cost), solver=solver)
    least = np.linalg.pinv(A) @ np.full(9, np.pi)
    assert problem.status == "optimal" and problem.value == pytest.approx(least @ least, rel=1e-5)
