"""An MRI scan from a third of its Fourier coefficients. The DFT matrices are applied by FFT."""

import cvxpy as cp
import matplotlib.pyplot as plt
import numpy as np
from skimage import data, transform

import proxform  # noqa: F401


def main(n=256):
    rng, image = np.random.default_rng(0), transform.resize(data.shepp_logan_phantom(), (n, n))
    F, frequencies = np.fft.fft(np.eye(n), norm="ortho"), np.abs(np.fft.fftfreq(n))
    lines = rng.random(n) < 1 / (1 + (12 * frequencies) ** 2) + 0.1  # most of the low ones
    kept, noise = np.outer(lines, np.ones(n)), rng.normal(0, 0.01, (n, n, 2)) @ [1, 1j]
    scan = cp.Parameter((n, n), "scan", kept * (F @ image @ F.T + noise), complex=True)

    X = cp.Variable((n, n), bounds=[0, 1])
    misfit = cp.sum_squares(cp.multiply(kept, F @ X @ F.T) - scan)
    problem = cp.Problem(cp.Minimize(misfit + 0.01 * cp.tv(X)))
    problem.solve(solver="PDHG", eps=1e-4)  # far finer than the noise
    print(problem.solver_stats.extra_stats)
    print(f"{lines.mean():.0%} of the lines; error per pixel {np.std(X.value - image):.4f}")
    return problem


def draw(problem):
    scan = problem.param_dict["scan"].value
    panels = {
        "measured coefficients": np.fft.fftshift(np.abs(scan)) ** 0.3,
        "the others set to zero": np.fft.ifft2(scan, norm="ortho").real,
        "with total variation": problem.variables()[0].value,
    }
    figure, axes = plt.subplots(1, 3, figsize=(8, 3), layout="constrained")
    for axis, (title, picture) in zip(axes, panels.items()):
        axis.imshow(picture, cmap="gray", vmin=0, vmax=1)
        axis.set(title=title, xticks=[], yticks=[])
    return figure


if __name__ == "__main__":
    main()
