"""Kernels in a new process: from the cache, and where nothing can be cached."""

import gc
import os
import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

import proxform
from proxform.kernels import KNOWN_NUMBAS, kernel

SOLVE = """
import cvxpy as cp, numpy as np, proxform
x = cp.Variable(6)
cost = cp.tv(x) + cp.norm(x - 1) + cp.max(x) + cp.sum(cp.logistic(x) + cp.rel_entr(x, x[::-1]))
cost += cp.pnorm(x, 3, approx=False)
limits = [cp.exp(x[0]) + cp.exp(x[1]) <= 3, cp.norm(x[1:4]) <= x[4], np.arange(6) @ x >= 9]
value = cp.Problem(cp.Minimize(cost), limits).solve(solver="PDHG")
"""


def printed(code, **options):
    done = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, **options)
    assert done.returncode == 0 and not done.stderr, done.stderr
    return done.stdout.split()


def test_cached_kernels_run_without_the_compiler():
    import numba

    exec(SOLVE, here := {})
    value, compiler = printed(SOLVE + "import sys; print(value, 'numba.np.linalg' in sys.modules)")
    assert float(value) == pytest.approx(here["value"], rel=1e-6)
    assert compiler == str(numba.version_info.short not in KNOWN_NUMBAS)


def test_an_install_with_nowhere_to_cache(tmp_path):
    """Files stand where the folders would go, which stops an administrator too."""
    package = tmp_path / "proxform"
    shutil.copytree(Path(proxform.__file__).parent, package, ignore=shutil.ignore_patterns("__pycache__"))
    for module in package.rglob("__init__.py"):
        (module.parent / "__pycache__").touch()
    blocked = dict.fromkeys(("HOME", "XDG_CACHE_HOME", "NUMBA_CACHE_DIR"), str(package / "__pycache__"))
    code = "import cvxpy as cp, proxform; x = cp.Variable(); "
    code += "print(proxform.__file__, cp.Problem(cp.Minimize(x), [x >= 2]).solve('PDHG'))"
    path, value = printed(code, cwd=tmp_path, env=os.environ | blocked)
    assert Path(path).parent == package and float(value) == 2 and not list(tmp_path.rglob("*.nbi"))


def first(x):
    return x[0]


@pytest.mark.parametrize("collecting", [False, True])
def test_compiling_leaves_the_garbage_collector_as_it_was(collecting):
    (gc.enable if collecting else gc.disable)()
    try:
        assert kernel(first)(np.ones(1)) == 1 and gc.isenabled() == collecting
    finally:
        gc.enable()
