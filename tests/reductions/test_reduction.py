"""What a model becomes."""

import cvxpy as cp
import numpy as np
import pytest
import scipy.sparse as sp
from grammar import LOSSES
from support import assert_agrees, form_of, solved

from proxform.reductions.constants import nodes_of
from proxform.reductions.matching.functions import RULES
from proxform.reductions.nodes import UserFunction

x, X = cp.Variable(6), cp.Variable((3, 4))
A = np.random.default_rng(0).standard_normal((8, 6))
r = A @ x - 1
BOX = "equation or inequality"


def outline(form):
    return sorted(b.atom.name for b in form.g), sorted(t.atom.name for t in form.terms), form.size


@pytest.mark.parametrize(
    "spellings",
    [
        [cp.norm1(r), cp.sum(cp.abs(r)), sum(cp.abs(r[i]) for i in range(8)), cp.sum(cp.maximum(r, -r))],
        [
            cp.sum_squares(r),
            cp.sum(cp.square(r)),
            cp.norm(r) ** 2,
            cp.quad_over_lin(2 * r, 4),
            np.ones(8) @ r**2,
        ],
        [cp.sum(cp.pos(r)), cp.sum(cp.maximum(0, r)), -cp.sum(cp.minimum(-r, 0)), cp.sum(cp.neg(-r))],
        [cp.sum(cp.norm(X, axis=1)), cp.mixed_norm(X, 2, 1), sum(cp.norm(X[i, :]) for i in range(3))],
        [cp.tv(x), cp.norm1(cp.diff(x)), sum(cp.abs(x[i] - x[i + 1]) for i in range(5))],
        [cp.max(r), -cp.min(-r), cp.sum_largest(r, 1)],
    ],
)
def test_spellings_give_one_form(spellings, rng):
    forms = [form_of(cp.Minimize(spelling)) for spelling in spellings]
    point = rng.standard_normal(forms[0].size)
    values = [f.f.value(point) + f.g.value(point) + f.h.value(f.K.apply(point)) for f in forms]
    assert all(outline(form) == outline(forms[0]) and not form.f.c.any() for form in forms)
    np.testing.assert_allclose(values, values[0])


@pytest.mark.parametrize(
    ("constraints", "in_g", "in_h"),
    [
        ([x >= 0, x <= 1, x[2] == 0.5], [BOX], []),
        ([x >= 0, cp.sum(x) == 1], ["simplex or halfspace"], []),
        ([A[0] @ x <= 1], ["simplex or halfspace"], []),
        ([cp.norm(x) <= 1], ["2-norm ball"], []),
        ([cp.sum_squares(r) <= 1], [], ["2-norm ball"]),
        ([2 * cp.sum(cp.abs(x)) <= 1], ["1-norm ball"], []),
        ([cp.norm_inf(x) <= 1, cp.abs(r) <= 2], [BOX], [BOX]),
        ([cp.norm(r) <= x[0]], [], ["second-order cone"]),
        ([2 * cp.abs(r) <= x[0] + 1], [], [BOX]),
        ([cp.norm(x[i : i + 2] + x[0]) <= x[5] for i in range(1, 4)], [], ["second-order cone"]),
    ],
)
def test_sets_are_native(constraints, in_g, in_h):
    assert outline(form_of(cp.Minimize(cp.sum(x)), *constraints)) == (in_g, in_h, 6)


def test_both_sides_of_an_absolute_value_give_its_dual(solver):
    assert_agrees(cp.Problem(cp.Minimize(x[0] + cp.sum_squares(x)), [2 * cp.abs(r) <= x[0] + 1]), solver)


def test_only_the_unmatched_atom_falls_back():
    in_g, in_h, size = outline(form_of(cp.Minimize(cp.sum_squares(r) + cp.norm1(x) + cp.xexp(cp.abs(x[0])))))
    assert "two-piece linear" in in_g and "square" in in_h and "exponential cone" in in_h
    assert size < 12


def test_a_nested_atom_can_be_solved_twice():
    problem = cp.Problem(cp.Minimize(cp.sum_squares(x - 3)), [cp.sum_largest(r, 1.5) <= 1])
    assert problem.solve(solver="PDHG") == pytest.approx(problem.solve(solver="PDHG"), rel=1e-5)


def test_a_loop_becomes_its_vectorised_twin():
    looped = form_of(cp.Minimize(sum(cp.huber(r[i]) for i in range(8))), *(r[i] <= 1 for i in range(8)))
    assert outline(looped) == outline(form_of(cp.Minimize(cp.sum(cp.huber(r))), r <= 1))


