"""Options, errors, limits, warm starts, watching, and living beside other code."""

import copy
import importlib
import pickle
import signal
import subprocess
import sys
import time
from concurrent.futures import ThreadPoolExecutor

import cvxpy as cp
import joblib
import numpy as np
import pytest
import threadpoolctl
from models import build
from support import report, solved

import proxform as pf
from proxform.modeling.reports import watching

pytestmark = pytest.mark.filterwarnings("ignore:Solution may be inaccurate", "ignore:.* stopped after")
x = cp.Variable(2, name="x")


def lasso():
    return build("lasso", scale=0.1)


@pytest.mark.parametrize(
    ("objective", "options", "error", "words"),
    [
        (cp.norm1(x - np.array([0, np.nan])), {}, ValueError, "NaN"),
        (cp.norm1(np.array([[1, np.inf]]) @ x), {}, ValueError, "Inf"),
        (cp.norm1(x - np.inf), {}, ValueError, "Inf"),
        (cp.norm1(x - cp.Parameter(name="level")), {}, cp.error.ParameterError, "level"),
        (-cp.norm1(x), {}, cp.error.DCPError, "not DCP"),
        (cp.abs(cp.Variable(integer=True, name="count")), {}, cp.SolverError, "count is integer"),
        (cp.norm1(x), {"epss": 1e-3}, TypeError, "Did you mean 'eps'"),
        (cp.norm1(x), {"eps": -1}, ValueError, "eps must be"),
        (cp.norm1(x), {"max_iters": 2.5}, ValueError, "positive integer"),
        (cp.norm1(x), {"max_iters": 2, "max_iter": 3}, ValueError, "the same one"),
        (cp.norm1(x), {"time_limit": "soon"}, ValueError, "seconds"),
        (cp.norm1(x), {"variant": "halpen"}, ValueError, "Did you mean 'halpern'"),
        (cp.norm1(x), {"tau": 1.0}, TypeError, "needs variant='chambolle-pock'"),
    ],
)
def test_bad_input_is_named_and_changes_nothing(objective, options, error, words):
    x.value = np.array([3.0, 4.0])
    problem = cp.Problem(cp.Minimize(objective))
    with pytest.raises(error, match=words):
        problem.solve(solver="PDHG", **options)
    assert problem.status is None and x.value.tolist() == [3, 4]


def test_options_are_checked_on_every_solve():
    problem = solved(cp.Minimize(cp.sum_squares(x)), pf.sparse(x, 1), solver="PDA", nonconvex=True)
    with pytest.raises(TypeError, match="no option"):
        problem.solve(solver="PDA", nonconvex=True, tolerance=1)
    with pytest.raises(cp.error.DCPError, match="not convex"):
        problem.solve(solver="PDA")


def test_log_and_stats(capsys):
    problem = lasso()
    problem.solve(solver="pdhg", verbose=True)
    log, stats = capsys.readouterr().out, problem.solver_stats
    assert "objective" in log and "optimal after" in log and len(log.splitlines()) < 45
    assert stats.solver_name == "PDHG" and stats.num_iters == stats.extra_stats.steps and stats.solve_time > 0
    assert isinstance(stats.extra_stats, pf.Report) and stats.extra_stats.objective == pytest.approx(
        problem.value
    )


@pytest.mark.parametrize(
    ("options", "reason"),
    [
        ({"max_iter": 15}, "max_iters"),
        ({"time_limit": 1e-9}, "time_limit"),
        ({"callback": lambda r: r.steps == 15}, "callback"),
    ],
)
def test_a_limit_returns_an_iterate_from_which_the_next_solve_resumes(options, reason, solver):
    problem, cold = lasso(), lasso()
    cold.solve(solver=solver)
    problem.solve(solver=solver, **options)
    assert problem.status == "user_limit" and reason in report(problem).reason and np.isfinite(problem.value)
    stopped = report(problem)
    problem.solve(solver=solver)
    assert problem.value == pytest.approx(cold.value, rel=1e-5)
    first = report(problem).history["objective"][0]
    assert stopped.steps == 1 or first < 1.05 * stopped.objective < report(cold).history["objective"][0]


SOLVING = """
import cvxpy as cp, numpy as np, proxform
A = np.random.default_rng(0).standard_normal((60, 30))
x = cp.Variable(30)
problem = cp.Problem(cp.Minimize(cp.norm1(A @ x - 1)))
announce = lambda report: print("solving", flush=True) if report.steps == 500 else None
problem.solve(solver="{}", eps=1e-30, max_iters=10**9, callback=announce)
print(problem.status, np.abs(A @ x.value - 1).sum(), problem.solve(solver="CLARABEL"))
"""


@pytest.mark.skipif(sys.platform == "win32", reason="SIGINT cannot be sent to one process")
def test_ctrl_c_keeps_the_iterate(solver):
    def restore_default():  # a shell starts background jobs with SIGINT ignored
        signal.signal(signal.SIGINT, signal.SIG_DFL)

    command = [sys.executable, "-W", "ignore", "-c", SOLVING.format(solver)]
    with subprocess.Popen(command, stdout=subprocess.PIPE, text=True, preexec_fn=restore_default) as process:
        assert process.stdout.readline() == "solving\n"
        time.sleep(0.1)
        process.send_signal(signal.SIGINT)
        status, value, best = process.communicate(timeout=60)[0].split()
    assert status == "user_limit" and float(value) == pytest.approx(float(best), rel=1e-4)


