"""The one test of optimality, in the user's units, at the point that is returned.

Each residual is compared with the terms that it is the sum of. The test never sees the scaling: a `Guess`
reaches it only as one side of a minimum, so a wrong one can delay a verdict and cannot grant one.
"Statuses" in the manual states the same clauses in the same order.
"""

from typing import Any

import numpy as np

from proxform.arrays import Array, dot, largest, norm
from proxform.atoms.blocks import Blocks
from proxform.backends.checks.confirmation import confirmation, stake
from proxform.backends.checks.duality_gap import largest_gain, worst_entry
from proxform.backends.checks.estimate import TIGHT, Guess
from proxform.backends.checks.residuals import Candidate, Errors
from proxform.backends.checks.terms import ROUNDING, Terms, terms_at
from proxform.backends.checks.unfolding import unfold
from proxform.backends.checks.weak_directions import Weights, weak_directions
from proxform.form import ProxForm

NOISE = 2e-16  # of each term: what one evaluation loses
SLACK = 10.0  # times eps, for what is measured through an ill-conditioned matrix
ROUNDS = 4  # of calling inactive rows and bounds in


def judge(form: ProxForm, at: Candidate, guess: Guess, eps: float) -> Errors:
    terms = terms_at(form, at, guess, eps)
    errors = Errors(
        primal_error(form, at, terms, guess, eps),
        max(dual_error(form, at, terms, guess, eps), at.moved),
        gap_error(form, at, terms, eps),
    )
    if errors.worst <= eps and form.convex:
        errors = Errors(*map(max, confirmation(form, at, terms, guess, eps), errors))
    if errors.worst <= eps and form.audit is not None:
        errors = errors._replace(primal=max(errors.primal, form.audit(at.x, at.objective)))
    if errors.worst <= eps and form.convex:
        errors = errors._replace(gap=max(errors.gap, multiplier_error(form, at, terms, eps)))
    if errors.worst <= eps and form.convex and not gap_is_proved(form, at, terms, guess, eps):
        errors = errors._replace(dual=max(errors.dual, hidden_error(form, at, terms, guess, eps)))
    return errors


def primal_error(form: ProxForm, at: Candidate, terms: Terms, guess: Guess, eps: float) -> float:
    """Of the rows that must lie in a set or a domain. The others show in the gap."""
    sizes = np.minimum(1 + TIGHT * terms.rows, guess.rows) + min(ROUNDING / eps, 1) * terms.rows
    own = own_sizes(form, at, terms)
    sizes = np.where(own > 0, np.minimum(sizes, (eps + own) / eps**0.5), sizes)
    return largest((at.r_primal / sizes)[form.h.restricted])


def own_sizes(form: ProxForm, at: Candidate, terms: Terms) -> Array:
    """Of the rows whose constant tells their unit, which no floor and no neighbour in a cone may drown."""
    own = form.h.shifts * terms.empty
    for block in form.h:
        if block.atom.is_set and block.atom.linear:
            own[block.where] = terms.rows[block.where]
    return own


def dual_error(form: ProxForm, at: Candidate, terms: Terms, guess: Guess, eps: float) -> float:
    """Entry by entry. A slope is excused if following it cannot gain eps of the objective."""
    r, curvature = at.r_dual, form.f.diagonal
    sizes = np.abs(at.gradient) + terms.subgradient + terms.forces + 1e-300
    if (worst := largest(r / sizes)) <= eps:
        return worst
    rounding = ROUNDING * _by_group(form.g, terms.subgradient, np.max)  # one prox gives the whole group
    sizes += (negligible_forces(form, at, terms, guess, eps) + rounding) / eps
    errors = np.abs(r) / sizes
    if (curved := (errors > eps) & (curvature > 0)).any():
        errors[curved] = np.minimum(
            errors[curved], dot(r[curved], r[curved] / curvature[curved]) / terms.objective
        )
    return worst_entry(form, at, errors, sum(map(abs, terms.excesses)), stake(form, at, terms, guess), eps)


