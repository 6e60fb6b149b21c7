"""Large programs and images, beside PDLP and PyProximal and at ten times the size."""

import sys
import time

import cvxpy as cp
import numpy as np
import psutil
import scipy.sparse as sp
from costs import apart, peak, solve_time
from models import Draw, minimise
from page import machine, publish, table
from skimage import data, transform

LIMIT = 60.0  # seconds for one solve
IMAGE_EPS, IMAGE_ERROR = 1e-4, 1e-3  # PDHG's eps, and how near to its objective PyProximal must come


def equations(draw, size):
    A = draw.thin(int(8000 * size), int(20_000 * size), 12)
    x = cp.Variable(A.shape[1])
    return minimise(
        draw.random.uniform(0.1, 1, x.size) @ x, A @ x == A @ draw.spikes(x.size, 0.6) ** 2, x >= 0
    )


def cover(draw, size):
    A = abs(draw.thin(int(15_000 * size), int(60_000 * size), 30)).sign()
    x = cp.Variable(A.shape[1])
    return minimise(draw.random.uniform(1, 50, x.size) @ x, A @ x >= 1, x >= 0)


def assignment(draw, size):
    """Each job is offered to five machines, whose hours are limited."""
    jobs, machines = int(30_000 * size), int(600 * size)
    hours = abs(draw.thin(5 * jobs, machines, 1)).T
    X = cp.Variable((5, jobs))
    x, pay = cp.vec(X, order="F"), hours.sum(axis=0) * draw.random.uniform(1, 2, 5 * jobs)
    return minimise(-pay @ x, hours @ x <= 0.15 * hours.sum(axis=1), cp.sum(X, axis=0) <= 1, x >= 0)


class Picture:
    """min ‖A(X) − Y‖² + weight·tv(X) with X in [0, 1]. A is `seen` in CVXPY, and `forward` on arrays."""

    def __init__(self, kind, side):
        draw, image = Draw(0, 1), transform.resize(data.astronaut().mean(axis=2) / 255, (side, side))
        if kind == "deblurring":
            B = sp.diags_array(np.hanning(13)[1:-1] / 6, offsets=range(-5, 6), shape=(side, side)).tocsr()
            self.weight, seen = 0.003, lambda X: B @ X @ B.T
            self.forward = self.adjoint = seen
        elif kind == "inpainting":
            known = 1.0 * (draw.random.random((side, side)) < 0.4)
            self.weight, seen = 0.02, lambda X: cp.multiply(known, X)
            self.forward = self.adjoint = lambda X: known * X
        else:
            F = np.fft.fft(np.eye(side), norm="ortho")
            lines = draw.random.random(side) < 1 / (1 + (12 * np.fft.fftfreq(side)) ** 2) + 0.1
            self.weight, seen = 0.01, lambda X: cp.multiply(np.outer(lines, np.ones(side)), F @ X @ F.T)
            self.forward = lambda X: lines[:, None] * np.fft.fft2(X, norm="ortho")
            self.adjoint = lambda Z: np.fft.ifft2(lines[:, None] * Z, norm="ortho").real
        self.Y, X = (
            self.forward(image + 0.02 * draw.normal(side, side)),
            cp.Variable((side, side), bounds=[0, 1]),
        )
        self.problem = minimise(cp.sum_squares(seen(X) - self.Y) + self.weight * cp.tv(X))


PROGRAMS, PICTURES = (
    {make.__name__: make for make in (equations, cover, assignment)},
    ("deblurring", "inpainting", "MRI"),
)


def build(name, size):
    return (
        PROGRAMS[name](Draw(0, 1), size)
        if name in PROGRAMS
        else Picture(name, round(256 * size**0.5)).problem
    )


def warm_up(name):
    build(name, 0.3).solve(solver="PDHG", max_iters=100, factor=False, polish=False)


def by_cvxpy(name, solver):
    """Seconds, and the objective. An answer that is not optimal and feasible to 1e-4 has none."""
    if solver == "PDHG":
        warm_up(name)
    options = {"time_limit_sec": LIMIT} if solver == "PDLP" else {"time_limit": LIMIT}
    seconds = solve_time(
        problem := build(name, 1), solver, **options, **{"eps": IMAGE_EPS} if name in PICTURES else {}
    )
    met = problem.status == "optimal" and all(
        np.max(c.violation()) <= 1e-4 * (1 + np.abs(c.args[1].value).max()) for c in problem.constraints
    )
    return (seconds, problem.value) if met else (LIMIT, np.nan)


