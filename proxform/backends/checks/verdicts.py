"""A point with its errors: as the cheap estimate sees them, or as the termination test does."""

from typing import NamedTuple

import numpy as np

from proxform.arrays import Array, norm
from proxform.backends.checks.estimate import estimate, guess_sizes
from proxform.backends.checks.residuals import Candidate, Errors, complete, objective_at_x
from proxform.backends.checks.termination import SLACK, judge, objective_noise, terms_at
from proxform.backends.workspace import Workspace
from proxform.form import Point


class Verdict(NamedTuple):
    at: Candidate
    errors: Errors
    passed: bool = False  # only the termination test can say so

    @property
    def error(self) -> float:
        return self.errors.worst


def estimated(work: Workspace, point: Point) -> Verdict:
    form, scaling, eps = work.form, work.scaling, work.eps
    at = complete(form, scaling, point)
    verdict = Verdict(at, errors := estimate(form, scaling, at, eps))
    if errors.primal > eps >= max(errors[1:]) and point.z is not None and form.h.smooth.any():
        # Where a smooth term is flat, z can trail Kx for ever. Its gradient at Kx needs no z.
        return min(verdict, estimated(work, point._replace(z=None)), key=lambda found: found.error)
    return verdict


def tested(work: Workspace, at: Candidate) -> Verdict:
    at = at._replace(objective=objective_at_x(work.form, at, work.eps))
    errors = judge(work.form, at, guess_sizes(work.form, work.scaling, at), work.eps)
    return Verdict(at, errors, passed=errors.worst <= work.eps)


def rounding_shares(work: Workspace, at: Candidate) -> Array | None:
    """Each entry's share in the rounding error of the objective, if that error alone rules a verdict out."""
    form, eps = work.form, work.eps
    terms = terms_at(form, at, guess_sizes(form, work.scaling, at), eps)
    noise = objective_noise(form, at, terms, eps)
    return noise if SLACK * max(eps, 1e-12) * terms.objective < 10 * norm(noise) < np.inf else None