def test_a_callback_sees_the_variables_and_may_raise(solver):
    problem, seen = lasso(), []
    (w,), handler = problem.variables(), signal.getsignal(signal.SIGINT)

    def watch(state):
        seen.append(problem.objective.value)
        if state.steps == 5:
            raise ZeroDivisionError

    with pytest.raises(ZeroDivisionError):
        problem.solve(solver=solver, callback=watch)
    assert len(set(seen)) > 2 and w.value is None and signal.getsignal(signal.SIGINT) is handler
    problem.solve(solver=solver)
    assert problem.status == "optimal"


def test_watching_does_not_change_the_run(solver):
    plain, watched = lasso(), lasso()
    plain.solve(solver=solver, history=False)
    watched.solve(solver=solver, history="iterates")
    found = report(watched)
    assert plain.value == watched.value and not report(plain).history
    assert found.history["step"] == list(range(1, found.steps + 1))
    np.testing.assert_array_equal(found.path(watched.variables()[0])[-1], watched.variables()[0].value)
    assert [axes.get_xlabel() for axes in found.plot().axes] == ["step"] * 3


def test_iterates_are_in_the_users_variables():
    z = cp.Variable(pos=True)
    problem = solved(cp.Minimize(z + 4 / z), gp=True, history="iterates")
    assert report(problem).path(z)[[0, -1]] == pytest.approx([1, 2], abs=1e-4)


@pytest.mark.parametrize(
    ("progress", "terminal", "quiet", "shown"),
    [
        (None, True, 0, True),
        (None, False, 0, False),
        (None, True, 1e9, False),
        (True, False, 1e9, True),
        (False, True, 0, False),
    ],
)
def test_progress_bar(progress, terminal, quiet, shown, capsys, monkeypatch):
    monkeypatch.setattr(watching, "QUIET_SECONDS", quiet)
    monkeypatch.setattr(sys.stderr, "isatty", lambda: terminal)
    lasso().solve(solver="PDHG", progress=progress)
    assert ("PDHG" in capsys.readouterr().err) == shown


def test_warm_starts(solver, rng):
    A, weight, w = rng.standard_normal((100, 300)), cp.Parameter(nonneg=True), cp.Variable(300)
    problem = cp.Problem(cp.Minimize(cp.sum_squares(A @ w - A[:, :5].sum(axis=1)) + weight * cp.norm1(w)))
    weight.value = 10.0
    problem.solve(solver=solver)
    cold = report(problem).steps
    problem.solve(solver=solver)
    assert report(problem).steps < cold / 5
    start = w.value
    problem = solved(problem.objective, solver=solver, history="iterates")
    np.testing.assert_array_equal(report(problem).path(w)[0], start)
    problem.solve(solver=solver, warm_start=False)
    assert report(problem).steps == cold


def test_importing_changes_nothing_for_other_solvers():
    importlib.reload(pf)
    assert {"PDHG", "PDA"} <= set(cp.installed_solvers())
    assert solved(cp.Minimize(cp.norm(x - 1)), solver=None).solver_stats.solver_name == "CLARABEL"
    assert solved(cp.Minimize(cp.norm(x - 1))).value == pytest.approx(0, abs=1e-6)


def value_of(name, solver):
    return build(name, scale=0.1).solve(solver=solver)


def test_solves_are_repeatable_also_in_threads_and_processes(solver):
    names = ["lasso", "lp_sparse", "completion", "svm"] * 2
    state, pools = np.random.get_state()[1].copy(), threadpoolctl.threadpool_info()
    alone = [value_of(name, solver) for name in names]
    assert alone[:4] == alone[4:]
    assert (np.random.get_state()[1] == state).all() and threadpoolctl.threadpool_info() == pools
    problems = [build(name, scale=0.1) for name in names]
    with ThreadPoolExecutor(4) as pool:
        assert list(pool.map(lambda problem: problem.solve(solver=solver), problems)) == pytest.approx(alone)
    assert joblib.Parallel(2)(joblib.delayed(value_of)(name, solver) for name in names) == pytest.approx(
        alone
    )


@pytest.mark.parametrize("name", ["lp_sparse", "lasso", "kinship"])
@pytest.mark.parametrize("duplicate", [copy.deepcopy, lambda problem: pickle.loads(pickle.dumps(problem))])
def test_a_solved_problem_can_be_copied(duplicate, name, solver):
    problem = build(name, scale=0.1)
    value = problem.solve(solver=solver)
    twin = duplicate(problem)
    assert twin.value == value and report(twin).steps == report(problem).steps
    assert twin.solve(solver=solver) == pytest.approx(value, rel=1e-5)


def test_a_small_solve_holds_blas_at_one_thread():
    def threads(report=None):
        seen.append(
            {pool["num_threads"] for pool in threadpoolctl.threadpool_info() if pool["user_api"] == "blas"}
        )

    seen = []
    with threadpoolctl.threadpool_limits(2, "blas"):
        lasso().solve(solver="PDHG", max_iters=1, callback=threads)
        threads()
    assert 1 in seen[0] and 2 not in seen[0] and 2 in seen[-1]
