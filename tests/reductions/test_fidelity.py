"""The model that is solved is the one that was written, and the answer speaks of that one."""

import pickle
import subprocess
import sys

import cvxpy as cp
import numpy as np
import pytest
import scipy.sparse as sp
from support import assert_agrees, report, solved


def in_another_process(code, folder):
    return subprocess.run([sys.executable, "-c", code], cwd=folder, check=True, capture_output=True).stdout


@pytest.mark.parametrize("limit", [cp.abs, cp.square, lambda e: cp.norm(cp.hstack([e]), "inf"), cp.pos])
@pytest.mark.parametrize("side", [1, -1])
@pytest.mark.parametrize("shift", [0, 0.4])
def test_a_folded_limit_on_a_sum_has_its_dual(limit, side, shift, solver):
    x = cp.Variable(3)
    rule = limit(2 * cp.sum(x) - shift) <= 1
    assert_agrees(cp.Problem(cp.Minimize(cp.sum_squares(x - side * np.arange(1, 4))), [rule]), solver)


@pytest.mark.parametrize("imported", ["before", "after"])
def test_a_pickle_from_another_process_keeps_its_variables_apart(imported, tmp_path):
    make = "import pickle, cvxpy as cp; x = cp.Variable(3)\n"
    make += "goal = cp.Minimize(cp.sum_squares(x - [1, 2, 3]) + cp.max(cp.square(x)))\n"
    in_another_process(make + "pickle.dump(cp.Problem(goal), open('p', 'wb'))", tmp_path)
    steps = ["import proxform", "import pickle; problem = pickle.load(open('p', 'rb'))"]
    code = "\n".join([*steps[:: 1 if imported == "before" else -1], "print(problem.solve(solver='PDHG'))"])
    assert float(in_another_process(code, tmp_path)) == pytest.approx(14 / 3, rel=1e-5)


def test_an_unpickled_id_is_not_given_out_again():
    x = cp.Variable(var_id=cp.Variable().id + 1000)
    assert pickle.loads(pickle.dumps(x)).id < cp.Variable().id


def test_two_variables_with_one_id_are_refused():
    a = cp.Variable(2, name="a")
    with pytest.raises(ValueError, match="a and b have the same id"):
        solved(cp.Minimize(cp.norm(a) + cp.norm(cp.Variable(3, name="b", var_id=a.id) - 1)))


def test_two_constraints_with_one_id_both_hold():
    x = cp.Variable(2)
    first, second = x[0] >= 1, x[1] >= 2
    second.id = first.id
    assert solved(cp.Minimize(cp.sum_squares(x)), first, second).value == pytest.approx(5)
    assert (first.dual_value, second.dual_value) == pytest.approx((2, 4))


def test_a_power_keeps_its_exponent(solver):
    x = cp.Variable()
    problem = solved(cp.Maximize(x), cp.power(x + 3, 1.7, max_denom=4) <= 5**1.7, solver=solver)
    assert problem.value == pytest.approx(2, rel=1e-4)


def test_an_exponent_that_cvxpy_has_rounded_is_mentioned():
    with pytest.warns(UserWarning, match="rounded the exponent") as caught:
        solved(cp.Minimize(cp.pnorm(cp.Variable(3) - 1, 1.7, max_denom=4)))
    assert caught[0].filename.endswith("support.py")


@pytest.mark.parametrize("size", [2, 600])
@pytest.mark.parametrize("place", ["objective", "constraint"])
def test_an_indefinite_form_is_refused(place, size):
    x, P = cp.Variable(size), sp.diags_array([0.8, 1, 0.8], offsets=[-1, 0, 1], shape=(size, size)).toarray()
    P[0, 1] = P[1, 0] = 2
    form = cp.quad_form(x, P, assume_PSD=True)
    with pytest.raises(cp.error.DCPError, match="indefinite"):
        solved(cp.Minimize(form)) if place == "objective" else solved(cp.Minimize(x[0]), form <= 1)


def test_a_small_eigenvalue_of_a_form_is_kept(solver):
    x = cp.Variable(2)
    problem = solved(cp.Maximize(x[1]), cp.quad_form(x, np.diag([1.0, 1e-12])) <= 1, solver=solver)
    assert problem.value == pytest.approx(1e6, rel=1e-5)


def test_infinity_minus_infinity_is_refused():
    x = cp.Variable(2)
    with pytest.raises(ValueError, match="Inf − Inf"):
        solved(cp.Minimize(cp.sum_squares(x)), x + np.inf <= np.array([np.inf, 1]))


def test_culprits_of_complex_and_geometric_models_are_the_users(solver):
    z, y = cp.Variable(2, complex=True), cp.Variable(pos=True)
    rules = [z[1] == 2j, (cp.abs(z[0]) <= 1).set_label("disc"), z[0] == 1 + 1j]
    problem = solved(cp.Minimize(cp.norm(z)), *rules, solver=solver)
    assert {name for name, _ in report(problem).culprits} == {"disc", "constraint 2"}
    problem = solved(
        cp.Minimize(y), y <= 9, y**2 >= 16, (y + y**3 <= 2).set_label("cap"), solver=solver, gp=True
    )
    assert {name for name, _ in report(problem).culprits} == {"constraint 1", "cap"}
