"""Every atom's prox against the same minimisation, written in CVXPY and solved by Clarabel."""

import itertools

import cvxpy as cp
import numpy as np
import pytest
from scipy import special
from support import solve_tightly

from proxform.atoms import blocks, custom
from proxform.atoms.base import Atom
from proxform.atoms.functions import elementwise, exponentials, grouped, powers, spectral, variation
from proxform.atoms.sets import cones, monotone, nonconvex
from proxform.atoms.sets import simple as sets

ONE, W = np.ones(1), np.array([0.5, 2.0, 1.0, 3.0, 0.2, 1.5])
W2, ONES = W[:2], np.ones(6)
A, B = np.array([[1.0, 2, 0, 0, 1, 0], [0, 1, -1, 3, 0, 0], [1, 3, -1, 3, 1, 0]]), np.array([1.0, 2, 3])
LOW, HIGH = np.array([-np.inf, 0, -1, 0.3, 0, -2]), np.array([0.1, np.inf, 1, 0.3, 1, 2])
SLOPES = np.array([[-0.3, -1, -0.1, -0.5, -0.2]])
L1 = elementwise.TwoPiece.absolute(ONES)


def halves(x):
    return cp.reshape(x, (2, 3), order="C")


def symmetric(x):
    r = 0.5**0.5
    return cp.bmat([[x[0], r * x[1], r * x[2]], [r * x[1], x[3], r * x[4]], [r * x[2], r * x[4], x[5]]])


def tall(x):
    return cp.reshape(x, (3, 2), order="F")


def of_singular(inner):
    return spectral.OfSingularValues(ONE, inner, 3, width=6)


def of_eigen(inner):
    return spectral.OfEigenvalues(ONE, inner, 3, width=6)


def slab(least, most, lower, upper):
    return sets.Slab(ONE, (W - 0.7)[None], least * ONE, most * ONE, lower[None], upper[None], width=6)


def mean(p, w=ONES, weight=2):
    return powers.PowerMean(weight * ONE, p, w[None], width=6)


def finite_bounds(x):
    return [x[1:] >= LOW[1:], x[0] <= HIGH[0], x[2:] <= HIGH[2:]]


