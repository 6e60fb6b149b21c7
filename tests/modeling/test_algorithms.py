"""pf.algorithm, and the user's nonconvex penalties."""

import pickle

import cvxpy as cp
import numpy as np
import pytest
from support import assert_agrees, report, solved

import proxform as pf

pytestmark = pytest.mark.filterwarnings("ignore:Solution may be|.* stopped after|overflow|invalid value")


@pf.algorithm
def condat_vu(form, balance=1.0, stretch=1.0):
    x, y = np.zeros(form.K.shape[1]), np.zeros(form.K.shape[0])
    sigma = balance / (form.norm or 1)
    tau = stretch * 0.9 / (form.f.lipschitz + sigma * form.norm**2 or 1)
    while True:
        new = form.g.prox(x - tau * (form.f.gradient(x) + form.K.T @ y), tau)
        x, y = new, form.h.prox_conjugate(y + sigma * (form.K @ (2 * new - x)), sigma)
        yield x, y


def fit(rng, extra=lambda x: 0):
    x = cp.Variable(8)
    A, C = rng.standard_normal((12, 8)) / 3, rng.standard_normal((3, 8))
    objective = cp.sum_squares(A @ x - 1) + 0.2 * cp.norm1(x) + extra(x)
    return cp.Problem(cp.Minimize(objective), [C @ x <= -0.1])


@pytest.mark.parametrize(
    "extra", [lambda x: 0, lambda x: cp.sum(cp.exp(x[1:] - x[0])), cp.tv, lambda x: cp.norm(x) ** 3]
)
def test_a_right_method_gets_the_answer_and_the_duals(extra, rng):
    assert_agrees(problem := fit(rng, extra), condat_vu, balance=0.5)
    assert [phase.method for phase in report(problem).phases] == ["condat_vu"]
    assert problem.solver_stats.solver_name == "condat_vu" and report(problem).plot()


def test_it_keeps_the_limits_and_the_history(rng):
    (problem := fit(rng)).solve(solver=condat_vu, max_iters=7, history="iterates")
    assert problem.status == "user_limit" and len(report(problem).path(problem.variables()[0])) == 8
    copy = pickle.loads(pickle.dumps(problem))
    assert report(copy).steps == 7 and copy.solve(solver=condat_vu) == pytest.approx(
        problem.solve(solver="PDHG"), 1e-5
    )


def test_another_mechanism_runs_only_on_request(rng):
    (problem := fit(rng)).solve(solver=condat_vu, polish=True)
    assert problem.status == "optimal" and report(problem).newton_steps > 0


def test_an_idle_method_is_not_optimal_even_if_one_prox_would_be():
    idle = pf.algorithm(lambda form: (np.zeros(form.K.shape[1]) for _ in range(50)))
    problem = solved(cp.Maximize(cp.sum(cp.Variable(3, bounds=[0, 1]))), solver=idle)
    assert problem.status == "user_limit" and "generator has ended" in report(problem).reason


def test_divergence_is_named(rng):
    (problem := fit(rng)).solve(solver=condat_vu, stretch=30)
    assert problem.status == "user_limit" and "diverged" in report(problem).reason
    assert np.isfinite(problem.value)


def test_missing_multipliers_are_named(rng):
    primal_only = pf.algorithm(lambda form: (x for x, _ in condat_vu._generator(form)))
    (problem := fit(rng)).solve(solver=primal_only, max_iters=500)
    assert problem.status == "user_limit" and "yields (x, y)" in report(problem).reason


def test_an_infeasible_model(rng):
    x = cp.Variable(2)
    assert (
        solved(cp.Minimize(cp.sum_squares(x)), x[0] + 2 * x[1] >= 4, x <= 1, solver=condat_vu).status
        == "infeasible"
    )


