"""Nonconvex models: search along a penalty path, refit where it ends, and keep the best of several starts."""

from collections.abc import Iterator
from dataclasses import replace
from functools import partial
from itertools import islice

import numpy as np

from proxform.arrays import Array, rms
from proxform.atoms.base import Atom
from proxform.atoms.blocks import Blocks
from proxform.atoms.nonconvex import Union
from proxform.backends.driver import Limits, Result, Run, drive, for_at_most
from proxform.backends.interruptions import interruptions
from proxform.backends.multipliers import multipliers
from proxform.backends.path import penalty_path, settle
from proxform.backends.workspace import Halt, Workspace
from proxform.form import Point, ProxForm

RESTARTS = 20  # by default; fewer on a large model, so that they take about
RESTART_BUDGET = 2e6  # this many nanoseconds for each step of the search
SEARCH_STEPS = 5000  # at most, for one search, and
REFIT_STEPS = 5000  # for one refit
POLISH = 1e-3  # times eps: the winner is refitted this much further, so that all its sets hold closely


def solve_locally(
    published: Run | None, work: Workspace, start: Point, limits: Limits, restarts: int | None, seed: int
) -> Result:
    """The search is the `published` method if there is one. Its answer is never "infeasible"."""
    form, random, steps = work.form, np.random.default_rng(seed), 0
    if restarts is None:
        restarts = 0 if published else min(RESTARTS, int(RESTART_BUDGET / (1 + 2 * form.K.cost + form.g.cost + form.h.cost)))
    best: Result | None = None
    with interruptions():
        for attempt in range(-1 if start.x.any() and not published else 0, int(restarts) + 1):
            origin = Point(start.x if attempt <= 0 else _scattered(work, best, random), np.zeros(form.h.size))
            if attempt < 0:  # the user's own start, as it is
                result = _refit(work, origin.x, limits, steps)
            else:
                search = published or partial(penalty_path, random=random if attempt else None)
                work.errors.clear()
                result = drive(for_at_most(SEARCH_STEPS, search), work, origin, limits, steps, published=True)
                if not result.cut_short:
                    result = _refit(work, result.best.x, limits, result.steps)
            steps = result.steps
            if result.status == "unbounded":  # on a part of the feasible set, and so on all of it
                return result
            best = result if best is None or _is_better(result, best, work.eps) else best
            if result.cut_short:
                break
        assert best is not None
        if result.cut_short:
            return replace(best, status="user_limit", reason=result.reason, steps=steps, farkas=None)
        if best.status != "optimal":
            return Result("user_limit", "no start led to a feasible stationary point", steps, best.best)
        point = Point(best.best.x, best.best.y, best.best.z, best.best.s.copy)
        polished = _refit(Workspace(form, max(POLISH * work.eps, 1e-12)), point.x, limits, steps, point)
    verdict = polished.best if polished.best.error < best.best.error else best.best
    return Result("optimal", "the point is feasible and stationary; a better one may exist", polished.steps, verdict)


def _scattered(work: Workspace, best: Result | None, random: np.random.Generator) -> Array:
    """A random start, about as far from the origin as the best point so far."""
    E = work.scaling.E
    size = rms(best.best.x / E) if best is not None else 0.0
    return E * (size if 0 < size < np.inf else work.scaling.primal) * random.standard_normal(E.size)


def _is_better(new: Result, old: Result, eps: float) -> bool:
    if "optimal" not in (new.status, old.status):
        return new.best.error < old.best.error
    if new.status != old.status:
        return new.status == "optimal"
    return new.best.objective < old.best.objective - eps * abs(old.best.objective)


def _refit(work: Workspace, x: Array, limits: Limits, steps: int, start: Point | None = None) -> Result:
    """Solve on the support, or in general on the box of each union of boxes, that is nearest to x."""
    form = work.form
    x = form.g.prox(x, 1e-40 * work.scaling.E**2)
    restricted = Workspace(_restricted(form, x), work.eps)
    run = multipliers if restricted.form.convex else settle
    start = start or Point(x, np.zeros(form.h.size))
    result = drive(for_at_most(REFIT_STEPS, run), restricted, start, limits, steps)
    return replace(result, status="user_limit", farkas=None) if result.farkas else result


def _restricted(form: ProxForm, x: Array) -> ProxForm:
    def piece(atom: Atom, u: Array) -> Atom:
        return atom.box_at(atom.prox(u, np.ones(u.size))) if isinstance(atom, Union) else atom

    Kx = form.K.apply(x)
    g = Blocks([replace(b, atom=piece(b.atom, b.argument(x))) for b in form.g], form.size)
    terms = [replace(term, atom=piece(term.atom, b.argument(Kx))) for term, b in zip(form.terms, form.h)]
    return replace(form, g=g, terms=terms)
