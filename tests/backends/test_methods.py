"""The published methods: where they apply, their first iterates, and their rates."""

import cvxpy as cp
import numpy as np
import pytest
import scipy.sparse as sp
from models import build
from scipy.sparse.linalg import aslinearoperator
from support import assert_agrees, report, solved

import proxform as pf
from proxform.backends.registry import SOLVERS

pytestmark = pytest.mark.filterwarnings("ignore:Solution may be inaccurate", "ignore:.* stopped after")

RANDOM = np.random.default_rng(2)
A, b, a = RANDOM.standard_normal((12, 6)), RANDOM.standard_normal(12), RANDOM.standard_normal(6)
D = RANDOM.standard_normal((4, 6))


def models():
    x, X = cp.Variable(6), cp.Variable((4, 4))
    loss, near, M = cp.sum_squares(A @ x - b) / 2, cp.sum_squares(x - a) / 2, np.outer(a[:4], a[2:])
    return {
        "lasso": (loss + cp.norm1(x), []),
        "simplex": (loss, [x >= 0, cp.sum(x) == 1]),
        "logistic": (cp.sum(cp.logistic(A @ x)) + near, [x >= -0.1]),
        "poisson": (cp.sum(cp.exp(A @ x / 3)) - b**2 @ (A @ x / 3), []),
        "analysis": (loss + cp.norm1(D @ x), []),
        "quad_form": (cp.quad_form(x, A.T @ A) + a @ x, [D @ x <= -0.1]),
        "lp": (np.abs(a) @ x, [D @ x == D @ b[:6] ** 2, x >= 0]),
        "projection": (near, [D @ x <= -0.5, cp.norm(x) <= 2, cp.sum(x) == 0.3]),
        "completion": (cp.normNuc(X) + cp.sum_squares(X) / 2, [X[:2] == M[:2], X[:, 0] == M[:, 0]]),
    }


ALL = set(models())
FIXED_STEPS = ALL - {"poisson"}
SMOOTH = {"lasso", "simplex", "logistic", "poisson"}
ACCEPTS = {
    "chambolle-pock": ALL - {"quad_form"},
    **dict.fromkeys(["unified", "loris-verhoeven", "condat-vu", "condat-vu-dual"], FIXED_STEPS),
    **dict.fromkeys(["fista", "ista"], SMOOTH),
    **dict.fromkeys(["at", "llm"], ALL - {"quad_form"}),
    "subgradient": SMOOTH | {"analysis", "completion"},
    "uzawa": {"logistic", "projection", "completion"},
    "dykstra": {"projection"},
}


@pytest.mark.parametrize("model", sorted(ALL))
@pytest.mark.parametrize(("solver", "variant"), [(s, v) for s in SOLVERS for v in SOLVERS[s]])
def test_grid(solver, variant, model):
    objective, constraints = models()[model]
    problem = cp.Problem(cp.Minimize(objective), constraints)
    if model not in ACCEPTS.get(variant, ALL):
        with pytest.raises(cp.SolverError, match=r"does not fit this model: the .* These do: PDHG"):
            problem.solve(solver=solver, variant=variant)
    elif variant in ("subgradient", "penalty"):  # they approach the optimum, but rarely to eps
        best = problem.solve(solver="CLARABEL")
        value = problem.solve(solver=solver, variant=variant, warm_start=False, max_iters=3000)
        assert value == pytest.approx(best, rel=1e-3 if variant == "penalty" else 2e-2)
    else:
        assert_agrees(problem, solver, variant=variant, unique_duals=model != "completion")


def iterates(objective, constraints, x, steps=6, **options):
    problem = solved(
        cp.Minimize(objective), *constraints, history="iterates", max_iters=steps, warm_start=False, **options
    )
    np.testing.assert_array_equal(x.value, report(problem).path(x)[-1])
    return report(problem).path(x)[1:]


def soft(v, t):
    return np.sign(v) * np.maximum(np.abs(v) - t, 0)


def gradient(x):
    return A.T @ (A @ x - b)


def assert_follows(path, step, *state):
    for ours in path:
        state = step(*state)
        np.testing.assert_allclose(ours, state[0], atol=1e-7)


TAU, SIGMA, RHO = 0.02, 0.3, 0.8
X0, Y0 = np.zeros(6), np.zeros(4)


def analysis(with_g=False, **options):
    x = cp.Variable(6)
    objective = cp.sum_squares(A @ x - b) / 2 + 0.1 * cp.norm1(D @ x)
    return iterates(objective, [x >= 0] if with_g else [], x, tau=TAU, sigma=SIGMA, relaxation=RHO, **options)


def clip(y):
    return np.clip(y, -0.1, 0.1)


def relax(old, new):
    return [(1 - RHO) * u + RHO * v for u, v in zip(old, new)]


