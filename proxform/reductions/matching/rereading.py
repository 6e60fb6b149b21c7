"""Constants that CVXPY misjudges, since its tests of them have absolute tolerances.

To CVXPY, a real part below 1e-5 is zero, and any tiny matrix is both positive and negative semidefinite.
"""

from collections.abc import Sequence
from typing import Any

import cvxpy as cp
import numpy as np

from proxform.reductions import hooks
from proxform.reductions.constants import nodes_of

SMALL = 0.1  # a matrix with no larger entry is judged again, at the size of 1


def reread(problem: cp.Problem, nodes: Sequence[Any]) -> cp.Problem:
    """The same problem, or else a copy with twins of the misjudged constants."""
    twins = {id(node): hooks.judged(node, imag=False) for node in nodes if _loses_its_real_part(node)}
    for form in (node for node in nodes if isinstance(node, cp.QuadForm)):
        for node in () if isinstance(form.args[1], cp.psd_wrap) else nodes_of(form.args[1]):
            if (
                isinstance(node, cp.Constant)
                and node.ndim == 2
                and 0 < (size := abs(node.value).max()) < SMALL
            ):
                unit = cp.Constant(node.value / size)
                if (unit.is_psd(), unit.is_nsd()) != (node.is_psd(), node.is_nsd()):
                    twins[id(node)] = hooks.judged(
                        node, imag=False, psd_test=unit.is_psd(), nsd_test=unit.is_nsd()
                    )
    if not twins:
        return problem
    return cp.Problem(problem.objective.tree_copy(twins), [c.tree_copy(twins) for c in problem.constraints])


def _loses_its_real_part(node: Any) -> bool:
    return (
        isinstance(node, cp.Constant)
        and node.is_complex()
        and node.is_imag()
        and np.abs(node.value.real).max() > 0
    )