@pytest.mark.parametrize(
    ("generator", "error", "words"),
    [
        (
            lambda form: iter([np.zeros(3)]),
            ValueError,
            r"x that .* shape \(8,\), but is float64 of shape \(3,\)",
        ),
        (lambda form: iter([(np.zeros(8), np.zeros((3, 1)))]), ValueError, r"y that .* shape \(3,\)"),
        (lambda form: iter([None]), ValueError, "NoneType"),
        (lambda form: np.zeros(8), TypeError, "must yield"),
        (lambda form: iter([form.K.T @ np.zeros(8)]), ValueError, "K.T multiplies"),
        (lambda form: iter([form.g.prox(np.zeros(8), -1)]), ValueError, "step of g.prox"),
    ],
)
def test_mistakes_are_named(generator, error, words, rng):
    with pytest.raises(error, match=words):
        fit(rng).solve(solver=pf.algorithm(generator))


def test_options(rng):
    with pytest.raises(TypeError, match="Did you mean 'balance'"):
        fit(rng).solve(solver=condat_vu, ballance=2)
    with pytest.raises(TypeError, match=r"eps of .* belongs to problem.solve"):
        pf.algorithm(lambda form, eps=1: iter(()))
    heard = []
    listener = pf.algorithm(lambda form, seed=0, **more: iter([heard.append((seed, more)) or np.zeros(8)]))
    fit(rng).solve(solver=listener, seed="a", rho=-1, eps=1e-3)
    assert heard == [("a", {"rho": -1})]


def test_a_race(rng):
    table = pf.compare(fit(rng), [condat_vu, (condat_vu, {"balance": 3}), "PDHG"], balance=0.2, eps=1e-7)
    assert [row["status"] for row in table] == ["optimal"] * 3 and table["condat_vu"]["method"] == "condat_vu"
    assert table["condat_vu"]["steps"] != table["condat_vu (balance=3)"]["steps"] and table.plot()


def mcp(v, weight=1.0, gamma=3.0):
    size = np.minimum(np.abs(v), gamma * weight)
    return weight * size - size**2 / (2 * gamma)


def mcp_prox(v, t):
    firm = np.sign(v) * np.clip((np.abs(v) - t) / (1 - t / 3), 0, 3) if t != 3 else 0 * v
    options = np.array([0 * v, firm, np.sign(v) * np.maximum(np.abs(v), 3)])
    return options[np.argmin(t * mcp(options) + (options - v) ** 2 / 2, axis=0), np.arange(v.size)]


def test_a_nonconvex_penalty_removes_the_lassos_bias(rng):
    A, x, truth = rng.standard_normal((60, 30)) / 60**0.5, cp.Variable(30), np.r_[6, -5, 7, np.zeros(27)]
    b, penalty = (
        A @ truth + 0.05 * rng.standard_normal(60),
        pf.function(x, lambda v: mcp(v).sum(), mcp_prox, convex=False),
    )
    problem = cp.Problem(cp.Minimize(cp.sum_squares(A @ x - b) / 2 + penalty))
    for solver in ("PDHG", "PDA", "CLARABEL"):
        with pytest.raises(cp.error.DCPError, match=r"not convex.*nonconvex=True"):
            problem.solve(solver=solver)
    problem.solve(solver="PDA", nonconvex=True)
    assert problem.status == "optimal" and report(problem).local
    np.testing.assert_allclose(x.value[:3], np.linalg.lstsq(A[:, :3], b)[0], atol=1e-4)
    assert not x.value[3:].any()
    with pytest.raises(cp.error.DCPError):
        solved(cp.Minimize(-penalty), solver="PDA", nonconvex=True)


def test_a_nonconvex_penalty_on_differences(rng):
    x, y = cp.Variable(40), np.repeat([0, 6.0], 20) + 0.1 * rng.standard_normal(40)
    penalty = pf.function(cp.diff(x), lambda v: mcp(v).sum(), mcp_prox, convex=False)
    problem = solved(cp.Minimize(cp.sum_squares(x - y) / 2 + penalty), solver="PDA", nonconvex=True)
    assert problem.status == "optimal" and np.flatnonzero(report(problem).exact(cp.diff(x))).tolist() == [19]
    np.testing.assert_allclose(x.value, y.reshape(2, 20).mean(axis=1).repeat(20), atol=1e-3)
