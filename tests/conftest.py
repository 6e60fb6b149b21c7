from pathlib import Path

import matplotlib
import numpy as np
import pytest

import proxform  # noqa: F401

matplotlib.use("Agg")


@pytest.fixture
def rng():
    return np.random.default_rng(7)


@pytest.fixture(params=["PDHG", "PDA"])
def solver(request):
    return request.param


def pytest_addoption(parser):
    parser.addoption("--results", type=Path, help="keep the run notebooks and the examples' figures here")
