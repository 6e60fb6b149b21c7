import os
from pathlib import Path

import matplotlib
import numpy as np
import pytest

import proxform  # noqa: F401

matplotlib.use("Agg")
# A kernel that is compiled in mid-run changes the rounding, and some tests compare runs exactly.
os.environ.setdefault("PROXFORM_JIT", "always")


@pytest.fixture
def rng():
    return np.random.default_rng(7)


@pytest.fixture(params=["PDHG", "PDA"])
def solver(request):
    return request.param


def pytest_addoption(parser):
    parser.addoption("--results", type=Path, help="keep the run notebooks and the examples' figures here")
