"""Running the notebooks and the examples, for the tests and for the site."""

import importlib
import re
from pathlib import Path

import matplotlib.pyplot as plt
import nbclient
import nbformat

EXAMPLES = Path(__file__).parents[1] / "examples"
SCRIPTS, NOTEBOOKS = sorted(EXAMPLES.glob("*.py")), sorted(EXAMPLES.glob("notebooks/*.ipynb"))
SOLUTION = re.compile(r"<summary>Solution</summary>\s*```python\n(.*?)```", re.DOTALL)


def solutions(notebook):
    return [code for cell in notebook.cells for code in SOLUTION.findall(cell.source)]


def run_notebook(path, folder):
    """The folded solutions run after the last cell. The stored copy has the lesson's own cells."""
    notebook = nbformat.read(path, as_version=4)
    count = len(notebook.cells)
    notebook.cells += map(nbformat.v4.new_code_cell, solutions(notebook))
    nbclient.execute(notebook, timeout=300, store_widget_state=False)
    nbformat.write(nbformat.from_dict({**notebook, "cells": notebook.cells[:count]}), folder / path.name)
    return notebook


def run_example(path, folder, *size):
    """An example draws its own answer, or else returns a comparison, which can draw itself."""
    module = importlib.import_module(path.stem)
    result = module.main(*size)
    figure = module.draw(result) if hasattr(module, "draw") else result.plot()
    figure.savefig(folder / f"{path.stem}.png", dpi=100)
    plt.close(figure)
    return result
