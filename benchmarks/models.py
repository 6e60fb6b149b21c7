"""Generators of models in plain CVXPY. `scale` multiplies each dimension; 1 is the benchmark's size."""

import cvxpy as cp
import numpy as np
import scipy.sparse as sp

MODELS = {}


class Draw:
    """Seeded random data, with dimensions that follow the scale."""

    def __init__(self, seed, scale):
        self.random, self.scale = np.random.default_rng(seed), scale

    def sizes(self, *full):
        return [max(3, int(size * self.scale)) for size in full]

    def normal(self, *shape):
        return self.random.normal(size=shape)

    def thin(self, rows, columns, per_row):
        places = np.repeat(np.arange(rows), per_row), self.random.integers(columns, size=rows * per_row)
        return sp.csr_array((self.normal(rows * per_row), places), shape=(rows, columns))

    def spikes(self, size, share):
        return self.normal(size) * (self.random.permutation(size) < max(1, share * size))

    def low_rank(self, order, rank):
        return self.normal(order, rank) @ self.normal(order, rank).T


def build(name, scale=1.0, seed=0):
    return MODELS[name](Draw(seed, scale))


def family(make):
    MODELS[make.__name__] = make
    return make


def dense_and_sparse(dense, sparse, per_row):
    """Register a model of a matrix twice, with the shapes that it has at scale 1."""

    def register(make):
        MODELS[f"{make.__name__}_dense"] = lambda draw: make(draw, draw.normal(*draw.sizes(*dense)))
        MODELS[f"{make.__name__}_sparse"] = lambda draw: make(draw, draw.thin(*draw.sizes(*sparse), per_row))
        return make

    return register


def minimise(objective, *constraints):
    return cp.Problem(cp.Minimize(objective), list(constraints))


@dense_and_sparse((200, 400), (1500, 3000), 30)
def lp(draw, A):
    inside, costs = draw.random.uniform(size=(2, A.shape[1]))
    x = cp.Variable(A.shape[1], name="x")
    return minimise(costs @ x, A @ x == A @ inside, x >= 0)


@dense_and_sparse((1200, 600), (5000, 2500), 10)
def simplex(draw, A):
    x = cp.Variable(A.shape[1], name="x")
    return minimise(cp.sum_squares(draw.normal(A.shape[0]) - A @ x) / 2, cp.sum(x) == 1, x >= 0)


@dense_and_sparse((400, 800), (2000, 4000), 30)
def cone(draw, A):
    (m, n), u = A.shape, cp.Variable(A.shape[1], name="u")
    b, c = draw.normal(m), draw.normal(n)
    return minimise(
        cp.sum_squares(u - 3 * draw.normal(n)) / 2, cp.norm(A @ u + b) <= c @ u + 2 * np.linalg.norm(b)
    )


@family
def kinship(draw):
    (n,) = draw.sizes(100)
    noise, X = draw.normal(n, n), cp.Variable((n, n), symmetric=True, name="X")
    return minimise(cp.sum_squares(X - noise - noise.T) / 2, X >> 0, X >= 0, cp.diag(X) == 1)


def completion_of(M, seen):
    X = cp.Variable(M.shape, name="X")
    return minimise(cp.normNuc(X), X[seen] == M[seen])


@family
def completion(draw):
    (n,) = draw.sizes(150)
    return completion_of(draw.low_rank(n, 3), draw.random.uniform(size=(n, n)) < 0.35)


@family
def ordered_logistic(draw):
    rows = max(300, int(4000 * draw.scale))
    grade, amounts = draw.random.integers(8, size=rows), draw.normal(rows, 20) * np.logspace(0, 3, 20)
    features = np.column_stack([np.eye(8)[grade], amounts])
    odds = 0.2 * grade - 1 + amounts[:, 0]
    outcome = draw.random.logistic(size=rows) < odds
    beta = cp.Variable(28, name="beta")
    return minimise(
        cp.sum(cp.logistic(cp.multiply(1 - 2.0 * outcome, features @ beta))), cp.diff(beta[:8]) >= 0
    )


def lasso_of(A, b, weight):
    x = cp.Variable(A.shape[1], name="x")
    return minimise(cp.sum_squares(A @ x - b) / 2 + weight * cp.norm1(x))


def lasso_data(draw, m, n):
    A = draw.normal(m, n)
    b = A @ draw.spikes(n, 0.02) + 0.1 * draw.normal(m)
    return A, b, 0.1 * np.abs(b @ A).max()


@family
def lasso(draw):
    return lasso_of(*lasso_data(draw, *draw.sizes(400, 2000)))


@family
def group_lasso(draw):
    m, n = draw.sizes(256, 512)
    A, X = draw.normal(m, n), cp.Variable((n, 2), name="X")
    B = A @ (draw.normal(n, 2) * (draw.spikes(n, 0.1) != 0)[:, None])
    return minimise(cp.sum_squares(A @ X - B) / 2 + 0.01 * cp.mixed_norm(X, 2, 1))


