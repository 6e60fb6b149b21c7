"""The proximal distance algorithm: schedules, folding, and nonconvex sets."""

import itertools

import cvxpy as cp
import numpy as np
import pytest
from models import build
from scipy.sparse.linalg import aslinearoperator
from support import form_of, report, solved

import proxform as pf
from proxform.backends.pda import surrogates
from proxform.linalg import systems

pytestmark = pytest.mark.filterwarnings("ignore:Solution may be inaccurate", "ignore:.* stopped after")


def local(objective, *constraints, **options):
    return solved(objective, *constraints, solver="PDA", nonconvex=True, **options)


@pytest.mark.parametrize("variant", ["multipliers", "penalty"])
@pytest.mark.parametrize(
    ("name", "chosen"),
    [("lp_dense", [0]), ("lp_dense", [1]), ("lp_dense", []), ("kinship", [0]), ("kinship", [])],
)
def test_fold_chooses_what_holds_exactly(name, chosen, variant):
    problem = build(name, scale=0.05)
    best, fold = problem.solve(solver="CLARABEL"), [problem.constraints[k] for k in chosen]
    value = problem.solve(solver="PDA", variant=variant, fold=fold, warm_start=False, max_iters=4000)
    assert value == pytest.approx(best, rel=1e-4)
    assert all(np.max(constraint.violation()) < 1e-12 for constraint in fold)


def test_a_fold_that_is_impossible_is_refused():
    problem = build("kinship", scale=0.05)
    with pytest.raises(ValueError, match="cannot be folded"):
        problem.solve(solver="PDA", fold=problem.constraints)
    with pytest.raises(ValueError, match="not a constraint of this problem"):
        problem.solve(solver="PDA", fold=[cp.Variable() >= 0])


def test_a_schedule_that_freezes_is_not_optimal():
    problem = build("lp_dense", scale=0.1)
    best = problem.solve(solver="CLARABEL")
    value = problem.solve(
        solver="PDA", variant="penalty", rho_inc=100, rho_every=2, rho_max=1e14, warm_start=False
    )
    assert value > best + 0.01
    assert problem.status == "user_limit" and "frozen" in report(problem).reason


def test_each_way_of_minimising_the_surrogate(rng):
    A, D, x = rng.standard_normal((20, 6)), rng.standard_normal((3, 6)), cp.Variable(6)
    near, loss, free = (
        cp.sum_squares(x - 1),
        cp.sum_squares(A @ x - 1),
        pf.linear_map(aslinearoperator(D)) @ x,
    )
    ways = {
        "prox": (near, [x >= 0.1, cp.norm(x) <= 1], lambda s: type(s) is surrogates.ByProx),
        "spectrum": (loss, [x >= 0], lambda s: s.majoriser.spectrum is not None),
        "factor": (
            loss,
            [D @ x >= 1],
            lambda s: not isinstance(s.majoriser.system, systems.ConjugateGradients),
        ),
        "iterative": (
            loss,
            [free >= 1],
            lambda s: isinstance(s.majoriser.system, systems.ConjugateGradients),
        ),
        "curvature": (cp.sum(cp.logistic(A @ x)), [D @ x >= 1], lambda s: (s.majoriser.W == 0.25).all()),
        "halving": (cp.sum(cp.exp(A @ x)), [D @ x >= 1], lambda s: type(s) is surrogates.BySolve),
        "graph": (near + cp.norm1(x), [D @ x >= 1], lambda s: type(s) is surrogates.ByGraph),
    }
    for name, (objective, constraints, is_chosen) in ways.items():
        assert is_chosen(surrogates.surrogate_for(form_of(cp.Minimize(objective), *constraints), False)), name
        best = solved(cp.Minimize(objective), *constraints, solver="CLARABEL").value
        options = {"variant": "penalty", "warm_start": False, "max_iters": 2000}
        assert solved(cp.Minimize(objective), *constraints, solver="PDA", **options).value == pytest.approx(
            best, rel=1e-4
        )


def copositivity_index(M, **options):
    x = cp.Variable(len(M))
    problem = local(cp.Minimize(cp.quad_form(x, M)), pf.sphere(x), x >= 0, **options)
    assert problem.status == "optimal" and report(problem).local
    assert x.value.min() >= 0 and np.linalg.norm(x.value) == pytest.approx(1, abs=1e-14)
    return problem.value