def negligible_forces(form: ProxForm, at: Candidate, terms: Terms, guess: Guess, eps: float) -> Array:
    """Of multipliers whose rows add less than eps to the objective, and that could be 0 or twice as large.

    At the origin no row adds anything, so they must also be small beside their likely size.
    """
    budget, h = eps * terms.objective, form.h
    rows = np.where(h.smooth, np.abs(h.arguments(at.z)), terms.rows)
    y = np.minimum(leeway(h, at.z, at.y, terms.multipliers, budget), budget / rows)
    shares = budget / (_by_group(form.g, terms.subgradient * np.abs(at.x)) + 1e-300)
    s = np.fmin(leeway(form.g, at.x, at.s, terms.subgradient, budget), shares * terms.subgradient)
    y, s = np.minimum(y, SLACK * eps * guess.multipliers), np.minimum(s, SLACK * eps * guess.subgradient)
    return 2 * (form.K.entrywise(1).adjoint(y) + s)


def _by_group(part: Blocks, amounts: Array, total: Any = np.sum) -> Array:
    """The sum over each entry's group, whose multipliers can only change together."""
    totals = amounts.copy()
    for block in part:
        if (width := block.atom.width) > 1:
            totals[block.where] = total(amounts[block.where].reshape(-1, width), axis=1).repeat(width)
    return totals


def leeway(part: Blocks, z: Array, y: Array, size: Array, budget: float) -> Array:
    """How far y ∈ ∂part(z) follows a push by its own size, either way, if z moves at that price."""
    if all(block.atom.is_set for block in part):
        return size
    step = np.minimum(budget / part.pool(size * size), 1e100)
    down, up = (np.abs(push + (z - part.prox(z + step * (y + push), step)) / step) for push in (-y, y))
    least = np.minimum(np.maximum(down, part.sizes(down)), np.maximum(up, part.sizes(up)))
    return np.minimum(np.fmax(least, 0.0), 1e308)


def obstacles(form: ProxForm, at: Candidate, move: Array) -> tuple[Array, Array]:
    """The rows that have a slope after the move, and the entries of x that it takes out of g's domain."""
    x, z = at.x + move, at.z + form.K.apply(move)
    y, s = z - form.h.prox(z, 1.0), x - form.g.nearest(x, np.ones(x.size))
    return np.abs(y) > ROUNDING * (np.abs(z) + form.h.shifts), np.abs(s) > ROUNDING * (
        np.abs(x) + form.g.shifts
    )


def gap_error(form: ProxForm, at: Candidate, terms: Terms, eps: float) -> float:
    """The user sees h at Kx and not at z. Where h is finite, the gap is taken there: by Fenchel and Young."""
    if not np.isfinite(at.objective):
        return np.inf
    finite, edges = terms.excesses
    along_x, along_y = dot(at.x, at.r_dual), dot(at.y * form.h.restricted, at.r_primal)
    gap = max(abs(along_x + finite - along_y), abs(along_x), abs(along_y), abs(finite), abs(edges))
    noise = norm(objective_noise(form, at, terms, eps)) / terms.objective
    gap = max(gap - rounded_gap(form, at), 0.0) / terms.objective
    return max(gap / (1 + min(SLACK * noise / eps, SLACK)), noise / SLACK)


def rounded_gap(form: ProxForm, at: Candidate) -> float:
    """The part that is due to slopes which are only the rounding of their arguments, as at a perfect fit."""
    return dot(
        np.abs(at.y * at.z), np.abs(at.y) <= ROUNDING * form.h.curvatures * (np.abs(at.z) + form.h.shifts)
    )


def objective_noise(form: ProxForm, at: Candidate, terms: Terms, eps: float) -> Array:
    """The objective's rounding error from each entry of x; from above, if that is far below eps."""
    noise = NOISE * np.abs(at.x) * (np.abs(at.gradient) + terms.forces)
    if norm(noise) < TIGHT * eps * terms.objective:
        return noise
    return NOISE * np.abs(at.x) * (np.abs(at.gradient) + np.sqrt(form.K.entrywise(2).adjoint(at.y * at.y)))


