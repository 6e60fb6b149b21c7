"""Squares of tall data are replaced by those of its triangular factor."""

import cvxpy as cp
import dask.array as da
import numpy as np
import pytest
import scipy.sparse as sp
from support import form_of, solved

import proxform as pf
from proxform.operators.distributed import RowBlocks

SPELLINGS = {
    "squares": lambda r, w: cp.sum(cp.multiply(w**2, cp.square(r))),
    "scaled rows": lambda r, w: cp.sum_squares(cp.multiply(w, r)),
    "norm": lambda r, w: cp.norm(cp.multiply(w, r)),
}


@pytest.mark.parametrize("spelling", SPELLINGS)
@pytest.mark.parametrize("kind", [np.asarray, np.asfortranarray, sp.csr_array])
def test_a_weighted_fit_with_an_intercept(spelling, kind, solver, rng):
    A, b, w = rng.standard_normal((20_000, 12)), rng.standard_normal(20_000) + 3, rng.lognormal(size=20_000)
    x, c = cp.Variable(12), cp.Variable()
    goal = cp.Minimize(SPELLINGS[spelling](kind(A) @ x + c - b, w))
    assert form_of(goal).K.shape[0] <= 14
    solved(goal, solver=solver, eps=1e-8)
    expected = np.linalg.lstsq(np.column_stack([A, np.ones(b.size)]) * w[:, None], w * b)[0]
    np.testing.assert_allclose(np.append(x.value, c.value), expected, atol=1e-5)


def test_a_bound_on_the_residual_keeps_its_dual(rng):
    A, b, x = rng.standard_normal((20_000, 8)), rng.standard_normal(20_000), cp.Variable(8)
    rule = cp.sum_squares(A @ x - b) <= 1.1 * b @ b
    assert form_of(cp.Minimize(cp.sum(x)), rule).K.shape == (9, 8)
    solved(cp.Minimize(cp.sum(x)), rule)
    np.testing.assert_allclose(2 * rule.dual_value * (A @ x.value - b) @ A, -1, rtol=1e-4)


@pytest.mark.parametrize("condition", [1e4, 1e7, 1e9])
def test_collinear_columns_keep_their_digits(condition, rng):
    U, V = np.linalg.qr(rng.standard_normal((20_000, 10)))[0], np.linalg.qr(rng.standard_normal((10, 10)))[0]
    A, x = U * np.geomspace(1, 1 / condition, 10) @ V, cp.Variable(10)
    b = U.sum(axis=1) + 0.01 * rng.standard_normal(20_000)
    problem = solved(cp.Minimize(cp.sum_squares(A @ x - b)))
    assert problem.status == "optimal"
    assert problem.value == pytest.approx(np.sum((b - U @ (b @ U)) ** 2), rel=1e-5)


def test_the_steps_on_a_dask_array_do_not_reach_its_blocks(rng, monkeypatch):
    A, b, x, passes = rng.standard_normal((5000, 20)), rng.standard_normal(5000), cp.Variable(20), []
    remote = pf.linear_map(da.from_array(A, chunks=(1000, 20)))
    each = RowBlocks._each
    monkeypatch.setattr(RowBlocks, "_each", lambda self, *rest: passes.append(1) or each(self, *rest))
    ours = solved(cp.Minimize(cp.sum_squares(remote @ x - b) + 100 * cp.norm1(x)))
    assert len(passes) == 2  # the factor, and CVXPY's own value of the objective
    local = solved(cp.Minimize(cp.sum_squares(A @ x - b) + 100 * cp.norm1(x)), solver="CLARABEL")
    assert ours.value == pytest.approx(local.value, rel=1e-6)