@pytest.mark.filterwarnings("ignore:Outside the region")
@pytest.mark.parametrize("theta", [0.0, 1.0])
def test_chambolle_pock_iterates(theta):
    def step(x, y, x_bar):
        y = clip(y + SIGMA * D @ x_bar)
        new = np.maximum((x - 0.2 * D.T @ y + 0.2 * a) / 1.2, 0)
        return new, y, new + theta * (new - x)

    x = cp.Variable(6)
    objective = cp.sum_squares(x - a) / 2 + 0.1 * cp.norm1(D @ x)
    path = iterates(objective, [x >= 0], x, variant="chambolle-pock", tau=0.2, sigma=SIGMA, theta=theta)
    assert_follows(path, step, X0, Y0, X0)


def test_unified_iterates():
    C = 0.4 * D

    def step(x, y):
        new_y = clip(
            SIGMA * D @ x
            + TAU * SIGMA * (C - D) @ gradient(x)
            + (TAU * SIGMA * D @ (C - D).T + np.eye(4)) @ y
        )
        return relax((x, y), (x - TAU * (gradient(x) - C.T @ y + (C + D).T @ new_y), new_y))

    assert_follows(analysis(variant="unified", kappa=0.4), step, X0, Y0)


def test_loris_verhoeven_iterates():
    def step(x, y):
        guess = x - TAU * (gradient(x) + D.T @ y)
        new_y = clip(y + SIGMA * D @ guess)
        return relax((x, y), (guess - TAU * D.T @ (new_y - y), new_y))

    assert_follows(analysis(variant="loris-verhoeven"), step, X0, Y0)


def test_condat_vu_iterates():
    def primal_first(x, y):
        new = np.maximum(x - TAU * (gradient(x) + D.T @ y), 0)
        return relax((x, y), (new, clip(y + SIGMA * D @ (2 * new - x))))

    def dual_first(x, y):
        new = clip(y + SIGMA * D @ x)
        return relax((x, y), (np.maximum(x - TAU * (gradient(x) + D.T @ (2 * new - y)), 0), new))

    assert_follows(analysis(True, variant="condat-vu"), primal_first, X0, Y0)
    assert_follows(analysis(True, variant="condat-vu-dual"), dual_first, X0, Y0)


def test_special_cases_of_the_unified_method():
    np.testing.assert_allclose(
        analysis(variant="unified", kappa=0), analysis(variant="loris-verhoeven"), atol=1e-14
    )
    np.testing.assert_allclose(
        analysis(variant="unified", kappa=-1), analysis(variant="condat-vu"), atol=1e-14
    )


def test_steps_outside_the_region_warn():
    x = cp.Variable(6)
    with pytest.warns(UserWarning, match="Outside the region"):
        problem = solved(
            cp.Minimize(cp.sum_squares(A @ x - b) + cp.norm1(D @ x)), variant="condat-vu", tau=1, sigma=1
        )
    assert problem.status == "user_limit" and "diverged" in report(problem).reason


def lasso(**options):
    x = cp.Variable(6)
    problem = solved(
        cp.Minimize(cp.sum_squares(A @ x - b) / 2 + cp.norm1(x)), history="iterates", max_iters=6, **options
    )
    return report(problem).path(x)[1:], report(problem).history


@pytest.mark.parametrize("variant", ["ista", "fista"])
def test_proximal_gradient_iterates(variant):
    plain = {"restart": False} if variant == "fista" else {}
    path, history = lasso(solver="FISTA", variant=variant, backtracking=False, continuation=False, **plain)
    L = history["L"][0]
    assert 1 <= L / np.linalg.norm(A, 2) ** 2 < 1.04

    def step(x, v, k):
        theta = 2 / (k + 1) if variant == "fista" else 1
        y = (1 - theta) * x + theta * v
        new = soft(y - gradient(y) / L, 1 / L)
        return new, x + (new - x) / theta, k + 1

    assert_follows(path, step, X0, X0, 1)


@pytest.mark.parametrize("variant", ["at", "llm"])
def test_tfocs_iterates(variant):
    path, history = lasso(solver="TFOCS", variant=variant, restart=False)
    Ls = history["L"]

    def step(z, z_bar, theta, k):
        L = Ls[k]
        theta = 2 / (1 + np.sqrt(1 + 4 * L / (theta**2 * Ls[k - 1]))) if k else 1
        y = (1 - theta) * z + theta * z_bar
        z_bar = soft(z_bar - gradient(y) / (theta * L), 1 / (theta * L))
        z = (1 - theta) * z + theta * z_bar if variant == "at" else soft(y - gradient(y) / L, 1 / L)
        assert np.sum((A @ (z - y)) ** 2) <= L * np.sum((z - y) ** 2) * (1 + 1e-9)
        return z, z_bar, theta, k + 1

    assert_follows(path, step, X0, X0, 1, 0)


