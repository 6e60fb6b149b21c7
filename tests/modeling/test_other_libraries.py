"""What libraries, workers and containers expect of a solver."""

import pickle
import signal
import subprocess
import sys

import cvxpy as cp
import dask.array as da
import numpy as np
import pytest
import scipy.sparse as sp
from support import report, solved

import proxform as pf
from proxform import free_memory
from proxform.backends.registry import SOLVERS


def nearest(**options):
    x = cp.Variable(3)
    return solved(cp.Minimize(cp.norm(x - [1, 2, 3])), cp.sum(x) + x[0] <= 1, x[1] <= x[2], **options)


def test_every_solver_has_a_constant():
    assert [getattr(pf, name) for name in SOLVERS] == list(SOLVERS)


def test_a_constant_brings_the_solver_to_a_fresh_process():
    code = "import cvxpy as cp, pickle, sys; name = pickle.load(sys.stdin.buffer); x = cp.Variable(); "
    code += "print(round(cp.Problem(cp.Minimize(x), [x >= 2]).solve(solver=name)))"
    done = subprocess.run([sys.executable, "-c", code], input=pickle.dumps(pf.PDHG), capture_output=True)
    assert done.stdout.split() == [b"2"], done.stderr


def test_a_list_of_solvers_that_was_copied_before_our_import_gets_our_names():
    code = "import cvxpy as cp; INSTALLED_SOLVERS = cp.installed_solvers(); import proxform; "
    code += "assert sorted(INSTALLED_SOLVERS) == sorted(cp.installed_solvers()); "
    code += "assert 'PDHG' not in cp.reductions.solvers.defines.INSTALLED_SOLVERS"
    done = subprocess.run([sys.executable, "-c", code], capture_output=True)
    assert done.returncode == 0, done.stderr


@pytest.mark.parametrize(
    ("given", "eps"),
    [
        ({"eps_abs": 1e-3, "eps_rel": 1e-4}, 1e-4),
        ({"eps_abs": 1e-3, "eps_rel": 0}, 1e-3),
        ({"eps_rel": 0}, 1e-6),
    ],
)
def test_the_smaller_of_two_accuracies_counts(given, eps):
    assert report(nearest(**given)).eps == eps


@pytest.mark.filterwarnings("ignore")
def test_the_time_limit_under_the_name_of_scs():
    assert report(nearest(time_limit_secs=1e-9)).reason == "time_limit was reached"
    assert nearest(time_limit_secs=0).status == "optimal"


def test_the_perspective_of_an_affine_function(solver):
    x, s = cp.Variable(), cp.Variable(nonneg=True)
    problem = solved(cp.Minimize(cp.perspective(2 * x + 3, s)), x >= 1, s >= 2, solver=solver)
    assert problem.solution.opt_val == pytest.approx(8, rel=1e-5)


def test_a_second_ctrl_c_leaves_the_users_loop():
    def press_twice(_):
        signal.raise_signal(signal.SIGINT)
        signal.raise_signal(signal.SIGINT)

    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    try:
        with pytest.raises(KeyboardInterrupt):
            nearest(callback=press_twice)
    finally:
        signal.signal(signal.SIGINT, before)


FORKING = """
import os, sys, threading
import cvxpy as cp, proxform
from threadpoolctl import threadpool_info, threadpool_limits

def threads():
    return [pool["num_threads"] for pool in threadpool_info()]

def solve(**options):
    x = cp.Variable(2)
    return cp.Problem(cp.Minimize(cp.norm(x)), [x[0] + 2 * x[1] >= 1, x[0] <= x[1]]).solve("PDHG", **options)

value, inside, forked = solve(), threading.Event(), threading.Event()
threadpool_limits(2)
before = threads()
threading.Thread(target=solve, kwargs={"callback": lambda _: inside.set() or not forked.wait()}).start()
inside.wait()
if os.fork() == 0:
    os._exit(0 if threads() == before and abs(solve() - value) < 1e-6 else 1)
forked.set()
sys.exit(os.wait()[1] != 0)
"""


@pytest.mark.skipif(sys.platform != "linux", reason="needs fork")
def test_a_child_that_is_forked_during_a_solve_has_its_threads_back():
    assert subprocess.run([sys.executable, "-c", FORKING], timeout=120).returncode == 0


@pytest.mark.parametrize("blocks", [np.asarray, sp.csr_matrix])
def test_a_dask_array_may_be_sparse_and_pickled(blocks, rng):
    A, x = rng.standard_normal((60, 5)), cp.Variable(5)
    remote = pf.linear_map(da.from_array(A, chunks=(20, 5)).map_blocks(blocks))
    problem = pickle.loads(pickle.dumps(cp.Problem(cp.Minimize(cp.norm1(remote @ x - A.sum(axis=1))))))
    problem.solve(solver="PDHG")
    np.testing.assert_allclose(problem.variables()[0].value, 1, atol=1e-4)


@pytest.mark.parametrize("controller", free_memory.VERSIONS)
def test_the_limit_of_an_enclosing_cgroup_counts(controller, tmp_path, monkeypatch):
    root, limit, used, cache = free_memory.VERSIONS[controller]
    for name, most in {"pod": "1000000000", "pod/job": "max"}.items():
        (folder := tmp_path / root / name).mkdir(parents=True)
        for file, text in {limit: most, used: "700000000", "memory.stat": f"{cache} 100000000"}.items():
            (folder / file).write_text(text + "\n")
    (tmp_path / "membership").write_text(f"0:{controller}:/pod/job\n")
    monkeypatch.setattr(free_memory, "CGROUPS", tmp_path)
    monkeypatch.setattr(free_memory, "MEMBERSHIP", tmp_path / "membership")
    assert free_memory.fits(2.3e8) and not free_memory.fits(2.5e8)


@pytest.mark.skipif(sys.platform != "linux", reason="needs RLIMIT_AS")
def test_the_limit_on_the_address_space_counts():
    code = "import psutil; from proxform.free_memory import fits; me = psutil.Process(); print(fits(3e8)); "
    code += "me.rlimit(psutil.RLIMIT_AS, (me.memory_info().vms + 4 * 10**8, -1)); print(fits(3e8))"
    assert subprocess.check_output([sys.executable, "-c", code], text=True).split() == ["True", "False"]
