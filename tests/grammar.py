"""Random DCP models, and a judge for their answers.

Run `python tests/grammar.py FIRST LAST [SOLVER ...]` for a long sweep over seeds.
"""

import contextlib
import sys
import warnings
from collections import Counter

import cvxpy as cp
import numpy as np
import scipy.sparse as sp

import proxform  # noqa: F401

# Each takes a vector and gives a convex scalar, in two spellings of one function.
LOSSES = [
    (cp.sum_squares, lambda e: cp.norm(e) ** 2),
    (cp.norm1, lambda e: cp.sum(cp.maximum(e, -e))),
    (cp.norm2, lambda e: cp.norm(cp.reshape(e, (1, e.size), order="F"), "fro")),
    (cp.norm_inf, lambda e: cp.max(cp.abs(e))),
    (cp.max, lambda e: -cp.min(-e)),
    (cp.log_sum_exp, lambda e: cp.log_sum_exp(e[::-1] - 1) + 1),
    (cp.tv, lambda e: sum(cp.abs(e[i] - e[i - 1]) for i in range(1, e.size))),
    (lambda e: cp.sum(cp.pos(e)), lambda e: (cp.norm1(e) + cp.sum(e)) / 2),
    (lambda e: cp.sum(cp.huber(e, 0.5)), lambda e: cp.sum(cp.huber(2 * e)) / 4),
    (lambda e: cp.sum(cp.logistic(e)), lambda e: cp.sum(cp.logistic(-e) + e)),
    (lambda e: cp.sum(cp.exp(e)), lambda e: cp.exp(cp.log_sum_exp(e))),
    (lambda e: -cp.sum(cp.log(e + 3)), lambda e: -cp.sum(cp.log1p(e + 2))),
    (lambda e: -cp.sum(cp.entr(e + 2)), lambda e: cp.sum(cp.rel_entr(e + 2, 1))),
    (
        lambda e: cp.sum(cp.kl_div(e[1:] + 2, e[:-1] + 3)),
        lambda e: cp.sum(cp.rel_entr(e[1:] + 2, e[:-1] + 3) + 1 - cp.diff(e)),
    ),
    (lambda e: cp.sum_largest(e, 1.5), lambda e: cp.dotsort(e, np.array([1, 0.5]))),
    (lambda e: cp.pnorm(e, 3), lambda e: cp.pnorm(e, 3, approx=False)),
    (lambda e: cp.sum(cp.inv_pos(e + 3)), lambda e: cp.sum(cp.power(e + 3, -1, approx=False))),
    (lambda e: -cp.geo_mean(e + 3), lambda e: -cp.geo_mean(e + 3, approx=False)),
    (lambda e: cp.quad_over_lin(e[1:], e[0] + 3), lambda e: cp.quad_over_lin(2 * e[1:], 4 * e[0] + 12)),
    (lambda e: cp.square(cp.norm1(e)), lambda e: cp.sum_squares(cp.sum(cp.abs(e)))),
    (lambda e: cp.maximum(cp.norm(e), 1 + e[0]), lambda e: cp.max(cp.hstack([cp.norm(e), 1 + e[0]]))),
    (lambda e: cp.normNuc(cp.vstack([e, e[::-1] + 1])), lambda e: cp.normNuc(cp.vstack([e, e[::-1] + 1]).T)),
    (
        lambda e: cp.sigma_max(cp.vstack([e, 1 - e[::-1]])),
        lambda e: cp.norm(cp.vstack([e, 1 - e[::-1]]).T, 2),
    ),
    (lambda e: cp.lambda_max(cp.diag(e) + 0.3), lambda e: -cp.lambda_min(-cp.diag(e) - 0.3)),
    (lambda e: -cp.log_det(cp.diag(e + 3) + 0.3), lambda e: -cp.log_det(0.3 + cp.diag(e[::-1] + 3))),
]
ATTRIBUTES = [{}, {}, {}, {"nonneg": True}, {"nonpos": True}, {"bounds": [-1, 2]}]
MATRICES = [{}, {"symmetric": True}, {"PSD": True}, {"nonneg": True}]


DISGUISES = "units", "entries", "offset", "basis", "noise"


