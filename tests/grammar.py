"""Random DCP models, and a judge for their answers.

Run `python tests/grammar.py FIRST LAST [SOLVER]` for a long sweep over seeds.
"""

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


def random_model(seed, respell=False, reorder=False, units=(1.0, 1.0, 1.0)):
    """`units` multiply the objective, the first constraint and the first variable's values."""
    random = np.random.default_rng(seed)

    def pick(choices):
        return choices[random.integers(len(choices))]

    n, attributes = int(random.integers(2, 7)), dict(pick(ATTRIBUTES))
    if "bounds" in attributes:
        attributes["bounds"] = [units[2] * bound for bound in attributes["bounds"]]
    x = cp.Variable(n, **attributes)
    vectors = [x if units[2] == 1 else x / units[2]]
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
    order = slice(None, None, -1 if reorder else 1)
    return cp.Problem(cp.Minimize(units[0] * sum(terms[order])), constraints[order])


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


def verdict(problem, expected, solver, unit=1.0):
    """ "right", "unfinished", or what is wrong."""
    problem.solve(solver=solver, warm_start=False, max_iters=3000)
    if problem.status == "user_limit":
        return "unfinished"
    if expected is None:
        return "no reference"
    if problem.status != expected[0]:
        return f"wrong: {problem.status}, not {expected[0]}"
    if problem.status == "optimal" and not np.isfinite(problem.value):
        return "outside a domain"
    if problem.status == "optimal" and not np.isclose(
        problem.value / unit, expected[1], rtol=1e-4, atol=1e-4
    ):
        return f"wrong: {problem.value / unit}, not {expected[1]}"
    return "right"


def optimality_error(problem):
    """How far the answer is from feasible, and from minimising the Lagrangian of its linear constraints."""
    worst, lagrangian, kept = 0.0, problem.objective.expr, []
    for c in problem.constraints:
        worst = max(
            worst,
            np.nan_to_num(np.max(c.violation()), posinf=0) / (1 + max(np.abs(a.value).max() for a in c.args)),
        )
        if isinstance(c, cp.constraints.Inequality | cp.constraints.Equality) and c.expr.is_affine():
            lagrangian = lagrangian + cp.sum(cp.multiply(c.dual_value, c.expr))
        else:
            kept.append(c)
    value = problem.value
    nearby = [cp.abs(v - v.value) <= 1 for v in problem.variables()]
    check = cp.Problem(cp.Minimize(lagrangian), kept + nearby)
    for variable in problem.variables():
        variable.value = None
    try:
        check.solve(solver="CLARABEL")
    except cp.SolverError:
        return worst
    return (
        max(worst, abs(check.solution.opt_val - value) / (1 + abs(value)))
        if check.status == "optimal"
        else worst
    )


def sweep(seeds, solvers):
    """Every other model is solved in other units. SCS is asked only where Clarabel and we disagree."""
    counts = Counter()
    for seed in seeds:
        expected, units = reference(random_model(seed), confirm=False), np.ones(3)
        if seed % 2:
            units[seed // 2 % 3] = 10.0 ** np.random.default_rng(seed).integers(-8, 9)
        for solver in solvers:
            problem = random_model(seed, units=units)
            try:
                found = verdict(problem, expected, solver, units[0])
                if found.startswith("wrong"):
                    found = verdict(problem, reference(random_model(seed)), solver, units[0])
                elif seed % 10 == 0 and found == "right" and problem.status == "optimal":
                    found = (
                        found if optimality_error(problem) < 1e-4 else "wrong: the optimality conditions fail"
                    )
            except Exception as error:
                found = f"crash: {error!r}"
            counts[solver, found.partition(":")[0]] += 1
            if ":" in found:
                print(seed, solver, units, found, flush=True)
    print(*sorted(counts.items()), sep="\n")


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    sweep(range(int(sys.argv[1]), int(sys.argv[2])), sys.argv[3:] or ["PDHG", "PDA"])
