"""version_1.pickle was written by the first release, and must never be written again."""

import pickle
import subprocess
import sys
from pathlib import Path

import pytest
from support import report

FILE = Path(__file__).with_name("version_1.pickle")


@pytest.fixture
def stored():
    return pickle.loads(FILE.read_bytes())


@pytest.mark.parametrize(
    "name", ["lasso", "infeasible", "own", "sparse", "low_rank", "sphere", "orthonormal", "complementary"]
)
def test_a_problem_keeps_its_report_and_solves_again(name, stored):
    problem = stored[name]
    value, before = problem.value, report(problem)
    assert before.status == problem.status and before.reason in repr(before)
    assert problem.solve(solver="PDA", nonconvex=True) == pytest.approx(value, rel=1e-5, abs=1e-6)


def test_histories_comparisons_and_explanations_are_whole(stored):
    lasso = stored["lasso"]
    assert len(report(lasso).path(lasso.variables()[0])) == report(lasso).steps + 1
    assert report(lasso).phases == [] and "PDHG" in str(stored["comparison"])
    assert report(lasso).plot().axes and stored["comparison"].plot().axes
    assert [row["status"] for row in stored["comparison"]] == ["optimal"] * 4
    assert "2-norm" in repr(stored["explanation"]) and "<math" in stored["explanation"]._repr_html_()


def test_it_loads_before_the_package_is_imported():
    code = f"import pickle; print(pickle.load(open({str(FILE)!r}, 'rb'))['comparison']['SCS']['status'])"
    assert subprocess.check_output([sys.executable, "-c", code], text=True).split() == ["optimal"]
