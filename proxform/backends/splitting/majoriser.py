"""Solves with H + ρ·DᵀD, where H bounds the curvature of the smooth part."""

import numpy as np

from proxform import costs, deadline
from proxform.arrays import Array, dense
from proxform.backends.splitting.smooth_part import Split
from proxform.linalg.plans import best_plan
from proxform.linalg.systems import ConjugateGradients
from proxform.operators import Operator, stack

SPECTRAL_ORDER = 1500  # up to this size one eigendecomposition, which serves every ρ, is the cheapest way
RIDGE = 1e-10  # relative; keeps the matrix definite where nothing curves, and moves no fixed point


def diagonal_gram(D: Operator) -> Array | None:
    """The diagonal of DᵀD, if it has no other entries."""
    probe = 2 + np.sin(np.arange(1.0, D.shape[1] + 1))
    ones, image = (D.adjoint(D.apply(v)) for v in (np.ones(probe.size), probe))
    return ones if np.allclose(image, ones * probe, rtol=1e-12, atol=0) else None


class Majoriser:
    """By a cached eigendecomposition if DᵀD is a multiple of I, else by a factor, else by CG."""

    def __init__(self, split: Split) -> None:
        loss, D, n = split.f.form, split.D, split.form.size
        self.q, self.W, self.m = (
            loss.f.q,
            np.where(np.isfinite(split.f.curvatures), split.f.curvatures, 1.0),
            D.shape[0],
        )
        K, P = stack([loss.K, D], n), loss.f.P
        self.ridge = RIDGE * (self.q.mean() + K.entrywise(2).adjoint(np.ones(K.shape[0])).mean() or 1.0)
        gram, self.spectrum = diagonal_gram(D), None
        explicit = np.isfinite(loss.K.entries + (0 if P is None else P.entries))
        if gram is not None and gram.min() == gram.max() > 0 and n <= SPECTRAL_ORDER and explicit:
            deadline.require(costs.dense_factor(n, loss.h.size, loss.K.entries) + costs.eigendecomposition(n))
            X = loss.K.matrix()
            H = np.diag(self.q) + dense(X.T @ (X * self.W[:, None])) + (0 if P is None else dense(P.matrix()))
            self.spectrum, self.count = np.linalg.eigh(H), gram[0]
        else:
            plan = best_plan(K, P) if loss.f.convex else None
            self.system = (ConjugateGradients if plan is None else plan.system)(K, P)

    def solve(self, r: Array, rho: float) -> Array:
        if self.spectrum is not None:
            values, Q = self.spectrum
            return Q @ (r @ Q / (values + rho * self.count))
        self.system.factor(
            self.q + self.ridge * min(rho, 1e6), np.concatenate((self.W, np.full(self.m, rho)))
        )
        return self.system.solve(r)
