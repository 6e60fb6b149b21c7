"""When to look for a certificate, and the runs on the side that help to find one."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial

import numpy as np

from proxform.arrays import Array, largest
from proxform.backends.checks.certificates import descent_ray, infeasibility
from proxform.backends.checks.residuals import Candidate
from proxform.backends.pdhg.default import restarted
from proxform.backends.referee import Verdict
from proxform.backends.runs import Limits, Result, Run, for_at_most
from proxform.backends.workspace import Workspace
from proxform.form import ProxForm

FIRST_PROBE = 200  # steps before a probe for a certificate, which starts if
SUSPECT = 1e5  # the iterates have grown to this multiple of their scale
PROBE_ADAPTS = 20  # a probe adapts its weights during one in this many of its steps


class Prover:
    """Looks for certificates in the drift of the iterates.

    Weights that keep adapting blur that drift. So once the iterates have grown suspiciously large, a probe
    starts afresh with weights that soon stay fixed: on the constraints alone, if the multipliers grew.
    """

    def __init__(self, work: Workspace, limits: Limits, drive: Callable[..., Result], probe: bool) -> None:
        self.work, self.limits, self.drive = work, replace(limits, watcher=None), drive
        self.next_probe = FIRST_PROBE if probe else np.inf
        self.feasible, self.spent = False, 0  # the steps that probes took

    def certify(self, steps: int, base: Verdict, dx: Array, dy: Array) -> Result | None:
        form, scaling, eps = self.work.form, self.work.scaling, self.work.eps
        if base.errors.primal > eps and (farkas := infeasibility(form, scaling, base.at, dy)):
            return Result("infeasible", "a certificate shows that no point is feasible", steps, base, farkas)
        if (
            max(base.errors.dual, base.errors.gap) > eps
            and (ray := descent_ray(form, scaling, base.at, dx)) is not None
        ):
            found = self._solve_constraints(restarted, steps, base, probe=True)
            if found.status == "optimal":
                return Result(
                    "unbounded", "the objective falls along a feasible ray", found.steps, base, ray=ray
                )
            found.reason += "" if found.farkas else ", on a ray with no feasible point"
            return found
        return None

    def __call__(self, steps: int, now: Verdict, previous: Candidate) -> Result | None:
        form, scaling, eps = self.work.form, self.work.scaling, self.work.eps
        found = self.certify(steps, now, now.at.x - previous.x, now.at.y - previous.y)
        if found or self.work.errors[-1][0] < self.next_probe:
            return found
        length = self.work.errors[-1][0]
        steady = for_at_most(length, partial(restarted, anderson=False, adapt_for=length // PROBE_ADAPTS))
        if (
            now.errors.primal > eps
            and not self.feasible
            and largest(now.at.y / scaling.D) > SUSPECT * scaling.dual
        ):
            found = self._solve_constraints(steady, steps, now, probe=False)
            self.feasible = found.status == "optimal"
        elif now.errors.dual > eps and largest(now.at.x / scaling.E) > SUSPECT * scaling.primal:
            found = self._afresh(steady, form, steps, probe=False)
        else:
            return None
        self.spent, self.next_probe = found.steps - steps, 3 * length
        return found if found.status in ("infeasible", "unbounded") else None

    def _solve_constraints(self, run: Run, steps: int, now: Verdict, probe: bool) -> Result:
        form = self.work.form
        found = self._afresh(run, form.feasibility(), steps, probe)
        if found.farkas is None:
            return replace(found, best=now)
        rows = form.rows_of(lambda term: not term.atom.finite)
        y, z = np.zeros(now.at.y.size), now.at.z.copy()
        y[rows], z[rows] = found.farkas.y, found.farkas.z
        return replace(found, best=now, farkas=found.farkas._replace(y=y, z=z))

    def _afresh(self, run: Run, form: ProxForm, steps: int, probe: bool) -> Result:
        limits = replace(self.limits, polish=self.limits.polish and probe)
        return self.drive(run, Workspace(form, self.work.eps), form.start(), limits, steps, probe=probe)
