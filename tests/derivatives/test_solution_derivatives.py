"""`backward` and `derivative` against central differences of tight solves."""

import pickle
import tracemalloc
import warnings

import cvxpy as cp
import numpy as np
import pytest
import scipy.sparse as sp
from scipy.sparse.linalg import aslinearoperator
from support import report

import proxform as pf
from proxform.arrays import dense

RANDOM = np.random.default_rng(0)


def data(*shape):
    return RANDOM.standard_normal(shape)


def given(value, **attributes):
    return cp.Parameter(np.shape(value), value=value, **attributes)


def positive(*shape):
    return given(RANDOM.uniform(0.5, 1.5, shape), pos=True)


def near(x, extra=0, *rules):
    """The squared distance makes the solution unique."""
    return cp.Problem(cp.Minimize(cp.sum_squares(x - given(data(*x.shape))) + extra), list(rules))


def soft(v, t):
    return v - np.clip(v, -t, t)


def symmetric(order):
    return given((M := data(order, order)) @ M.T / order + np.eye(order), symmetric=True)


x, t, X, S = cp.Variable(5), cp.Variable(), cp.Variable((3, 4)), cp.Variable((3, 3), symmetric=True)
z = cp.Variable(3, complex=True)
TERMS = {
    "norm1": lambda: cp.norm1(given(data(3, 5)) @ x - given(data(3))),
    "norm2": lambda: cp.norm2(x),
    "norm_inf": lambda: cp.norm_inf(x),
    "pnorm": lambda: cp.pnorm(x, 3),
    "tv": lambda: cp.tv(x),
    "hinge": lambda: cp.sum(cp.pos(1 - x)),
    "huber": lambda: cp.sum(cp.huber(x, positive() / 3)),
    "huber of a product": lambda: cp.sum(cp.huber(given(data(6, 5)) @ x - 1, positive() / 3)),
    "dotsort of a product": lambda: cp.dotsort(given(data(4, 5)) @ x, given(np.array([0.2, 0.5]))),
    "a weight inside an atom": lambda: cp.square(positive() * cp.norm(given(data(3, 5)) @ x - 1)) / 5,
    "a constant in a group": lambda: cp.log_sum_exp(cp.hstack([x, 0])) + cp.norm(cp.hstack([x, 1])),
    "exp": lambda: cp.sum(cp.exp(cp.multiply(positive(5), x))),
    "logistic": lambda: cp.sum(cp.logistic(given(data(4, 5)) @ x)),
    "log": lambda: -positive(5) @ cp.log(x + positive(5)),
    "entropy": lambda: -cp.sum(cp.entr(x)),
    "relative entropy": lambda: cp.sum(cp.kl_div(x + 2, positive(5))) + cp.rel_entr(x[0] + 2, x[1] + 2),
    "log_sum_exp": lambda: cp.log_sum_exp(x),
    "sum_largest": lambda: cp.sum_largest(x, 2),
    "dotsort": lambda: cp.dotsort(x, given(np.array([0.2, 0.5]))),
    "geo_mean": lambda: -cp.geo_mean(x + 2),
    "inv_pos": lambda: cp.sum(cp.inv_pos(x + 1)),
    "quad_form": lambda: cp.quad_form(x, cp.psd_wrap(symmetric(5))),
    "quad_over_lin": lambda: cp.quad_over_lin(x[1:], x[0] + 2) + cp.quad_over_lin(x, positive()),
    "nested atoms": lambda: cp.square(cp.norm1(x)) / 5 + cp.exp(cp.norm(x - given(data(5))) / 3),
    "matrix_frac": lambda: cp.matrix_frac(x[:3], cp.diag(x[2:] + 3)),
    "not DPP": lambda: cp.norm1(
        cp.exp(positive()) * (given(data(2, 5)) @ given(data(5, 5)) @ x) / positive()
    ),
    "convolution": lambda: cp.sum_squares(cp.convolve(given(data(3)), x)),
    "an operator": lambda: cp.sum_squares(pf.linear_map(aslinearoperator(data(4, 5))) @ x - given(data(4))),
    "a prox": lambda: pf.function(x, lambda v: np.abs(v).sum(), soft),
    "a prox with its Jacobian": lambda: pf.function(
        x, lambda v: np.abs(v).sum(), soft, jacobian=lambda v, t: 1.0 * (np.abs(v) > t)
    ),
    "a gradient": lambda: pf.function(x, lambda v: np.cosh(v).sum(), gradient=np.sinh),
}
MODELS = {name: lambda term=term: near(x, positive() * term()) for name, term in TERMS.items()} | {
    "simplex": lambda: near(x, 0, x >= 0, cp.sum(x) == positive()),
    "bounds": lambda: near(cp.Variable(5, bounds=[-positive(5) / 3, positive(5) / 3])),
    "rows": lambda: near(
        x, 0, given(data(2, 5)) @ x == given(data(2)), given(data(4, 5)) @ x <= positive(4) / 5
    ),
    "dependent rows": lambda: near(
        x, 0, *[k * cp.sum(x) == k * level for level in [positive()] for k in (1, 2, 3)]
    ),
    "monotone": lambda: near(u := cp.Variable(12), 0, cp.diff(u) >= 0),
    "balls": lambda: near(x, 0, cp.norm1(x) <= positive(), cp.norm(x[:3]) <= positive() / 3),
    "second-order cone": lambda: near(x, 0, cp.norm(given(data(3, 5)) @ x) <= x[0] + positive() / 5),
    "exponential cone": lambda: near(x, 0, cp.ExpCone(x[0] + 1, x[1] + positive(), x[2])),
    "power cone": lambda: near(x, 0, cp.PowCone3D(x[0], x[1], x[2] + 3 * positive(), 0.3)),
    "semidefinite cone": lambda: near(S, 0, S >> symmetric(3) / 4),
    "log_det": lambda: cp.Problem(
        cp.Minimize(cp.trace(symmetric(3) @ S) - cp.log_det(S) + positive() / 9 * cp.norm1(S))
    ),
    "lambda_max": lambda: near(S, positive() * cp.lambda_max(S)),
    "nuclear norm": lambda: near(X, 2 * positive() * cp.normNuc(X)),
    "two-sided product": lambda: near(X, cp.sum_squares(given(data(2, 3)) @ X @ given(data(4, 2)))),
    "a linear program": lambda: cp.Problem(
        cp.Maximize(positive(5) @ x), [positive(8, 5) @ x <= positive(8), x >= 0]
    ),
    "a tall matrix": lambda: near(u := cp.Variable(30), cp.norm(data(4000, 30) @ u - given(data(4000)))),
    "complex": lambda: cp.Problem(
        cp.Minimize(cp.sum_squares(z - (1 + 2j) * given(data(3))) + positive() * cp.norm1(z))
    ),
}