@pytest.mark.parametrize("order", [5, 9, 17, 33, 65])
def test_copositivity(order, rng):
    neighbours = np.roll(np.eye(order), 1, axis=0)
    assert abs(copositivity_index(1 - 2 * (neighbours + neighbours.T))) < 1e-5
    M = rng.standard_normal((order, order))
    assert copositivity_index(M + M.T) < 0


@pytest.mark.parametrize("accelerate", [True, False])
def test_copositivity_by_the_published_schedule(accelerate):
    neighbours = np.roll(np.eye(5), 1, axis=0)
    index = copositivity_index(
        1 - 2 * (neighbours + neighbours.T), variant="penalty", accelerate=accelerate, restarts=3
    )
    assert abs(index) < 1e-5


@pytest.mark.parametrize("order", [4, 8, 16, 32, 64])
def test_linear_complementarity(order, rng):
    root, x, y = rng.standard_normal((order, order)), cp.Variable(order), cp.Variable(order)
    loss = cp.sum_squares(y - root @ root.T @ x - rng.standard_normal(order)) / 2
    problem = local(cp.Minimize(loss), pf.complementary(x, y))
    assert problem.status == "optimal" and problem.value < 1e-6
    assert not (x.value * y.value).any() and min(x.value.min(), y.value.min()) >= 0


def test_best_subset_matches_exhaustive_search():
    matches = 0
    for seed in range(20):
        random = np.random.default_rng(seed)
        X = random.multivariate_normal(
            np.zeros(15), 0.8 ** np.abs(np.subtract.outer(range(15), range(15))), 50
        )
        y = X[:, random.choice(15, 4, replace=False)] @ random.standard_normal(4) + random.standard_normal(50)
        best = min(np.linalg.lstsq(X[:, kept], y)[1][0] for kept in itertools.combinations(range(15), 4))
        beta = cp.Variable(15)
        problem = local(cp.Minimize(cp.sum_squares(X @ beta - y)), pf.sparse(beta, 4))
        assert problem.status == "optimal" and np.count_nonzero(beta.value) == 4
        matches += problem.value <= best * (1 + 1e-8)
    assert matches >= 18


def test_sparse_pca_explains_as_much_as_scikit_learn():
    from sklearn.datasets import load_digits
    from sklearn.decomposition import SparsePCA
    from sparse_pca import explained_variance, sparse_components

    X = load_digits().data - load_digits().data.mean(axis=0)
    theirs = SparsePCA(3, alpha=60, random_state=0, max_iter=50).fit(X).components_.T
    ours = sparse_components(X, 3, int(np.count_nonzero(theirs)))
    assert np.count_nonzero(ours) <= np.count_nonzero(theirs)
    np.testing.assert_allclose(ours.T @ ours, np.eye(3), atol=1e-6)
    assert explained_variance(X, ours) >= explained_variance(X, theirs)


def test_low_rank_and_orthonormal_match_the_svd(rng):
    M, X = rng.standard_normal((7, 4)), cp.Variable((7, 4))
    U, sigma, Vt = np.linalg.svd(M, full_matrices=False)
    local(cp.Minimize(cp.sum_squares(X - M)), pf.low_rank(X, 2))
    np.testing.assert_allclose(X.value, U[:, :2] * sigma[:2] @ Vt[:2], atol=1e-5)
    local(cp.Maximize(cp.trace(M.T @ X)), pf.orthonormal(X))
    np.testing.assert_allclose(X.value, U @ Vt, atol=1e-5)
    top = local(cp.Maximize(cp.sum_squares(M.T @ X)), pf.orthonormal(X)).value
    assert top == pytest.approx(np.sum(sigma**2), rel=1e-6)


def test_rank_constrained_completion(rng):
    M, X, seen = (
        rng.standard_normal((20, 2)) @ rng.standard_normal((2, 20)),
        cp.Variable((20, 20)),
        rng.random((20, 20)) < 0.6,
    )
    assert (
        local(cp.Minimize(cp.sum_squares(X[seen] - M[seen])), pf.low_rank(X, 2), restarts=2).status
        == "optimal"
    )
    np.testing.assert_allclose(X.value, M, atol=1e-3)
    assert np.linalg.matrix_rank(X.value) == 2