# Each row: the atom on six entries, and its function or its constraints in CVXPY.
TABLE = {
    "square": (elementwise.Square(W), lambda x: W @ cp.square(x) / 2),
    "pinball": (
        elementwise.TwoPiece(W, -0.1 * ONES, 0.9 * ONES),
        lambda x: W @ cp.maximum(-0.1 * x, 0.9 * x),
    ),
    "huber": (elementwise.Huber(W, 0.7 * ONES), lambda x: W @ cp.huber(x, 0.7) / 2),
    "logistic": (elementwise.Logistic(W), lambda x: W @ cp.logistic(x)),
    "exp": (elementwise.Exp(W), lambda x: W @ cp.exp(x)),
    "log": (elementwise.NegLog(W), lambda x: -W @ cp.log(x)),
    "entropy": (elementwise.NegEntropy(W), lambda x: -W @ cp.entr(x)),
    "power": (powers.Power(W, 2.7), lambda x: W @ cp.power(x, 2.7, approx=False)),
    "power of abs": (powers.Power(W, 1.5, 1.0), lambda x: W @ cp.power(cp.abs(x), 1.5)),
    "power of pos": (powers.Power(W, 1.1, 0.0), lambda x: W @ cp.power(cp.pos(x), 1.1, approx=False)),
    "squared hinge": (powers.Power(W, 2.0, 0.0), lambda x: W @ cp.square(cp.pos(x))),
    "sqrt": (powers.Power(W, 0.5), lambda x: -W @ cp.sqrt(x)),
    "inv_pos": (powers.Power(W, -1.0), lambda x: W @ cp.inv_pos(x)),
    "3-norm": (mean(3.0), lambda x: 2 * cp.pnorm(x, 3)),
    "1.2-norm": (mean(1.2), lambda x: 2 * cp.pnorm(x, 1.2)),
    "0.5-norm": (mean(0.5, weight=0.1), lambda x: -0.1 * cp.pnorm(x, 0.5)),
    "harmonic": (mean(-1.0, weight=20), lambda x: -20 * cp.pnorm(x, -1)),
    "geo_mean": (mean(0.0, W / W.sum(), 10), lambda x: -10 * cp.geo_mean(x, W, approx=False)),
    "tr_inv": (of_eigen(powers.Power(np.ones(3), -1.0)), lambda x: cp.tr_inv(symmetric(x))),
    "3-ball": (powers.PowerBall(ONE, 2 * ONE, 3.0, width=6), lambda x: [cp.pnorm(x, 3) <= 2]),
    "one-sided ball": (
        powers.PowerBall(ONE, ONE, 1.5, 0.0, width=6),
        lambda x: [cp.sum(cp.pos(x) ** 1.5) <= 1],
    ),
    "norm2": (grouped.Norm2(W2, width=3), lambda x: W2 @ cp.norm(halves(x), axis=1)),
    "norm_inf": (grouped.NormInf(W2, width=3), lambda x: W2 @ cp.max(cp.abs(halves(x)), axis=1)),
    "max": (grouped.SumLargest(W2, 1.0, width=3), lambda x: W2 @ cp.max(halves(x), axis=1)),
    "sum_largest": (grouped.SumLargest(ONE, 2.5, width=6), lambda x: cp.sum_largest(x, 2.5)),
    "dotsort": (grouped.SortedSum(ONE, np.sort(W - 1)[None], width=6), lambda x: cp.dotsort(x, W - 1)),
    "log_sum_exp": (grouped.LogSumExp(W2, width=3), lambda x: W2 @ cp.log_sum_exp(halves(x), axis=1)),
    "rel_entr": (grouped.RelativeEntropy(W[:3], width=2), lambda x: W[:3] @ cp.rel_entr(x[::2], x[1::2])),
    "tv": (
        variation.TotalVariation(ONE, SLOPES, -2 * SLOPES, width=6),
        lambda x: cp.sum(
            cp.maximum(cp.multiply(SLOPES[0], cp.diff(x)), cp.multiply(-2 * SLOPES[0], cp.diff(x)))
        ),
    ),
    "nuclear": (of_singular(elementwise.TwoPiece.absolute(np.ones(2))), lambda x: cp.normNuc(tall(x))),
    "spectral": (of_singular(grouped.NormInf(ONE, width=2)), lambda x: cp.sigma_max(tall(x))),
    "lambda_max": (of_eigen(grouped.SumLargest(ONE, 1.0, width=3)), lambda x: cp.lambda_max(symmetric(x))),
    "log_det": (of_eigen(elementwise.NegLog(np.ones(3))), lambda x: -cp.log_det(symmetric(x))),
    "envelope": (blocks.Envelope(ONE, L1, 0.5, width=6), lambda x: cp.sum(cp.huber(x, 0.5))),
    "domain": (blocks.Domain(W, elementwise.NegLog(W)), lambda x: [x >= 0]),
    "box": (sets.Box(ONES, LOW, HIGH), finite_bounds),
    "hyperplane in a box": (slab(1, 1, LOW, HIGH), lambda x: [(W - 0.7) @ x == 1, *finite_bounds(x)]),
    "halfspace": (slab(-np.inf, -1, -np.inf * ONES, np.inf * ONES), lambda x: [(W - 0.7) @ x <= -1]),
    "chains in a box": (
        monotone.Monotone(ONE, np.array([[1, 1, 0, 1, 1, 0]], bool), LOW[None], HIGH[None], width=6),
        lambda x: [cp.diff(x[:3]) >= 0, cp.diff(x[3:]) >= 0, *finite_bounds(x)],
    ),
    "affine set": (sets.AffineSet(ONE, A, B, width=6), lambda x: [A[:2] @ x == B[:2]]),
    "2-ball": (sets.Ball2(np.ones(2), W2, width=3), lambda x: [cp.norm(halves(x), axis=1) <= W2]),
    "1-ball": (sets.Ball1(np.ones(2), W2, width=3), lambda x: [cp.sum(cp.abs(halves(x)), axis=1) <= W2]),
    "nuclear ball": (of_singular(sets.Ball1(ONE, ONE, width=2)), lambda x: [cp.normNuc(tall(x)) <= 1]),
    "spectral ball": (of_singular(sets.Box.between(-1, 1, 2)), lambda x: [cp.sigma_max(tall(x)) <= 1]),
    "second-order": (
        cones.SecondOrderCone(np.ones(2), width=3),
        lambda x: [cp.SOC(x[::3], halves(x)[:, 1:], 1)],
    ),
    "rotated": (cones.RotatedCone(ONE, width=6), lambda x: [cp.quad_over_lin(x[2:], 2 * x[1]) <= x[0]]),
    "exponential": (
        cones.ExponentialCone(np.ones(2), width=3),
        lambda x: [cp.ExpCone(x[::3], x[1::3], x[2::3])],
    ),
    "power cone": (
        cones.PowerCone(np.ones(2), np.array([[0.3, 0.7], [0.9, 0.1]]), width=3),
        lambda x: [cp.PowCone3D(x[::3], x[1::3], x[2::3], [0.3, 0.9])],
    ),
    "PSD": (spectral.PSDCone(ONE, 3, width=6), lambda x: [symmetric(x) >> 0]),
    "sublevel": (custom.Epigraph(ONE, L1, 1.0, width=6), lambda x: [cp.norm1(x) <= 1]),
    "epigraph": (custom.Epigraph(ONE, L1.select(np.arange(5)), width=6), lambda x: [cp.norm1(x[1:]) <= x[0]]),
}


