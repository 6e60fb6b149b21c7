"""The compiled loop and the compiled proxes, against the array versions that define them."""

import numpy as np
import pytest
from atoms.test_atoms import TABLE
from models import build
from support import form_of

from proxform import kernels
from proxform.backends.pdhg.default import RestartedPDHG
from proxform.backends.workspace import Workspace
from proxform.linalg import plans, systems

pytestmark = pytest.mark.skipif(kernels.mode() != "always", reason="it needs compiled kernels")


@pytest.mark.parametrize("name", [name for name, (atom, _) in TABLE.items() if atom.compiled_prox()])
def test_a_compiled_prox_is_the_atoms(name, rng):
    atom = TABLE[name][0]
    prox, arrays = atom.compiled_prox()
    for size in (0.1, 1, 10):
        v, step = size * rng.standard_normal(6), atom.pool(rng.lognormal(size=6))
        found = prox(np.concatenate([[], *arrays], axis=None), v, step, atom.width)
        np.testing.assert_allclose(found, atom.prox(v, step), atol=1e-12)


@pytest.mark.parametrize("make", [None, systems.QuasiDefinite, systems.Normal, systems.Woodbury])
@pytest.mark.parametrize("name", ["lasso", "lp_sparse", "portfolio", "huber", "max_entropy", "cone_dense"])
@pytest.mark.parametrize("refine", [False, True])
def test_the_compiled_loop_takes_the_same_steps(name, make, refine, monkeypatch):
    """Extrapolation magnifies rounding, so its result is compared loosely, and then shared."""
    monkeypatch.setattr(systems, "SOLVE_ERROR", -1.0 if refine else 1.0)
    problem = build(name, scale=0.03)
    form = form_of(problem.objective, *problem.constraints)
    plan = make and plans.Plan(systems.Normal if make is systems.Woodbury and form.f.P else make, 0, 0)
    arrays, twin, single, bulk = (RestartedPDHG(Workspace(form, 1e-6), form.start(), plan) for _ in range(4))
    arrays.twin.possible = bulk.fused.possible = False
    assert twin.twin.serves()
    for _ in range(24):
        for method in (arrays, twin, single):
            method.advance(1)
        ours, theirs = (np.r_[p.x, p.y, p.z, p.s()] for p in (twin.point(), arrays.point()))
        np.testing.assert_allclose(ours, theirs, atol=1e-5 * np.abs(theirs).max())
        np.testing.assert_allclose(twin.cycle.u, arrays.cycle.u, atol=1e-2 * np.abs(arrays.cycle.u).max())
        twin.cycle.u = arrays.cycle.u.copy()
    bulk.advance(24)
    assert (bulk.point().x == single.point().x).all() and twin.total == arrays.total > 0