def test_subgradient_iterates():
    def step(x, k):
        return x - 0.02 / np.sqrt(k) * (gradient(x) + np.sign(x)), k + 1

    assert_follows(lasso(solver="SUBGRADIENT", step=0.02)[0], step, X0, 1)


def test_admm_iterates():
    def step(x, z, u):
        x = np.linalg.solve(A.T @ A + 3 * np.eye(6), A.T @ b + 3 * (z - u))
        z = soft(x + u, 1 / 3)
        return x, z, u + x - z

    assert_follows(lasso(solver="ADMM", rho=3)[0], step, X0, X0, X0)


def test_dual_ascent_is_singular_value_thresholding():
    M, seen, X = A[:5, :5], A[5:10, :5] > -0.5, cp.Variable((5, 5))

    def step(_, Y):
        U, sigma, Vt = np.linalg.svd(Y)
        Z = U * soft(sigma, 2) @ Vt
        return Z, Y + 1.2 * seen * (M - Z)

    path = iterates(
        2 * cp.normNuc(X) + cp.sum_squares(X) / 2, [X[seen] == M[seen]], X, solver="DUAL_ASCENT", step=1.2
    )
    assert_follows(path, step, None, 0 * M)


def test_dykstra_iterates():
    def step(x, p, q):
        y = (x + p) / max(1, np.linalg.norm(x + p))
        new = np.clip(y + q, 0.3, None)
        return new, x + p - y, y + q - new

    x = cp.Variable(6)
    assert_follows(
        iterates(cp.sum_squares(x - a), [x >= 0.3, cp.norm(x) <= 1], x, solver="DYKSTRA"), step, a, 0, 0
    )


def test_penalty_iterates():
    def step(x, previous, k):
        rho, z = 2 * 3 ** ((k - 1) // 2), x + (k - 1) / (k + 2) * (x - previous)
        return np.linalg.solve(A.T @ A + rho * np.eye(6), A.T @ b + rho * np.maximum(z, 0)), x, k + 1

    x, schedule = cp.Variable(6), {"rho_init": 2, "rho_inc": 3, "rho_every": 2}
    path = iterates(cp.sum_squares(A @ x - b) / 2, [x >= 0], x, solver="PDA", variant="penalty", **schedule)
    assert_follows(path, step, X0, X0, 1)


def steps(problem, **options):
    problem.solve(solver="FISTA", warm_start=False, **options)
    assert problem.status == "optimal"
    return report(problem).steps


def test_fista_needs_a_fraction_of_the_steps_of_ista(rng):
    B, x = rng.standard_normal((60, 30)) * np.logspace(0, -2, 30), cp.Variable(30)
    problem = cp.Problem(cp.Minimize(cp.sum_squares(B @ x - B.sum(axis=1)) + 1e-3 * cp.norm1(x)))
    assert steps(problem, continuation=False) < steps(problem, variant="ista", continuation=False) / 10


def test_continuation_cuts_the_steps_on_the_group_lasso():
    problem = build("group_lasso")
    assert steps(problem, continuation=False) > 3 * steps(problem)
    rows = np.linalg.norm(problem.variables()[0].value, axis=1)
    assert (rows > 1e-4).mean() == pytest.approx(0.1, abs=0.002) and (rows == 0).mean() > 0.85


def test_smoothing_says_that_it_is_biased():
    objective, _ = models()["analysis"]
    best, problem = solved(cp.Minimize(objective)).value, cp.Problem(cp.Minimize(objective))
    assert problem.solve(solver="FISTA", smoothing=1e-2, warm_start=False) == pytest.approx(best, abs=2e-2)
    assert problem.status == "user_limit" and "smoothing" in report(problem).reason


@pytest.mark.parametrize("wrap", [np.asarray, sp.csr_array, aslinearoperator])
def test_direct_tfocs(wrap):
    x, found = pf.tfocs(lambda u: ((u - b) @ (u - b) / 2, u - b), wrap(A), soft, X0)
    w = cp.Variable(6)
    solved(cp.Minimize(cp.sum_squares(A @ w - b) / 2 + cp.norm1(w)), solver="CLARABEL")
    assert found.status == "optimal" and not X0.any()
    np.testing.assert_allclose(x, w.value, atol=1e-5)


def test_direct_tfocs_with_an_offset_and_a_value():
    def shrink(v, t):
        return np.abs(soft(v, t)).sum(), soft(v, t)

    x, found = pf.tfocs(lambda u: (u @ u / 2, u), (A, -b), shrink, X0, variant="llm")
    assert found.objective == pytest.approx(np.sum((A @ x - b) ** 2) / 2 + np.abs(x).sum())
    with pytest.raises(ValueError, match=r"must return \(value, gradient\)"):
        pf.tfocs(lambda u: u @ u, A, None, X0)