@pytest.mark.filterwarnings("ignore:Solution may be inaccurate")
@pytest.mark.parametrize("name", TABLE)
def test_prox_is_the_minimiser(name, rng):
    atom, written = TABLE[name]
    for _ in range(6):
        v, step, x = 2 * rng.standard_normal(6), atom.pool(rng.lognormal(size=6)), cp.Variable(6)
        function, constraints = (0, written(x)) if atom.is_set else (written(x), [])
        distance = cp.sum_squares(cp.multiply(x - v, step**-0.5)) / 2
        solve_tightly(cp.Problem(cp.Minimize(function + distance), constraints))
        ours = atom.prox(v.copy(), step)
        np.testing.assert_allclose(ours, x.value, atol=3e-4)
        if not atom.is_set:
            x.value = ours
            assert atom.value(ours) == pytest.approx(function.value, abs=1e-9)


@pytest.mark.parametrize("name", sorted(set(TABLE) - {"sublevel", "epigraph"}))
def test_prox_is_firmly_nonexpansive_at_any_magnitude(name, rng):
    atom = TABLE[name][0]
    for size, length in itertools.product([1e-9, 1e-3, 1, 1e4, 1e12], [1e-40, 1e-6, 1, 1e9]):
        for _ in range(10):
            u, v = size * rng.standard_normal((2, 6)) * rng.choice([0, 1e-6, 1, 1, 1], (2, 6))
            with np.errstate(all="ignore"):
                p, q = (atom.prox(w.copy(), np.full(6, length)) for w in (u, v))
            scale = size + np.abs(p).max() + length * (not atom.is_set)
            assert (p - q) @ (p - q) <= (p - q) @ (u - v) + 1e-11 * scale**2


@pytest.mark.parametrize("name", [name for name, (atom, _) in TABLE.items() if atom.smooth])
def test_gradient_matches_differences(name, rng):
    atom, x = TABLE[name][0], rng.standard_normal(6)
    differences = [(atom.value(x + d) - atom.value(x - d)) / 2e-6 for d in 1e-6 * np.eye(6)]
    np.testing.assert_allclose(atom.gradient(x), differences, atol=1e-6)


def prox_jacobian(face, step):
    """dz minimises ‖dz − dv‖²/step + Σ stiffness·row², over itself and the auxiliary entries."""
    B = np.zeros((face.stiffness.size, face.size + face.auxiliary))
    np.add.at(B, (face.rows, face.columns), face.values)
    if face.basis:
        B[:, : face.size] = np.reshape([face.basis[1](row[: face.size]) for row in B], (-1, face.size))
    H = np.diag(np.r_[1 / step, np.zeros(face.auxiliary)])
    system = np.block([[H, B.T], [B, -np.diag(1 / face.stiffness)]])
    unit = np.abs(system).max(axis=1) ** -0.5
    inverse = unit[:, None] * np.linalg.pinv(unit[:, None] * system * unit) * unit
    return inverse[: face.size, : face.size] / step


@pytest.mark.parametrize("name", TABLE)
def test_face_is_the_derivative_of_the_prox(name, rng):
    atom = TABLE[name][0]
    for size in np.geomspace(0.1, 4, 30):
        v, t = size * rng.standard_normal(6), rng.lognormal(size=atom.weight.size)
        step = t.repeat(atom.width)
        with np.errstate(all="ignore"):
            J = prox_jacobian(atom.face(v.reshape(t.size, -1), t), step)
        differences = [(atom.prox(v + d, step) - atom.prox(v - d, step)) / 2e-6 for d in 1e-6 * np.eye(6)]
        np.testing.assert_allclose(J, np.transpose(differences), atol=1e-4)
        np.testing.assert_allclose(J * step, (J * step).T, atol=1e-8)  # forward and reverse mode are one


