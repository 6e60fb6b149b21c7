"""Time our solvers beside SCS and Clarabel, check every answer, and write the tables and the plot."""

import argparse
from contextlib import closing

import matplotlib.pyplot as plt
import numpy as np
from models import MODELS, build
from page import DOCS, machine, publish, table

from proxform.modeling.comparing.comparison import Comparison
from proxform.modeling.comparing.isolation import Isolated

OURS, PEERS = ("PDHG", "PDA"), ("SCS", "CLARABEL")
TOLERANCE = 1e-4  # of the objective's error and of the worst violation, both relative


def measure(problem, isolated, limit):
    """For each solver its seconds, or a word on why its answer does not count."""
    isolated.problem = problem
    trials = {solver: isolated.attempt(solver, {}, limit) for solver in OURS + PEERS}
    judged = Comparison(trials, 1 if problem.objective.NAME == "minimize" else -1)

    def outcome(solver, trial):
        if trial.status != "optimal":
            return trial.status
        right = judged[solver]["error"] <= TOLERANCE and trial.relative_violation <= TOLERANCE
        return trial.compile_time + trial.solve_time if right else "inexact"

    return {solver: outcome(solver, trial) for solver, trial in trials.items()}


def speedup(row, solver, limit):
    seconds = {name: limit if isinstance(value, str) else value for name, value in row.items()}
    return min(seconds[peer] for peer in PEERS) / seconds[solver]


def summary(results, limit):
    rows = []
    for scale, found in results.items():
        for solver in OURS:
            ratios = np.array([speedup(row, solver, limit) for row in found.values()])
            solved = sum(not isinstance(row[solver], str) for row in found.values())
            mean = np.exp(np.log(ratios).mean())
            rows.append(
                [
                    scale,
                    solver,
                    f"{solved} of {ratios.size}",
                    f"{mean:.1f}×",
                    f"{ratios.min():.2f}×",
                    (ratios < 1).sum(),
                ]
            )
    return table(["scale", "solver", "solved", "geometric mean", "worst", "losses"], rows)


def details(found, limit):
    def cells(row):
        times = [value if isinstance(value, str) else f"{value:.3f}" for value in row.values()]
        return times + [f"{speedup(row, solver, limit):.1f}×" for solver in OURS]

    header = ["model", *(f"{solver} (s)" for solver in OURS + PEERS), *(f"{solver} gain" for solver in OURS)]
    return table(header, [[name, *cells(row)] for name, row in found.items()])


def plot(found, limit):
    names = sorted(found, key=lambda name: speedup(found[name], "PDHG", limit))
    figure, axis = plt.subplots(figsize=(7, 0.23 * len(names) + 1), layout="constrained")
    for solver, marker in zip(OURS, "ox"):
        axis.semilogx([speedup(found[name], solver, limit) for name in names], names, marker, label=solver)
    axis.axvline(1, color="grey")
    axis.grid(alpha=0.3)
    axis.set(xlabel="times faster than the faster of SCS and Clarabel")
    axis.legend(loc="lower right")
    figure.savefig(DOCS / "figures/benchmarks.png", dpi=110)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument(
        "--only", nargs="+", choices=MODELS, help="print these models, and leave the docs alone"
    )
    parser.add_argument("--scales", nargs="+", type=float, default=[0.25, 1.0])
    parser.add_argument("--limit", type=float, default=10, help="seconds for one solve")
    parser.add_argument("--memory", type=float, default=8, help="gigabytes for one solve")
    parser.add_argument("--seed", type=int, default=0)
    options, results = parser.parse_args(), {}
    with closing(Isolated(None, options.memory * 1e9)) as isolated:
        for scale in options.scales:
            for name in options.only or MODELS:
                row = measure(build(name, scale, options.seed), isolated, options.limit)
                results.setdefault(scale, {})[name] = row
                print(scale, name, row, flush=True)
    parts = [
        f"At scale {scale}:\n\n{details(found, options.limit)}" for scale, found in reversed(results.items())
    ]
    text = "\n\n".join([summary(results, options.limit), *parts, f"Measured on: {machine()}"])
    if options.only:
        print(text)
    else:
        publish("solvers", text)
        plot(results[max(results)], options.limit)


if __name__ == "__main__":
    main()
