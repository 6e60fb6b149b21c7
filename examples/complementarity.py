"""Linear complementarity: y = Ax + b with x ≥ 0, y ≥ 0 and xᵢyᵢ = 0. SCS and Clarabel do not apply."""

import cvxpy as cp
import matplotlib.pyplot as plt
import numpy as np

import proxform as pf


def main(n=30):
    rng = np.random.default_rng(0)
    root, b = rng.standard_normal((n, n)), rng.standard_normal(n)
    x, y = cp.Variable(n, name="x"), cp.Variable(n, name="y")
    problem = cp.Problem(cp.Minimize(cp.sum_squares(y - root @ root.T @ x - b) / 2), [pf.complementary(x, y)])
    problem.solve(solver="PDA", nonconvex=True)
    print(f"loss {problem.value:.1e}, largest product {np.max(x.value * y.value)}")
    return problem


def draw(problem):
    figure, axis = plt.subplots(figsize=(4, 3), layout="constrained")
    axis.plot(*(problem.var_dict[name].value for name in "xy"), "o", alpha=0.6)
    axis.set(xlabel="x", ylabel="y", title="each pair lies on an axis")
    return figure


if __name__ == "__main__":
    main()