def flat(arrays):
    joined = np.concatenate([np.ravel(dense(a)) for a in arrays])
    return np.concatenate((joined.real, joined.imag))


def assert_right(problem, rng, solver="PDHG", gp=False, **options):
    parameters, variables = problem.parameters(), problem.variables()
    point, moves = [p.value for p in parameters], [rng.standard_normal(p.shape) for p in parameters]
    moves = [(d + d.T) / 2 if p.attributes["symmetric"] else d for p, d in zip(parameters, moves)]

    def solution(step, **more):
        for parameter, value, move in zip(parameters, point, moves):
            parameter.value, parameter.delta = value + step * move, move
        problem.solve(solver=solver, gp=gp, **more)
        assert problem.status == "optimal", report(problem)
        return flat(v.value for v in variables)

    expected = (solution(1e-4, eps=1e-11) - solution(-1e-4, eps=1e-11)) / 2e-4
    solution(0, requires_grad=True, warm_start=False, **options)
    for variable in variables:
        variable.gradient = rng.standard_normal(variable.shape)
    with warnings.catch_warnings(action="error"):
        problem.derivative()
        problem.backward()
    found, weights = flat(v.delta for v in variables), flat(v.gradient for v in variables)
    assert np.abs(expected).max() > 1e-3
    np.testing.assert_allclose(found, expected, atol=2e-3 * np.abs(expected).max())
    assert flat(p.gradient for p in parameters) @ flat(moves) == pytest.approx(weights @ found, rel=1e-6)


def model(name):
    global RANDOM
    RANDOM = np.random.default_rng(0)
    return MODELS[name]()


@pytest.mark.parametrize("name", MODELS)
def test_against_differences(name, rng):
    assert_right(model(name), rng)


@pytest.mark.parametrize("name", ["norm1", "rows", "semidefinite cone", "nested atoms"])
@pytest.mark.parametrize(
    "options",
    [
        {"solver": "PDA"},
        {"polish": True},
        {"factor": False, "polish": False},
        {"working_sets": True, "rescale": True},
    ],
    ids=str,
)
def test_whichever_methods_ran(name, options, rng):
    assert_right(model(name), rng, **options)


def test_a_geometric_program(solver, rng):
    p = cp.Variable(3, pos=True)
    assert_right(
        cp.Problem(cp.Minimize(cp.sum((p[::-1] + positive(3)) / p)), [cp.sum(p) <= positive()]),
        rng,
        solver,
        gp=True,
    )


def shifted():
    u, a = cp.Variable(2), given(np.array([1.0, 2.0]))
    problem = cp.Problem(cp.Minimize(cp.sum_squares(u - 3 * a)))
    problem.solve(solver="PDHG", requires_grad=True)
    return problem, u, a