def test_sparse_with_other_constraints_axes_and_affine_arguments(rng):
    R, w = rng.standard_normal((40, 10)), cp.Variable(10)
    assert (
        local(cp.Minimize(cp.sum_squares(R @ w)), pf.sparse(w, 3), w >= 0, cp.sum(w) == 1).status == "optimal"
    )
    assert np.count_nonzero(w.value) == 3 and w.value.min() == 0 and w.value.sum() == pytest.approx(1)
    X = cp.Variable((4, 3))
    local(cp.Minimize(cp.sum_squares(X - R[:4, :3])), pf.sparse(X, 1, axis=0))
    np.testing.assert_array_equal(X.value != 0, np.abs(R[:4, :3]) == np.abs(R[:4, :3]).max(axis=0))
    local(cp.Minimize(cp.sum_squares(w - np.repeat([0, 5], 5) - R[0] / 10)), pf.sparse(cp.diff(w), 1))
    assert np.flatnonzero(np.abs(np.diff(w.value)) > 1e-7).tolist() == [4]


def test_integers_as_a_heuristic(rng):
    weights, values, pick = rng.integers(1, 10, 8), rng.integers(1, 10, 8), cp.Variable(8, boolean=True)
    problem = local(cp.Maximize(values @ pick), weights @ pick <= 15)
    best = max(values @ c for c in itertools.product([0, 1], repeat=8) if weights @ c <= 15)
    assert set(pick.value) == {0, 1} and weights @ pick.value <= 15 and problem.value >= 0.8 * best
    n = cp.Variable(3, integer=True)
    local(cp.Minimize(cp.sum_squares(n - np.array([0.4, 2.7, -5]))), n >= -2.5)
    np.testing.assert_array_equal(n.value, [0, 3, -2])


def test_indefinite_objectives():
    x = cp.Variable(2)
    assert local(cp.Minimize(x[0] * x[1]), x >= -1, x <= [2, 3]).value == pytest.approx(-3)
    assert local(cp.Maximize(cp.sum_squares(x)), x >= 0, x[0] + 2 * x[1] <= 2).value == pytest.approx(
        4, abs=1e-5
    )
    with pytest.raises(cp.error.DCPError, match="neither convex nor quadratic"):
        local(cp.Maximize(cp.norm1(x)), x <= 1)


def test_the_start_and_the_seed_decide():
    x = cp.Variable()
    for x.value in (-0.9, 0.9):
        side = np.sign(x.value)
        local(cp.Minimize(-cp.square(x)), cp.abs(x) <= 1, restarts=0)
        assert x.value == side
    w = cp.Variable(6)
    runs = [
        local(cp.Minimize(0), pf.sphere(w), cp.sum(w) == 0, seed=3, warm_start=False) and w.value
        for _ in range(2)
    ]
    np.testing.assert_array_equal(*runs)


def test_an_infeasible_end_claims_nothing():
    x = cp.Variable(3)
    for constraints in ([pf.sparse(x, 1), x >= 1], [pf.sphere(x), cp.sum(x) >= 5]):
        assert local(cp.Minimize(cp.sum_squares(x)), *constraints, restarts=1).status == "user_limit"


@pytest.mark.parametrize("solver", ["PDA", "PDHG", "SCS", None])
def test_a_nonconvex_set_needs_the_flag(solver):
    x = cp.Variable(3, name="x")
    with pytest.raises(
        cp.error.DCPError, match=r'sparse\(x, 1\) is not convex.*solver="PDA", nonconvex=True'
    ):
        solved(cp.Minimize(cp.sum_squares(x)), pf.sparse(x, 1), solver=solver)


@pytest.mark.parametrize(
    "make",
    [
        lambda x: pf.sparse(x, -1),
        lambda x: pf.sparse(x, 1.5),
        lambda x: pf.sparse(x, 1, axis=1),
        lambda x: pf.sparse(cp.abs(x), 1),
        lambda x: pf.low_rank(x, 1),
        lambda x: pf.sphere(x, 0),
        lambda x: pf.orthonormal(cp.vstack([x, x])),
        lambda x: pf.complementary(x, x[:2]),
    ],
)
def test_bad_arguments_of_sets(make):
    with pytest.raises(ValueError, match=r"pf\.|orthonormal"):
        make(cp.Variable(3))


def test_the_seed_chooses_the_random_starts(rng):
    def objectives(seed):
        problem = local(cp.Minimize(cp.sum_squares(A @ x - 1)), pf.sparse(x, 3), restarts=2, seed=seed)
        x.value = None
        return problem.solver_stats.extra_stats.history["objective"]

    A, x = rng.standard_normal((10, 20)), cp.Variable(20)
    assert objectives(1) == objectives(1) != objectives(2)