def by_pyproximal(name, target):
    """Chambolle-Pock at the best of four ratios of its steps. Only its steps are timed."""
    import pylops
    import pyproximal

    picture, best = Picture(name, 256), LIMIT
    Y, shape = picture.Y.ravel().view(float), picture.Y.shape
    A = pylops.FunctionOperator(
        lambda x: picture.forward(x.reshape(shape)).ravel().view(float),
        lambda y: picture.adjoint(y.view(picture.Y.dtype).reshape(shape)).ravel(),
        Y.size,
        picture.Y.size,
    )
    inside = np.zeros((2, *shape))
    inside[:, :-1, :-1] = 1  # CVXPY's total variation leaves out the last row and column
    K = pylops.VStack([A, pylops.Diagonal(inside.ravel()) * pylops.Gradient(shape, kind="forward")])
    h = pyproximal.VStack(
        [pyproximal.L2(b=Y, sigma=2), pyproximal.L21(2, picture.weight)], nn=[Y.size, inside.size]
    )
    for tau in (3, 1, 10, 0.3):
        x, y, spent = picture.adjoint(picture.Y).clip(0, 1).ravel(), None, 0.0
        while spent < best and h(K * x) > target:
            started = time.perf_counter()
            x, y = pyproximal.optimization.primaldual.PrimalDual(
                pyproximal.Box(0, 1), h, K, x, tau, 1 / (9.1 * tau), y0=y, niter=10, returny=True
            )
            spent += time.perf_counter() - started
        best = min(best, spent)
    return best, target if best < LIMIT else np.nan


def peers():
    rows, ratios = [], []
    for name in (*PROGRAMS, *PICTURES):
        ours = apart(by_cvxpy, name, "PDHG")
        if name in PROGRAMS:
            peer, theirs = "PDLP", apart(by_cvxpy, name, "PDLP")
        else:
            peer, theirs = "PyProximal", apart(by_pyproximal, name, ours[1] * (1 + IMAGE_ERROR))
        assert not ours[1] - theirs[1] > 1e-4 * abs(ours[1]), f"{peer} has found a better answer to {name}"
        ratios.append(ours[0] / theirs[0])
        cells = ["unsolved" if np.isnan(value) else f"{seconds:.2f}" for seconds, value in (ours, theirs)]
        rows.append([name, cells[0], peer, cells[1], f"{ratios[-1]:.2f}"])
    mean = f"The geometric mean of the ratios is {np.exp(np.log(ratios).mean()):.2f}."
    header = ["model", "PDHG (s)", "peer", "its time (s)", "ratio"]
    return f"{table(header, rows)}\n\n{mean}\n\nMeasured on: {machine()}"


def grown(name, size):
    """Nonzeros or pixels, seconds to reduce and for a step, the peak in bytes, and the bytes of the data."""
    warm_up(name)
    before, problem = psutil.Process().memory_info().rss, build(name, size)
    values = [constant.value for constant in problem.constants()]
    stored = sum(
        v.data.nbytes + v.indices.nbytes + v.indptr.nbytes if sp.issparse(v) else v.nbytes for v in values
    )
    problem.solve(solver="PDHG", max_iters=200, eps=1e-12, factor=False, polish=False)
    history = problem.solver_stats.extra_stats.history
    step = (history["seconds"][-1] - history["seconds"][1]) / (history["step"][-1] - history["step"][1])
    count = sum(v.nnz for v in values if sp.issparse(v)) if name in PROGRAMS else problem.variables()[0].size
    return count, problem.compilation_time, step, peak() - before, stored


def growth():
    rows = []
    for name, size in (("equations", 10.5), ("cover", 2.25), ("deblurring", 1.6), ("inpainting", 1.6)):
        for factor in (1, 10):
            count, reducing, step, memory, stored = apart(grown, name, size * factor)
            each = (
                f"{step * 1e3:.1f}",
                f"{step * 1e9 / count:.1f}",
                f"{memory / 1e6:.0f}",
                f"{memory / count:.0f}",
            )
            rows.append([name, f"{count:,}", f"{reducing:.2f}", *each, f"{memory / stored:.1f}"])
    header = [
        "model",
        "nonzeros or pixels",
        "reducing (s)",
        "a step (ms)",
        "for each (ns)",
        "peak (MB)",
        "for each (bytes)",
    ]
    return table([*header, "over the data"], rows)


if __name__ == "__main__":
    for section in sys.argv[1:] or ("peers", "growth"):
        publish(section, {"peers": peers, "growth": growth}[section]())