def test_folded_atoms_hold_exactly(rng, solver):
    B, w = rng.standard_normal((40, 60)), cp.Variable(60)
    solved(
        cp.Minimize(cp.sum_squares(B @ w - B[:, :3].sum(axis=1)) + 8 * cp.norm1(w)), w <= 0.5, solver=solver
    )
    assert w.value.max() == 0.5 and 3 <= np.count_nonzero(w.value) < 30
    solved(cp.Minimize(cp.sum_squares(B @ w - 5)), w >= 0, cp.sum(w) == 1, solver=solver)
    assert w.value.min() == 0 and w.value.sum() == pytest.approx(1, abs=1e-13)


NATIVE = {
    "a power": lambda x: cp.sum(cp.power(x, 2.5)),
    "a power of abs": lambda x: cp.sum(cp.abs(x - 2) ** 1.5),
    "a power of pos": lambda x: cp.sum(cp.pos(x - 0.5) ** 3),
    "sqrt": lambda x: -cp.sum(cp.sqrt(x)),
    "inv_pos": lambda x: cp.sum(cp.inv_pos(x)),
    "pnorm": lambda x: cp.pnorm(x - 1, 3),
    "a concave pnorm": lambda x: -cp.pnorm(x, 0.5),
    "geo_mean": lambda x: -cp.geo_mean(x, [1, 2, 1]),
    "tr_inv": lambda x: cp.tr_inv(cp.diag(x) + 0.1),
    "dotsort": lambda x: cp.dotsort(x, np.array([3.0, 1.0])),
    "a maximum of three": lambda x: cp.sum(cp.maximum(x, 1 - x, 2 * x - 1)),
}


@pytest.mark.parametrize("name", NATIVE)
def test_an_atom_with_a_prox_does_not_fall_back(name):
    x, A = cp.Variable(3), np.array([[1.0, 0.2, 0], [0.1, 1, 0.3], [0, -0.2, 1]])
    objective = cp.Minimize(NATIVE[name](A @ x) + cp.sum_squares(x - np.array([1, -1, 2])))
    assert form_of(objective).size == 3
    assert_agrees(cp.Problem(objective), "PDHG", polish=False)


@pytest.mark.parametrize("stored", [np.asarray, sp.csr_array, sp.csc_array])
@pytest.mark.parametrize("left", [True, False])
def test_a_product_with_a_diagonal_costs_what_the_matrix_does(left, stored, rng):
    V, w, point = rng.standard_normal((12, 300)), cp.Variable(299), rng.standard_normal(299)
    corner = np.zeros((300, 299))
    corner[299, 5] = 2.0
    hollow = cp.diag(w, 1)[:, 1:] + corner
    product = stored(V) @ hollow if left else hollow.T @ stored(V.T)
    form, w.value = form_of(cp.Minimize(cp.sum(cp.logistic(product)))), point
    assert form.K.entries <= V.size
    value = form.g.value(point) + form.h.value(form.K.apply(point))
    assert value == pytest.approx(cp.sum(cp.logistic(product)).value)


X = cp.Variable((2, 2), symmetric=True)
EVERY_ATOM = [loss(x[:3]) for spellings in LOSSES for loss in spellings] + [
    make(x[:3]) for make in NATIVE.values()
]
EVERY_ATOM += [cp.quad_form(x, np.eye(6)), cp.lambda_sum_largest(X, 2), -cp.von_neumann_entr(X + np.eye(2))]
EVERY_ATOM += [
    -cp.minimum(x[0], 1),
    -cp.geo_mean(x, [1, 0, 2, 0, 0, 1]),
    cp.inv_prod(x),
    cp.power(x[0], 3, approx=False),
]


def test_every_rule_of_the_table_is_met():
    """CI also runs this on the oldest CVXPY, whose atoms lack some attributes."""
    met = {type(node) for cost in EVERY_ATOM for node in nodes_of(cost)}
    assert set(RULES) - met == {UserFunction}
    for cost in EVERY_ATOM:
        near = sum(cp.sum_squares(v - 1) for v in cost.variables())
        value = cp.Problem(cp.Minimize(cost + near)).solve(solver="PDHG", warm_start=False)
        for variable in cost.variables():
            variable.value = None
        assert value == pytest.approx(
            cp.Problem(cp.Minimize(cost + near)).solve(solver="SCS", eps=1e-7), 1e-4, 1e-4
        )