def test_a_missing_gradient_is_ones_and_a_missing_delta_zero():
    problem, u, a = shifted()
    problem.backward()
    problem.derivative()
    np.testing.assert_allclose(a.gradient, [3, 3])
    assert not u.delta.any()


def test_the_derivative_is_that_of_the_latest_solve(rng):
    u, w = cp.Variable(), positive()
    problem = cp.Problem(cp.Minimize(w * cp.square(u) - 2 * u))
    for w.value in (1.0, 2.0):
        problem.solve(solver="PDHG", requires_grad=True)
    w.value = 100.0
    problem.backward()
    assert w.gradient == pytest.approx(-1 / 4, rel=1e-5) and w.value == 100
    problem.solve(solver="PDHG")
    with pytest.raises(ValueError, match="requires_grad"):
        problem.backward()


def test_a_pickle_has_the_solution_but_no_derivative():
    problem = pickle.loads(pickle.dumps(shifted()[0]))
    np.testing.assert_allclose(problem.variables()[0].value, [3, 6])
    with pytest.raises(ValueError, match="requires_grad"):
        problem.backward()


def test_other_solvers_are_refused_as_before():
    with pytest.raises(ValueError, match="only supported solver"):
        shifted()[0].solve(solver="CLARABEL", requires_grad=True)


@pytest.mark.parametrize("bad", [np.ones(3), np.array([1, np.nan])])
def test_a_bad_gradient_is_named(bad):
    problem, u, _ = shifted()
    u.gradient = bad
    with pytest.raises(ValueError, match=f"gradient of {u.name()}"):
        problem.backward()


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize(
    ("rules", "options", "cause"),
    [
        ([x >= 1, x <= 0], {}, "infeasible"),
        ([data(3, 5) @ x >= 9], {"max_iters": 1}, "user_limit"),
        ([pf.sparse(x, 2)], {"nonconvex": True}, "not convex"),
    ],
)
def test_no_derivative_without_an_optimum(rules, options, cause):
    problem = near(x, 0, *rules)
    problem.solve(solver="PDA", requires_grad=True, warm_start=False, **options)
    for method in (problem.backward, problem.derivative):
        with pytest.raises(cp.SolverError, match=cause):
            method()


@pytest.mark.parametrize(
    ("problem", "cause"),
    [
        (cp.Problem(cp.Minimize(cp.square(cp.sum(x) - given(1.0)))), "not unique"),
        (cp.Problem(cp.Minimize(cp.square(t - given(0.0))), [t >= 0]), "kink"),
        (cp.Problem(cp.Minimize(cp.square(t - given(0.5)) + cp.abs(t))), "kink"),
    ],
)
def test_a_warning_where_there_is_no_derivative(problem, cause):
    problem.solve(solver="PDHG", requires_grad=True, warm_start=False)
    with pytest.warns(UserWarning, match=cause):
        problem.backward()
    assert np.isfinite(problem.parameters()[0].gradient)


def test_a_parameter_inside_a_perspective_is_refused():
    scale = cp.Variable(nonneg=True)
    problem = cp.Problem(cp.Minimize(cp.perspective(cp.square(t - given(2.0)), scale)), [scale >= 1])
    with pytest.raises(cp.SolverError, match="no derivative for the Parameter"):
        problem.solve(solver="PDHG", requires_grad=True)


@pytest.mark.filterwarnings("ignore:Reading from a sparse")
def test_a_sparse_parameter_has_a_sparse_gradient(rng):
    entries, b, found = sp.random_array((6, 5), density=0.5, rng=rng), data(6), []
    (A := cp.Parameter((6, 5), sparsity=entries.coords)).value_sparse = entries
    for M in (A, given(entries.toarray())):
        x.gradient, problem = None, cp.Problem(cp.Minimize(cp.sum_squares(M @ x - b) + cp.sum_squares(x)))
        problem.solve(solver="PDHG", requires_grad=True)
        problem.backward()
        found.append(M.gradient)
    assert sp.issparse(found[0])
    np.testing.assert_allclose(found[0].toarray(), found[1] * (entries.toarray() != 0), atol=1e-5)


def test_a_matrix_gradient_takes_memory_of_the_matrix(rng):
    A, w = given(rng.standard_normal((300, 900))), cp.Variable(900)
    problem = cp.Problem(cp.Minimize(cp.sum_squares(A @ w - A.value[:, :5].sum(axis=1)) + 60 * cp.norm1(w)))
    problem.solve(solver="PDHG", requires_grad=True)
    tracemalloc.start()
    problem.backward()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert A.gradient.any() and peak < 8 * A.value.nbytes
