"""Deblurring an image with total variation. The blur is an FFT, and never becomes a matrix."""

import cvxpy as cp
import matplotlib.pyplot as plt
import numpy as np
from scipy import fft, ndimage
from scipy.sparse.linalg import LinearOperator
from skimage import data, transform

import proxform as pf


def main(n=512):
    image = transform.resize(data.camera() / 255, (n, n))
    response = ndimage.fourier_gaussian(np.ones((n, n // 2 + 1)), sigma=1.5, n=n)

    def blur(v):
        return fft.irfft2(response * fft.rfft2(v.reshape(n, n)), (n, n)).ravel()

    observed = blur(image) + 0.01 * np.random.default_rng(0).standard_normal(n * n)
    B = pf.linear_map(
        LinearOperator((n * n, n * n), matvec=blur, rmatvec=blur)
    )  # a symmetric blur is its own adjoint
    X, target = cp.Variable((n, n)), cp.Parameter(n * n, "observed", observed)
    problem = cp.Problem(cp.Minimize(cp.sum_squares(B @ cp.vec(X, order="C") - target) / 2 + 1e-3 * cp.tv(X)))
    problem.solve(solver="PDHG", eps=1e-4)  # far finer than the noise
    before, after = (np.std(estimate.ravel() - image.ravel()) for estimate in (observed, X.value))
    print(
        problem.solver_stats.extra_stats,
        f"error per pixel: {before:.4f} blurred, {after:.4f} restored",
        sep="\n",
    )
    return problem


def draw(problem):
    restored = problem.variables()[0].value
    figure, axes = plt.subplots(1, 2, figsize=(7, 3.7), layout="constrained")
    for axis, title, image in zip(
        axes, ("blurred", "restored"), (problem.param_dict["observed"].value, restored)
    ):
        axis.imshow(image.reshape(restored.shape), cmap="gray", vmin=0, vmax=1)
        axis.set(title=title, xticks=[], yticks=[])
    return figure


if __name__ == "__main__":
    main()
