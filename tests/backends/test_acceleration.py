"""What makes the default solvers fast, judged by steps and by results, and never by a clock."""

import cvxpy as cp
import numpy as np
import pytest
import scipy.sparse as sp
from models import build
from support import assert_agrees, report, solved
from threadpoolctl import threadpool_info, threadpool_limits

from proxform.backends.metrics import diagonal
from proxform.linalg.factor_size import factor_size
from proxform.linalg.gram import ALIASING, Gram
from proxform.linalg.systems import saddle_matrix
from proxform.linalg.threads import blas_threads
from proxform.operators import Sparse


def steps(name, **options):
    problem = build(name, scale=0.3)
    problem.solve(solver="PDHG", **options)
    assert problem.status == "optimal"
    return report(problem).steps, problem.value


def test_extrapolation_saves_steps_and_keeps_the_answers():
    names = ["lasso", "simplex_dense", "kinship", "huber", "max_entropy", "group_lasso"]
    fast, plain = (np.array([steps(name, anderson=on) for name in names]).T for on in (True, False))
    assert fast[1] == pytest.approx(plain[1], rel=1e-5)
    assert np.exp(np.log(fast[0] / plain[0]).mean()) < 0.75


@pytest.mark.parametrize("anderson", [True, False])
@pytest.mark.parametrize("name", ["basis_pursuit", "lasso"])
def test_steps_that_are_far_too_long_are_taken_back(name, anderson, monkeypatch):
    count, value = steps(name, anderson=anderson)
    true_norm = diagonal.spectral_norm
    monkeypatch.setattr(diagonal, "spectral_norm", lambda *arguments: true_norm(*arguments) / 100)
    monkeypatch.setattr("proxform.backends.metrics.choice._Factor.is_cheap", lambda _: False)
    monkeypatch.setattr("proxform.backends.metrics.choice._Factor.pays", lambda *_: False)
    assert steps(name, anderson=anderson, max_iters=5 * count)[1] == pytest.approx(value, rel=1e-5)


def test_a_barely_infeasible_model_is_proved_so(solver, rng):
    A, x = rng.standard_normal((40, 15)), cp.Variable(15)
    A = np.vstack((A, -A.sum(axis=0)))
    b = A @ rng.standard_normal(15)
    limits = A @ x <= b - 1e-3
    assert solved(cp.Minimize(cp.norm1(x)), limits, solver=solver, max_iters=5000).status == "infeasible"
    y = limits.dual_value / np.abs(limits.dual_value).max()
    assert y.min() >= 0 and np.abs(y @ A).max() < 1e-7 and y @ (b - 1e-3) < 0
    assert_agrees(cp.Problem(cp.Minimize(cp.norm1(x)), [A @ x <= b + 1e-3]), solver, unique_duals=False)


def unordered(rng, n):
    """Rows whose columns are out of order, and repeat."""
    return sp.csr_array((rng.standard_normal(600), rng.integers(n, size=600), np.arange(0, 601, 3)))


@pytest.mark.parametrize("make", [unordered, lambda rng, n: rng.standard_normal((200, n))])
@pytest.mark.parametrize("has_base", [False, True])
@pytest.mark.parametrize("n", [40, ALIASING])
def test_gram_systems(make, has_base, n, rng):
    A, r, base = make(rng, n), rng.standard_normal(n), np.ones((n, n)) if has_base else None
    stored, gram = A.size, Gram(A, base)
    for weights in rng.lognormal(size=(2, 200)):
        x = gram.solver(weights, np.full(n, 0.1))(r)
        product = A.T @ (weights * (A @ x)) + 0.1 * x + (0 if base is None else base @ x)
        np.testing.assert_allclose(product, r, atol=1e-10)
    assert A.size == stored


def test_a_singular_gram_matrix_still_factors(rng):
    A = rng.standard_normal((5, 30))
    r = A.T @ rng.standard_normal(5)
    np.testing.assert_allclose(A.T @ A @ Gram(A).solver(np.ones(5), np.zeros(30))(r), r, atol=1e-8)


def test_the_size_of_a_factor_is_foreseen(rng):
    def entries(A):
        return factor_size(saddle_matrix(Sparse(A), None), np.inf, 1000)[0]

    band = sp.diags_array([1.0] * 20, offsets=range(20), shape=(1000, 1000), format="csr")
    assert entries(band[rng.permutation(1000)]) < 4 * band.nnz
    assert entries(sp.random_array((1000, 1000), density=0.02, rng=rng)) == 1000**2 / 2


def threads():
    return {pool["num_threads"] for pool in threadpool_info() if pool["user_api"] == "blas"}


def test_blas_threads_follow_the_youngest_block_and_come_back():
    with threadpool_limits(2):
        before = threads()
        with pytest.raises(ZeroDivisionError), blas_threads(False):
            assert threads() == {1}
            with blas_threads(True):
                assert threads() == before
            assert threads() == {1}
            raise ZeroDivisionError
        assert threads() == before