class Disguise:
    """Another way to state one model. The value changes only by the factor `objective`.

    units    the objective, each linear constraint and the first variable have units up to 1e8 from 1
    entries  each entry of them has
    offset   the first variable is measured from a distant origin
    basis    or in a nearly singular basis
    noise    a loss and a constraint are added whose coefficients are rounding errors
    """

    def __init__(self, kind, seed):
        self.kind, self.random = kind, np.random.default_rng([seed, 1])
        self.objective = self.unit(())

    def unit(self, shape):
        if self.kind not in ("units", "entries"):
            return 1.0
        return 10 ** self.random.uniform(-8, 8, shape if self.kind == "entries" else ())

    def variable(self, n, attributes, unit):
        """The stand-in for a vector with these attributes, and the constraints that it then needs."""
        if self.kind not in ("offset", "basis"):
            unit = unit * self.unit(n)
            bounds = (
                {"bounds": [unit * end for end in attributes["bounds"]]} if "bounds" in attributes else {}
            )
            x = cp.Variable(n, **attributes | bounds)
            return x if np.all(unit == 1) else x / unit, []
        if self.kind == "offset":
            x = cp.Variable(n) - 10 ** self.random.uniform(2, 5) * self.random.standard_normal(n)
        else:
            U, _, V = np.linalg.svd(self.random.standard_normal((n, n)))
            x = U * np.append(np.ones(n - 1), 10 ** -self.random.uniform(3, 8)) @ V @ cp.Variable(n)
        low, high = attributes.get("bounds", (0, 0))
        rules = {"nonneg": [x >= 0], "nonpos": [x <= 0], "bounds": [x >= low, x <= high]}
        return x, [rule for name in attributes for rule in rules[name]]

    def rule(self, constraint):
        if type(constraint) not in (cp.constraints.Inequality, cp.constraints.Equality):
            return constraint
        unit = self.unit(constraint.shape) if constraint.expr.is_affine() else 1.0
        return (
            constraint
            if np.all(unit == 1)
            else constraint.copy([cp.multiply(unit, a) for a in constraint.args])
        )

    def extras(self, x):
        if self.kind != "noise":
            return [], []
        rows = 10 ** self.random.uniform(-32, -15, (2, 1)) * self.random.standard_normal((2, x.size))
        loss = self.random.choice([cp.abs, cp.square, cp.huber, cp.logistic, cp.exp])
        return [loss(rows[0] @ x + 1) - loss(1).value], [rows[1] @ x <= 1]


def random_model(seed, respell=False, reorder=False, units=(1.0, 1.0, 1.0), disguise=None):
    """`units` multiply the objective, the first constraint and the first variable's values."""
    random, mask = np.random.default_rng(seed), Disguise(disguise, seed)

    def pick(choices):
        return choices[random.integers(len(choices))]

    x, rules = mask.variable(int(random.integers(2, 7)), pick(ATTRIBUTES), units[2])
    vectors = [x]
    if random.random() < 0.4:
        vectors.append(cp.vec(cp.Variable((2, 2), **pick(MATRICES)), order="F"))

    def affine():
        v, m = pick([*vectors, cp.hstack(vectors)]), int(random.integers(2, 7))
        A, b, kind = random.standard_normal((m, v.size)), random.standard_normal(m), random.integers(7)
        if kind < 3:
            return (A if kind else sp.csr_array(A * (np.abs(A) > 0.6))) @ v + b
        return [v, v - A[0], cp.multiply(A[0], v[::-1]), cp.convolve(b[:2], v)][kind - 3]

    def loss():
        return pick(LOSSES)[respell](affine())

    def constraint(unit):
        e, kind, level = affine(), random.integers(8), random.uniform(-0.5, 3)
        if kind < 2:
            return unit * loss() <= unit * (3 * level + (e[0] if kind else 0))
        e, level = e if unit == 1 else unit * e, unit * level
        if kind < 7:
            return [e <= level, e >= -level, e[0] == level, cp.sum(e) == level, cp.SOC(e[0] + level, e[1:])][
                kind - 2
            ]
        return cp.bmat([[e[0] + level, e[1]], [e[1], level]]) >> 0

    terms = [random.uniform(0.1, 2) * loss() for _ in range(random.integers(0, 4))]
    terms.append(cp.sum(affine()) * pick([0, 1]))
    constraints = [constraint(units[1] if k == 0 else 1) for k in range(random.integers(0, 4))]
    order, (losses, limits) = slice(None, None, -1 if reorder else 1), mask.extras(x)
    objective = units[0] * mask.objective * sum(terms[order] + losses)
    return cp.Problem(cp.Minimize(objective), [*map(mask.rule, constraints[order] + rules), *limits])


def reference(problem, confirm=True):
    """Clarabel's status and value, or None where SCS does not confirm them."""
    answers = []
    for options in ({"solver": "CLARABEL"}, {"solver": "SCS", "eps": 1e-7, "max_iters": 5000})[: 1 + confirm]:
        for variable in problem.variables():
            variable.value = None
        try:
            problem.solve(**options)
        except cp.SolverError:
            return None
        answers.append((problem.status, problem.value))
    (status, value), (second, other) = answers[0], answers[-1]
    agreed = status == second and status in ("optimal", "infeasible", "unbounded")
    if (
        confirm and agreed and status == "unbounded"
    ):  # both say so on finding a ray, even if no point is feasible
        feasibility = reference(
            cp.Problem(cp.Minimize(0), problem.constraints + problem.objective.expr.domain)
        )
        return feasibility and (answers[0] if feasibility[0] == "optimal" else feasibility)
    return answers[0] if agreed and np.isclose(value, other, rtol=1e-5, atol=1e-5) else None