@family
def graph_fused_lasso(draw):
    (n,) = draw.sizes(3000)
    heads = np.arange(2 * n) % n
    tails = (heads + draw.random.integers(1, min(n, 20), size=2 * n)) % n
    signal, x = 3.0 * (5 * np.arange(n) // n % 2) + draw.normal(n), cp.Variable(n, name="x")
    return minimise(cp.sum_squares(x - signal) / 2 + 0.5 * cp.norm1(x[heads] - x[tails]))


@family
def dantzig(draw):
    m, n = draw.sizes(150, 500)
    A, x = draw.normal(m, n) / m**0.5, cp.Variable(n, name="x")
    b = A @ draw.spikes(n, 0.04) + 0.02 * draw.normal(m)
    return minimise(cp.norm1(x), cp.norm_inf(A.T @ (b - A @ x)) <= 0.06)


@family
def basis_pursuit(draw):
    m, n = draw.sizes(300, 1200)
    A, x = draw.normal(m, n), cp.Variable(n, name="x")
    return minimise(cp.norm1(x), A @ x == A @ draw.spikes(n, 0.03))


@family
def tv_signal(draw):
    (n,) = draw.sizes(30_000)
    steps, x = np.cumsum(draw.spikes(n, 0.003)), cp.Variable(n, name="x")
    return minimise(cp.sum_squares(x - steps - draw.normal(n)) / 2 + 8 * cp.tv(x))


@family
def tv_image(draw):
    (n,) = draw.sizes(160)
    down, across = np.mgrid[-1 : 1 : n * 1j, -1 : 1 : n * 1j]
    image, X = (down**2 + across**2 < 0.4) + 0.5 * (across > 0.3), cp.Variable((n, n), name="X")
    return minimise(cp.sum_squares(X - image - 0.1 * draw.normal(n, n)) / 2 + 0.08 * cp.tv(X))


def heavy_tailed_residual(draw, m, n):
    A = draw.normal(m, n)
    return A @ cp.Variable(n, name="x") - A @ draw.normal(n) - draw.random.standard_t(2.5, m)


@family
def huber(draw):
    return minimise(cp.sum(cp.huber(heavy_tailed_residual(draw, *draw.sizes(4000, 150)), 1.35)))


@family
def quantile(draw):
    residual = heavy_tailed_residual(draw, *draw.sizes(3000, 80))
    return minimise(cp.sum(0.5 * cp.abs(residual) + 0.3 * residual))


@family
def svm(draw):
    m, n = draw.sizes(2500, 150)
    labels, w, bias = draw.random.choice([-1.0, 1.0], m), cp.Variable(n, name="w"), cp.Variable(name="bias")
    points = draw.normal(m, n) + np.outer(labels, draw.normal(n)) / n**0.5
    return minimise(cp.sum(cp.pos(1 - cp.multiply(labels, points @ w - bias))) + 10 * cp.sum_squares(w))


@family
def portfolio(draw):
    assets, factors = draw.sizes(8000, 40)
    w, loadings = cp.Variable(assets, name="w"), draw.normal(factors, assets)
    risk = cp.sum_squares(loadings @ w) + draw.random.uniform(0.2, 1, assets) @ cp.square(w)
    return cp.Problem(cp.Maximize(draw.normal(assets) @ w - 2 * risk), [cp.sum(w) == 1, w >= 0])


@family
def graphical_lasso(draw):
    (n,) = draw.sizes(70)
    samples = draw.normal(4 * n, n)
    covariance, precision = (
        np.cov(samples + 0.6 * np.roll(samples, 1, axis=1), rowvar=False),
        cp.Variable((n, n), PSD=True),
    )
    fit = cp.log_det(precision) - cp.sum(cp.multiply(covariance, precision))
    return cp.Problem(cp.Maximize(fit - 0.15 * cp.sum(cp.abs(precision))))


@family
def robust_pca(draw):
    (n,) = draw.sizes(120)
    observed = draw.low_rank(n, 3) + 8 * draw.spikes(n * n, 0.06).reshape(n, n)
    L, S = cp.Variable((n, n), name="L"), cp.Variable((n, n), name="S")
    return minimise(cp.normNuc(L) + n**-0.5 * cp.sum(cp.abs(S)), observed == L + S)


@family
def max_entropy(draw):
    moments, n = draw.sizes(80, 3000)
    F, weights, p = draw.normal(moments, n), draw.random.exponential(size=n), cp.Variable(n, name="p")
    return cp.Problem(cp.Maximize(cp.sum(cp.entr(p))), [cp.sum(p) == 1, F @ p == F @ weights / weights.sum()])


@family
def deconvolution(draw):
    n, taps = draw.sizes(8000, 150)
    response, x = 0.95 ** np.arange(taps), cp.Variable(n, nonneg=True, name="x")
    recorded = np.convolve(response, draw.spikes(n, 0.01) ** 2) + 0.05 * draw.normal(n + taps - 1)
    return minimise(cp.sum_squares(cp.convolve(response, x) - recorded) + 0.4 * cp.sum(x))


def control_of(draw, states, inputs, horizon):
    drift = draw.normal(states, states)
    A, B = drift / np.abs(np.linalg.eigvals(drift)).max(), draw.normal(states, inputs)
    x, u = cp.Variable((horizon + 1, states), name="x"), cp.Variable((horizon, inputs), name="u")
    costs, constraints = [], [x[0] == 10 * draw.normal(states)]
    for t in range(horizon):
        costs += [cp.sum_squares(x[t + 1]), 0.2 * cp.sum_squares(u[t])]
        constraints += [x[t + 1] == A @ x[t] + B @ u[t], cp.norm_inf(u[t]) <= 0.2]
    return minimise(sum(costs), *constraints)


@family
def control(draw):
    return control_of(draw, *draw.sizes(30, 10, 100))