def multiplier_error(form: ProxForm, at: Candidate, terms: Terms, eps: float) -> float:
    """If y is a subgradient at z, then prox(z + t·y) = z for every step t.

    A far too short step rounds a prox's multiplier away, and a far too long one leaves its point off the set.
    """
    gain = 0.0
    for part, z, y in ((form.h, at.z, at.y), (form.g, at.x, at.s)):
        if part and all(block.atom.exact for block in part):
            size = largest(np.abs(z) + part.shifts) + 1e-100
            step = size**2 / part.pool(eps * terms.objective + size * np.abs(y))
            move = part.prox(z + step * y, step) - z
            gain += dot(move, move / step) + abs(dot(y * part.in_sets, move))
    return gain / terms.objective if gain == gain else np.inf


def gap_is_proved(form: ProxForm, at: Candidate, terms: Terms, guess: Guess, eps: float) -> bool:
    """Then no direction can hide a gain, however weak it is."""
    rest = sum(map(abs, terms.excesses))
    return form.is_bounded and largest_gain(form, at) + rest <= eps * stake(form, at, terms, guess)


def hidden_error(form: ProxForm, at: Candidate, terms: Terms, guess: Guess, eps: float) -> float:
    """The least relative change of the multipliers that cancels r_dual, which no change of basis alters.

    It exceeds the error entry by entry only along directions that K nearly loses. Inactive rows and bounds
    have no multiplier to change, until they are needed to stop such a direction, or to see what others lose.
    """
    if unfolded := unfold(form):
        form, at, guess = unfolded.form, unfolded.candidate(at), unfolded.guess(guess)
        terms = terms_at(form, at, guess, eps)
    weights, spare = compliance(form, at, terms, guess, eps)
    for _ in range(ROUNDS):
        weak = weak_directions(form, weights)
        change = at.r_dual @ weak.V
        if (error := eps * norm(change)) > eps:
            rows, entries = obstacles(
                form, at, weak.V @ change * (-eps * terms.objective / dot(change, change))
            )
        else:
            rows, entries = np.full(spare.size, weak.singular), np.zeros(form.size, bool)
        rows &= weights.rows < spare * (at.y == 0)
        if not (rows.any() or (entries & weights.free).any()):
            break
        weights = weights._replace(rows=np.where(rows, spare, weights.rows), free=weights.free & ~entries)
    return error


def compliance(
    form: ProxForm, at: Candidate, terms: Terms, guess: Guess, eps: float
) -> tuple[Weights, Array]:
    """How far each multiplier may change, and what an inactive row could take on at the price of eps."""
    y = form.h.sizes(np.abs(at.y))
    own = form.h.sizes(np.where(form.h.smooth, np.abs(form.h.arguments(at.z)), np.abs(at.z) + form.h.shifts))
    spare = np.minimum(terms.objective / own, guess.multipliers)
    share = SLACK * eps * (np.count_nonzero(y) + 1.0) ** 0.5
    rows, columns = share * (y + np.fmin(y / eps, spare)), share * terms.subgradient
    slack = form.g.slack(at.x, at.s, guess.entries / guess.subgradient)  # that much costs nothing
    weights = Weights(
        rows,
        np.fmax(columns, np.minimum(slack, guess.subgradient)),
        eps * terms.objective,
        np.ones(form.size, bool),
    )
    return weights._replace(free=~settled(form, np.abs(at.r_dual), weights)), share * spare


def settled(form: ProxForm, r: Array, weights: Weights) -> Array:
    """Entries whose own curvature bounds the gain, also after cancelling the others has moved r onto them."""
    q, budget = form.f.q, weights.curvature

    def affordable(r: Array) -> Array:
        price = np.where(q > 0, r * r / q, 0.0)
        return (q > 0) & ((price <= budget / r.size) | (price.sum() <= budget))

    if (alone := affordable(r)).all() or not alone.any():
        return alone
    lengths = np.sqrt(form.K.entrywise(2).adjoint(weights.rows**2) + weights.columns**2)
    return affordable(r + lengths * norm((r / lengths)[~alone & (lengths > 0)]))