@pytest.mark.parametrize("name", ["PSD", "log_det", "lambda_max", "nuclear", "spectral", "nuclear ball"])
@pytest.mark.parametrize("size", [-2.0, 0.1, 2.0])
def test_face_at_a_repeated_eigenvalue(name, size):
    atom = TABLE[name][0]
    v = size * np.array([1.0, 0, 0, 1, 0, 1] if hasattr(atom, "order") else [1.0, 0, 0, 0, 1, 0])
    with np.errstate(all="ignore"):
        J = prox_jacobian(atom.face(v[None], ONE), ONES)
    differences = [(atom.prox(v + d, ONES) - atom.prox(v - d, ONES)) / 2e-6 for d in 1e-6 * np.eye(6)]
    np.testing.assert_allclose(J, differences, atol=1e-4)


@pytest.mark.parametrize("shape", [(40, 60), (150, 120)])
@pytest.mark.parametrize("threshold", [1e-9, 3.0, 1e3])
def test_large_singular_value_thresholding_matches_the_svd(shape, threshold, rng):
    inner = elementwise.TwoPiece.absolute(np.ones(min(shape)))
    atom = spectral.OfSingularValues(ONE, inner, shape[0], width=shape[0] * shape[1])
    for rank in (3, 3, 3, 12, 2):
        M = rng.standard_normal((shape[0], rank)) @ rng.standard_normal((rank, shape[1]))
        M += 1e-7 * rng.standard_normal(shape)
        U, sigma, Vt = np.linalg.svd(M, full_matrices=False)
        ours = atom.prox(M.ravel(order="F"), np.full(M.size, threshold)).reshape(shape, order="F")
        np.testing.assert_allclose(ours, U * np.maximum(sigma - threshold, 0) @ Vt, atol=1e-9)


def test_sparse_projection_beats_every_support(rng):
    atom = nonconvex.SparseSet(ONE, 2, -ONES[None], np.inf * ONES[None], width=6)
    for _ in range(20):
        v, step = 2 * rng.standard_normal(6), rng.lognormal(size=6)
        candidates = [
            np.maximum(v, -1) * np.isin(range(6), kept) for kept in itertools.combinations(range(6), 2)
        ]
        np.testing.assert_array_equal(
            atom.prox(v, step), min(candidates, key=lambda x: (x - v) ** 2 @ (1 / step))
        )


def test_other_nonconvex_projections():
    pairs = nonconvex.Complementary(np.ones(3), width=2).prox(np.array([2.0, 1, -1, 3, -1, -2]), ONES)
    np.testing.assert_array_equal(pairs, [2, 0, 0, 3, 0, 0])
    sphere = nonconvex.Sphere(np.ones(2), np.array([10.0, 1]), nonnegative=True, width=3)
    np.testing.assert_allclose(sphere.prox(np.array([3.0, -1, 4, -3, -1, -2]), ONES), [6, 0, 8, 0, 1, 0])
    whole = nonconvex.Integers(np.ones(3), np.zeros(3), np.full(3, 2.0))
    np.testing.assert_array_equal(whole.prox(np.array([-1.2, 0.6, 7]), np.ones(3)), [0, 1, 2])


def test_joined_atoms_act_as_their_parts(rng):
    for atom, _ in TABLE.values():
        if atom.kind() != id(atom) and not isinstance(atom, blocks.Envelope):
            v, both = rng.standard_normal(12), Atom.join.__func__(type(atom), [atom, atom])
            np.testing.assert_allclose(both.prox(v, np.ones(12))[6:], atom.prox(v[6:], ONES), atol=1e-12)


def test_omega_is_scipys_at_any_magnitude():
    z = np.concatenate([np.linspace(-700, 50, 3001), np.geomspace(50, 1e300, 300)])
    np.testing.assert_allclose(exponentials.omega(z), special.wrightomega(z), rtol=1e-12)


def test_the_logistic_prox_meets_its_equation(rng):
    v, t = rng.standard_normal(2000) * 10 ** rng.uniform(-3, 4, 2000), 10 ** rng.uniform(-6, 6, 2000)
    x = exponentials.logistic_prox(v, t)
    assert (np.abs(x + t * special.expit(x) - v) <= 1e-10 * (1 + np.abs(v) + t)).all()
