"""Each family of models against Clarabel, duals included."""

import cvxpy as cp
import numpy as np
import pytest
from cvxpy.tests import solver_test_helpers as standard
from models import MODELS, build
from support import assert_agrees, report, solved

DEGENERATE = {"completion", "robust_pca", "basis_pursuit", "kinship"}  # their duals are not unique


@pytest.mark.filterwarnings("ignore:Solution may be inaccurate")
@pytest.mark.parametrize("name", MODELS)
def test_benchmark_family(name, solver):
    problem = build(name, scale=0.1, seed=1)
    assert_agrees(problem, solver, unique_duals=name not in DEGENERATE)
    assert report(problem).steps <= 4000


def features():
    random = np.random.default_rng(3)
    a, C = random.standard_normal(4), random.standard_normal((3, 3))
    Z, P = C + 1j * C.T, C @ C.T
    x, X, z = cp.Variable(4), cp.Variable((3, 3)), cp.Variable(3, complex=True)
    S, H = cp.Variable((3, 3), symmetric=True), cp.Variable((3, 3), hermitian=True)
    N, T = cp.Variable((3, 3), NSD=True), cp.Variable((2, 2, 3), bounds=[-0.5, 0.5])
    G, U = cp.Variable((3, 3), diag=True), cp.Variable((3, 3), sparsity=([0, 2, 1], [1, 0, 1]))
    near, empty = cp.sum_squares(x - a), cp.Variable(0)
    return {
        "complex": (cp.norm1(z - Z[0]) + cp.sum_squares(z), [cp.sum(z) == 1j]),
        "hermitian": (cp.sum_squares(H - Z), [H >> 0]),
        "symmetric": (cp.sum_squares(S - C) + cp.lambda_max(S), [cp.trace(S) == 1]),
        "unsymmetric cone": (cp.sum_squares(X - C), [X >> 0]),
        "NSD": (cp.sum_squares(N - C), []),
        "diagonal": (cp.sum_squares(G - C), [cp.sum(G) <= -1]),
        "sparse": (cp.sum_squares(U - C), [cp.sum(U) == 1]),
        "N-dimensional": (cp.sum_squares(T - random.standard_normal(T.shape)), [cp.sum(T, axis=2) == 0.2]),
        "empty": (near + cp.sum(empty), [x >= 0]),
        "quad_form": (cp.quad_form(x[:3] - 1, P) + near, [cp.quad_form(x[1:], P) <= 0.1]),
        "balls": (near, [cp.norm1(x) <= 1, cp.norm(x[:2] - 0.1) <= 0.2]),
        "matrix balls": (cp.sum_squares(X - C), [cp.normNuc(X) <= 2, cp.sigma_max(X) <= 1.2]),
        "nested": (
            near + cp.exp(cp.norm(x)) + cp.square(cp.max(cp.abs(x))),
            [cp.log_sum_exp(cp.square(x)) <= 1.4],
        ),
        "fallback": (near + cp.pnorm(x, 3) - cp.geo_mean(x), [cp.sum(cp.inv_pos(x)) <= 6]),
        "divergences": (
            near + cp.sum(cp.kl_div(x[:2], x[2:])) + cp.rel_entr(x[0], 2) + cp.rel_entr(2, x[1]),
            [],
        ),
        "entropy with bounds": (-cp.sum(cp.entr(x)) + a @ x, [x <= 0.4, x >= 0.2]),
        "fused with bounds": (near + 0.1 * cp.tv(x), [x >= 0]),
        "fixed under a function": (cp.sum(cp.exp(x[:2])) + cp.norm1(x[2:]), [x == a]),
        "cumsum": (near, [cp.cumsum(x) >= 0.5]),
        "cones": (near, [cp.ExpCone(x[0], x[1], x[2]), cp.PowCone3D(x[1], x[2], x[3] + 1, 0.3)]),
    }


@pytest.mark.filterwarnings("ignore:Solution may be inaccurate", "ignore:Reading from a sparse")
@pytest.mark.parametrize("name", features())
def test_feature(name, solver):
    objective, constraints = features()[name]
    assert_agrees(cp.Problem(cp.Minimize(objective), constraints), solver)


def test_geometric_program_with_a_parameter(solver):
    x, wall = cp.Variable(3, pos=True), cp.Parameter(pos=True)
    problem = cp.Problem(cp.Maximize(cp.prod(x)), [2 * x[0] * (x[1] + x[2]) <= wall, x[1] * x[2] <= 10])
    for wall.value in (100.0, 7.0):
        assert_agrees(problem, solver, gp=True)


@pytest.mark.filterwarnings("ignore")
def test_quasiconvex_program(solver):
    x, y = cp.Variable(), cp.Variable(pos=True)
    problem = solved(cp.Minimize((x + 2) / y), y <= 1 + 2 * x, x >= 0, x <= 3, solver=solver, qcp=True)
    assert problem.status == "optimal" and problem.value == pytest.approx(5 / 7, abs=1e-4)


SUITES = "LPs", "QPs", "SOCPs", "SDPs", "ECPs", "PCPs", "MixedCPs", "InfeasibleProblems"
CASES = [
    (suite, name)
    for suite in SUITES
    for name in vars(getattr(standard, f"StandardTest{suite}"))
    if name.startswith("test_") and not name.startswith("test_mi_") and name != "test_lp_7"
]


def test_cvxpy_ill_posed_lp(solver):
    """CVXPY's own test_lp_7 imports the SDPA package before it solves this."""
    case = standard.lp_7()
    case.solve(solver)
    case.verify_objective(places=4)


@pytest.mark.parametrize(("suite", "name"), CASES)
def test_cvxpy_standard_case(suite, name, solver):
    getattr(getattr(standard, f"StandardTest{suite}"), name)(solver=solver)
