"""The examples at a small size, and the course's notebooks."""

import importlib
from pathlib import Path

import cvxpy as cp
import nbclient
import nbformat
import numpy as np
import pytest

EXAMPLES = Path(__file__).parents[2] / "examples"
SIZES = {
    "ordered_logistic": 200,
    "dask_lasso": 2000,
    "group_lasso": 60,
    "deblurring": 32,
    "dantzig_selector": 30,
}


@pytest.mark.parametrize("name", sorted(path.stem for path in EXAMPLES.glob("*.py")))
def test_example(name):
    result = importlib.import_module(name).main(SIZES.get(name, 12))
    if isinstance(result, cp.Problem):
        assert result.status == "optimal"
    elif isinstance(result, np.ndarray):
        assert np.count_nonzero(result[:8]) == 8 and not result[8:].any()
    else:
        for row in result:
            approximate = any(word in row["solver"] for word in ("penalty", "gradient"))
            assert row["status"] == "optimal" or (approximate and row["status"] == "user_limit"), row
            assert row["error"] < (5e-2 if approximate else 1e-3), row


@pytest.mark.parametrize("path", sorted(EXAMPLES.glob("notebooks/*.ipynb")), ids=lambda path: path.stem)
def test_notebook(path):
    notebook = nbclient.execute(nbformat.read(path, as_version=4), timeout=300)
    outputs = [output for cell in notebook.cells for output in cell.get("outputs", [])]
    assert any("image/png" in output.get("data", {}) for output in outputs)
    assert not [output.text for output in outputs if "Warning" in output.get("text", "")]
