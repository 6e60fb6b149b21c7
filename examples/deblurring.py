"""Deblurring an image with total variation. The blur is an FFT, and never becomes a matrix."""

import cvxpy as cp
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
    X = cp.Variable((n, n))
    problem = cp.Problem(
        cp.Minimize(cp.sum_squares(B @ cp.vec(X, order="C") - observed) / 2 + 1e-3 * cp.tv(X))
    )
    problem.solve(solver="PDHG", eps=1e-4)  # far finer than the noise
    before, after = (np.std(estimate.ravel() - image.ravel()) for estimate in (observed, X.value))
    print(
        problem.solver_stats.extra_stats,
        f"error per pixel: {before:.4f} blurred, {after:.4f} restored",
        sep="\n",
    )
    return problem


if __name__ == "__main__":
    main()
