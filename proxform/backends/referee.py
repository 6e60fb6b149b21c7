"""When to estimate a point's errors, and when to judge it."""

from typing import NamedTuple

import numpy as np

from proxform.arrays import Array, norm
from proxform.backends.checks.estimate import estimate, guess_sizes
from proxform.backends.checks.residuals import Candidate, Errors, complete
from proxform.backends.checks.stopping import SLACK, judge, objective_noise, terms_at
from proxform.backends.checks.weak_directions import search_cost
from proxform.backends.workspace import Workspace
from proxform.form import Point

CHECK_OVERHEAD = 50_000  # nanoseconds of interpreter time in one stopping test
GAP_RANGE = 2.0  # how far a prediction may move the gap between two tests
FIRST_REVIEW, REVIEWS = 60, 1.5  # a stuck run is judged after so many steps, and whenever they grow so much
WAIT = 5  # but not before it has cost so many searches for weak directions
BLURRED = 1000  # steps after which a run that float64 cannot decide may be ended


class Verdict(NamedTuple):
    at: Candidate
    errors: Errors
    passed: bool = False  # the stopping test, and not just the estimate

    @property
    def error(self) -> float:
        return self.errors.worst


class Referee:
    """Once `judge` has overruled an estimate, the following estimates are raised by the same factors."""

    def __init__(self, work: Workspace) -> None:
        self.work = work
        self.review = max(FIRST_REVIEW, WAIT * search_cost(work.form) / work.form.step_cost)
        self.handicap: Array | None = None
        self.noise: Array | None = None  # the blur at the latest review
        self.blurred = 0  # reviews in a row at which rounding ruled a verdict out

    def glance(self, point: Point) -> Verdict:
        form, scaling, eps = self.work.form, self.work.scaling, self.work.eps
        at = complete(form, scaling, point)
        errors = estimate(form, scaling, at, eps)
        verdict = Verdict(at, errors if self.handicap is None else Errors(*(self.handicap * errors).tolist()))
        if errors.primal > eps >= max(errors[1:]) and point.z is not None and form.h.smooth.any():
            # Where a smooth term is flat, z can trail Kx for ever. Its gradient at Kx needs no z.
            return min(verdict, self.glance(point._replace(z=None)), key=lambda found: found.error)
        return verdict

    def judge(self, at: Candidate) -> Verdict:
        form, scaling, eps = self.work.form, self.work.scaling, self.work.eps
        errors = judge(form, at, guess_sizes(form, scaling, at), eps)
        return Verdict(at, errors, passed=errors.worst <= eps)

    def check(self, point: Point, steps: int, final: bool = True) -> tuple[Verdict, bool]:
        """The verdict, and whether it puts the earlier ones in doubt."""
        work, verdict = self.work, self.glance(point)
        promising = final and verdict.error <= work.eps
        due = steps >= self.review and not point.newton and (work.is_stuck() or self.handicap is not None)
        if not (promising or due):
            return verdict, False
        judged, work.trouble = self.judge(verdict.at), verdict.at
        if due:
            self.review = REVIEWS * steps
            self.noise = None if steps < BLURRED else self.blur(verdict.at)
            self.blurred = 0 if self.noise is None else self.blurred + 1
        if judged.passed:
            return judged, False
        if not promising and self.handicap is None:
            return verdict, False
        guessed = np.array(estimate(work.form, work.scaling, verdict.at, work.eps))
        self.handicap = np.clip(np.nan_to_num(judged.errors / (guessed + 1e-300), nan=1.0), 1.0, 1e300)
        return Verdict(verdict.at, Errors(*np.maximum(judged.errors, guessed).tolist())), promising

    def record(self, steps: int, verdict: Verdict) -> None:
        self.work.errors.append((steps, verdict.error))
        self.work.residuals = verdict.errors.primal, verdict.errors.dual

    def gap(self) -> int:
        """Steps until the next test: those that the latest rate of convergence predicts, within bounds.

        With no prediction, the square root balances the tests' cost against the steps wasted at the end.
        """
        work = self.work
        (then, before), (now, error) = work.errors[-2:][0], work.errors[-1]
        gap = ((2 + CHECK_OVERHEAD / work.form.step_cost) * now) ** 0.5
        if error < before < np.inf:
            ahead = (now - then) * np.log(error / work.eps) / np.log(before / error)
            gap = min(max(ahead + 1, gap / GAP_RANGE), gap * GAP_RANGE)
        return round(gap)

    @property
    def is_blurred(self) -> bool:
        return self.blurred > 2

    def blur(self, at: Candidate) -> Array | None:
        """Each entry's share in the rounding of the objective, if that rounding alone rules a verdict out."""
        form, scaling, eps = self.work.form, self.work.scaling, self.work.eps
        terms = terms_at(form, at, guess_sizes(form, scaling, at), eps)
        noise = objective_noise(form, at, terms, eps)
        return noise if SLACK * max(eps, 1e-12) * terms.objective < 10 * norm(noise) < np.inf else None