def verdict(problem, expected, solver, unit=1.0, steps=3000):
    """One of "right", "unfinished" and "no reference", or else what is wrong."""
    problem.solve(solver=solver, warm_start=False, max_iters=steps)
    if problem.status == "user_limit":
        return "unfinished"
    if problem.status == "optimal" and not np.isfinite(problem.value):
        return f"wrong: the value is {problem.value}"
    if expected is None:
        return "no reference"
    if problem.status != expected[0]:
        return f"wrong: {problem.status}, not {expected[0]}"
    if problem.status == "optimal" and not np.isclose(problem.value / unit, expected[1], 1e-4, 1e-4):
        return f"wrong: {problem.value / unit}, not {expected[1]}"
    return "right"


def verdict_in_disguise(seed, kind, expected, solver):
    if kind == "noise" and expected and expected[0] == "unbounded":
        expected = None  # the noise may end the ray, beyond 1e15
    problem = random_model(seed, disguise=kind)
    found = verdict(problem, expected, solver, Disguise(kind, seed).objective)
    if kind == "noise" and found.startswith("wrong") and problem.status == "optimal" == expected[0]:
        far = max(np.abs(v.value).max() for v in problem.variables()) > 1e12
        return "no reference" if far and problem.value < expected[1] else found  # there the noise is a slope
    return found


def priced(constraint):
    """The constraint's term in the Lagrangian, and how far its dual value is outside the dual cone."""
    y = constraint.dual_value
    if isinstance(constraint, cp.SOC):
        (t, x), (a, b) = constraint.args, y
        return -cp.sum(a * t) - b.ravel() @ cp.vec(x, order="F"), np.linalg.norm(b) - a.item()
    if isinstance(constraint, cp.PSD):
        return -cp.sum(cp.multiply(y, constraint.expr)), -np.linalg.eigvalsh(y)[0]
    if isinstance(constraint, cp.constraints.Equality):
        return cp.sum(cp.multiply(y, constraint.expr)), 0.0
    return cp.sum(cp.multiply(np.maximum(y, 0), constraint.expr)), -np.min(y)


def optimality_error(problem):
    """How far the answer is from feasible, and from minimising its Lagrangian. NaN if that is not known.

    The edge of a domain counts as inside: there a constraint is judged by the nearest value that it has.
    """
    terms, errors = zip((problem.objective.expr, 0.0), *map(priced, problem.constraints))
    errors, value = list(errors), problem.value
    for c in problem.constraints:
        parts = [c] if np.isfinite(c.violation()).all() else c.expr.domain
        errors += [
            np.max(part.violation()) / (1 + max(np.abs(a.value).max() for a in part.args)) for part in parts
        ]
    if not np.isfinite(errors).all():
        return np.nan
    nearby = [cp.abs(v - v.value) <= 1 for v in problem.variables()]
    check = cp.Problem(cp.Minimize(sum(terms)), nearby)
    for variable in problem.variables():
        variable.value = None
    for solver in ("CLARABEL", "SCS"):
        with contextlib.suppress(cp.SolverError):
            check.solve(solver=solver, **{"eps": 1e-8} if solver == "SCS" else {})
        if check.status in ("optimal", "optimal_inaccurate"):
            return np.max([*errors, abs(check.solution.opt_val - value) / (1 + abs(value))])
    return np.nan


def sweep(seeds, solvers):
    """The solvers and the disguises take turns. SCS is asked only where Clarabel and we disagree."""
    counts = Counter()
    for seed in seeds:
        kind, solver = (None, *DISGUISES)[seed % 6], solvers[seed // 6 % len(solvers)]
        try:
            found = verdict_in_disguise(seed, kind, reference(random_model(seed), confirm=False), solver)
            if found.startswith("wrong"):
                found = verdict_in_disguise(seed, kind, reference(random_model(seed)), solver)
        except Exception as error:
            found = f"crash: {error!r}"
        counts[solver, kind or "plain", found.partition(":")[0]] += 1
        if found not in ("right", "no reference"):
            print(seed, solver, kind, found, flush=True)
    print(*sorted(counts.items()), sep="\n")


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    sweep(range(int(sys.argv[1]), int(sys.argv[2])), sys.argv[3:] or ["PDHG", "PDA"])
