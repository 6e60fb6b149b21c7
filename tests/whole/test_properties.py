"""Properties of random models. `grammar.py` runs the same checks at length."""

from functools import cache

import cvxpy as cp
import numpy as np
import pytest
from grammar import DISGUISES, optimality_error, random_model, reference, verdict, verdict_in_disguise
from hypothesis import Phase, assume, given, settings
from hypothesis import strategies as st

pytestmark = pytest.mark.filterwarnings("ignore")
seeds, solvers = st.integers(0, 10**6), st.sampled_from(["PDHG", "PDA"])


@cache
def expected(seed):
    return reference(random_model(seed))


def assert_right(trial, *strategies):
    """Every model that has a reference is finished, and right."""

    @settings(max_examples=40, derandomize=True, deadline=None, database=None, phases=[Phase.generate])
    @given(seeds, solvers, st.tuples(*strategies))
    def one(seed, solver, choices):
        assume(expected(seed) is not None)
        assert trial(seed, solver, *choices) == "right"

    one()


def test_answers_agree_with_clarabel_and_meet_the_optimality_conditions():
    def trial(seed, solver):
        problem = random_model(seed)
        found = verdict(problem, expected(seed), solver)
        assert problem.status != "optimal" or optimality_error(problem) < 1e-4
        return found

    assert_right(trial)


def test_units_change_nothing():
    def trial(seed, solver, which, power):
        units = np.where(np.arange(3) == which, 10.0**power, 1.0)
        return verdict(random_model(seed, units=units), expected(seed), solver, units[0])

    assert_right(trial, st.integers(0, 2), st.integers(-8, 8))


def test_order_and_spelling_change_nothing():
    def trial(seed, solver, respell, reorder):
        return verdict(random_model(seed, respell, reorder), expected(seed), solver)

    assert_right(trial, st.booleans(), st.booleans())


@pytest.mark.parametrize("kind", DISGUISES)
def test_a_disguise_changes_nothing(kind, solver):
    """Only noise may leave a run unfinished, at the right value: a slope of 1e-22 is beyond float64."""
    for seed in (seed for seed in range(100, 130) if expected(seed) and expected(seed)[0] == "optimal"):
        found = verdict_in_disguise(seed, kind, expected(seed), solver)
        if (kind, found) == ("noise", "unfinished"):
            value = random_model(seed, disguise=kind).solve(solver=solver, max_iters=1000)
            assert value == pytest.approx(expected(seed)[1], rel=1e-4), seed
        else:
            assert found == "right" or (kind, found) == ("noise", "no reference"), seed


def test_the_first_models_are_all_finished(solver):
    assert {verdict(random_model(s), expected(s), solver) for s in range(40)} == {"right", "no reference"}


def entropies_of_a_variable_in_a_tiny_unit(unit):
    x, X = cp.Variable(3, nonneg=True) * unit, cp.vec(cp.Variable((2, 2), PSD=True), order="F")
    e = cp.multiply([0.86, -0.44, 0.79], x[::-1])
    cost = cp.sum(cp.exp(cp.multiply([-0.16, 0.55, -0.94, -0.59], X))) + cp.sum(
        cp.kl_div(e[1:] + 2, e[:2] + 3)
    )
    return (cost + cp.sum(cp.logistic(x + 1)) + x[0] - x[1],)


def bounds_in_a_tiny_unit_beside_an_unrelated_cone(unit):
    x, X = cp.Variable(3, bounds=[-1 / unit, 2 / unit]) * unit, cp.Variable((2, 2), symmetric=True)
    return -cp.sum(cp.entr(np.array([[1.8, -0.9, 1.6], [0, 2, 0]]) @ x + [3.5, 1.1])), X + 1.3 >> 0


def a_ray_of_a_sign_constrained_variable_in_a_huge_unit(unit):
    x, y = cp.Variable(2, nonpos=True) / unit, cp.Variable(2, nonneg=True)
    return cp.sum(cp.pos(2 * x)) + cp.sum(x) + cp.sum(y), 0.9 * y[0] - 1.3 * y[1] <= -0.5


def a_ray_in_a_huge_unit_beside_a_cone(unit):
    x, y = cp.Variable(3) / unit, cp.Variable(2, nonneg=True)
    return cp.square(cp.norm1(y)) + cp.sum(x) + cp.sum(y), cp.bmat([[x[0] + 2, x[1]], [x[1], 2]]) >> 0


def a_ray_in_a_huge_unit_beside_a_spectral_norm(unit):
    x, y = cp.Variable(3) / unit, cp.Variable(3, nonneg=True)
    return (
        cp.sigma_max(cp.vstack([y, 1 - y[::-1]])) + cp.sum(cp.pos(cp.multiply([-1, 1, -3], x))) + cp.sum(x),
    )


def a_ray_under_a_mean_of_entries_in_uneven_units(unit):
    x = cp.multiply([unit, 1, 1 / unit], cp.Variable(3))
    return -cp.geo_mean(x + 3), cp.SOC(x[1] + 2 * x[2], x[:2] - 1)


def a_folded_sum_far_from_the_origin(unit):
    x = cp.Variable(5) - unit**0.6 * np.sin(np.arange(5))
    return cp.sum(x), x <= 0, -0.46 * cp.sum(x) == 0.11


def a_shifted_logarithm_of_entries_in_uneven_units(unit):
    x = cp.multiply([unit, 1, 1 / unit], cp.Variable(3, nonpos=True))
    return (np.array([-1.2, 0.8, -1.5]) @ x - cp.sum(cp.log(x + np.array([2.9, 3.4, 4.6]))),)


def maxima_and_a_domain_in_a_tiny_unit(unit):
    x = cp.Variable(2, nonpos=True) * unit
    return (
        cp.max(cp.multiply([-1.7, 1.6], x)) + cp.max(cp.convolve([1.1, 0.9], x)) + cp.sum(cp.inv_pos(x + 3)),
    )


@pytest.mark.parametrize(
    "model",
    [
        entropies_of_a_variable_in_a_tiny_unit,
        bounds_in_a_tiny_unit_beside_an_unrelated_cone,
        a_ray_of_a_sign_constrained_variable_in_a_huge_unit,
        a_ray_in_a_huge_unit_beside_a_cone,
        a_ray_in_a_huge_unit_beside_a_spectral_norm,
        a_ray_under_a_mean_of_entries_in_uneven_units,
        a_folded_sum_far_from_the_origin,
        a_shifted_logarithm_of_entries_in_uneven_units,
        maxima_and_a_domain_in_a_tiny_unit,
    ],
)
def test_a_far_unit_changes_nothing(model, solver):
    plain, far = (cp.Problem(cp.Minimize(cost), rules) for cost, *rules in map(model, (1.0, 1e7)))
    assert verdict(far, reference(plain), solver) == "right"


@pytest.mark.parametrize("fault", [2.0, np.nan])
def test_the_judge_notices_a_wrong_dual_of_a_nonlinear_constraint(fault):
    x = cp.Variable(2)
    problem = cp.Problem(cp.Minimize(cp.sum(x)), [cp.sum(cp.exp(-x)) <= 1])
    problem.solve(solver="CLARABEL")
    assert optimality_error(problem) < 1e-6
    problem.solve(solver="CLARABEL")
    problem.constraints[0].save_dual_value(fault * problem.constraints[0].dual_value)
    assert not optimality_error(problem) < 1e-4
