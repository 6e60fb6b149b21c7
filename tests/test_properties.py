"""Properties of random models. `grammar.py` runs the same checks at length."""

import numpy as np
import pytest
from grammar import optimality_error, random_model, reference, verdict
from hypothesis import assume, given, settings
from hypothesis import strategies as st

pytestmark = pytest.mark.filterwarnings("ignore")
quick = settings(max_examples=40, derandomize=True, deadline=None, database=None)
seeds, solvers = st.integers(0, 10**6), st.sampled_from(["PDHG", "PDA"])
HONEST = ("right", "unfinished", "outside a domain")


def known(seed):
    expected = reference(random_model(seed))
    assume(expected is not None)
    return expected


@quick
@given(seeds, solvers)
def test_answers_agree_with_clarabel_and_meet_the_optimality_conditions(seed, solver):
    problem = random_model(seed)
    found = verdict(problem, known(seed), solver)
    assert found in HONEST
    if found == "right" and problem.status == "optimal":
        assert optimality_error(problem) < 1e-4


@quick
@given(seeds, solvers, st.integers(0, 2), st.integers(-8, 8))
def test_units_change_nothing(seed, solver, which, power):
    units = np.where(np.arange(3) == which, 10.0**power, 1.0)
    assert verdict(random_model(seed, units=units), known(seed), solver, units[0]) in HONEST


@quick
@given(seeds, solvers, st.booleans(), st.booleans())
def test_order_and_spelling_change_nothing(seed, solver, respell, reorder):
    assert verdict(random_model(seed, respell, reorder), known(seed), solver) in HONEST


def test_nearly_all_models_are_finished(solver):
    answers = [verdict(random_model(seed), reference(random_model(seed)), solver) for seed in range(40)]
    assert answers.count("right") >= 35
