"""Properties of random models. `grammar.py` runs the same checks at length."""

from collections import Counter
from functools import cache

import cvxpy as cp
import numpy as np
import pytest
from grammar import DISGUISES, optimality_error, random_model, reference, verdict, verdict_in_disguise
from hypothesis import assume, given, settings
from hypothesis import strategies as st

pytestmark = pytest.mark.filterwarnings("ignore")
seeds, solvers = st.integers(0, 10**6), st.sampled_from(["PDHG", "PDA"])


@cache
def expected(seed):
    return reference(random_model(seed))


def assert_right(trial, *strategies):
    """No answer is wrong, and nearly all are given."""
    answers = Counter()

    @settings(max_examples=40, derandomize=True, deadline=None, database=None)
    @given(seeds, solvers, st.tuples(*strategies))
    def one(seed, solver, choices):
        assume(expected(seed) is not None)
        found = trial(seed, solver, *choices)
        assert found in ("right", "unfinished")
        answers[found] += 1

    one()
    assert answers["right"] >= 0.85 * answers.total()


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
    known = [seed for seed in range(100, 130) if expected(seed) and expected(seed)[0] == "optimal"]
    answers = Counter(verdict_in_disguise(seed, kind, expected(seed), solver) for seed in known)
    assert set(answers) <= {"right", "unfinished", "no reference"} and answers["unfinished"] <= len(known) / 5


@pytest.mark.parametrize(
    ("seed", "unit"), [(40197, 1e-8), (44413, 1e-8), (41343, 1e7), (44680, 1e8), (45046, 1e6)]
)
def test_a_variable_in_a_far_unit(seed, unit, solver):
    assert verdict(random_model(seed, units=[1, 1, unit]), expected(seed), solver) == "right"


@pytest.mark.parametrize(
    ("seed", "kind"), [(32258, "entries"), (32625, "offset"), (40340, "entries"), (44059, "units")]
)
def test_a_disguise_on_folded_atoms(seed, kind, solver):
    assert verdict_in_disguise(seed, kind, expected(seed), solver) == "right"


def test_nearly_all_models_are_finished(solver):
    assert [verdict(random_model(seed), expected(seed), solver) for seed in range(40)].count("right") >= 35


@pytest.mark.parametrize("fault", [2.0, np.nan])
def test_the_judge_notices_a_wrong_dual_of_a_nonlinear_constraint(fault):
    x = cp.Variable(2)
    problem = cp.Problem(cp.Minimize(cp.sum(x)), [cp.sum(cp.exp(-x)) <= 1])
    problem.solve(solver="CLARABEL")
    assert optimality_error(problem) < 1e-6
    problem.solve(solver="CLARABEL")
    problem.constraints[0].save_dual_value(fault * problem.constraints[0].dual_value)
    assert not optimality_error(problem) < 1e-4
