"""pf.explain(problem).plot()."""

import pickle

import cvxpy as cp
import matplotlib.pyplot as plt
import numpy as np
import pytest
from matplotlib.text import Annotation, Text

import proxform as pf

LABEL = "<b>$x$ & _y"


@pytest.fixture(autouse=True)
def close_figures():
    yield
    plt.close("all")


def workshop():
    x = cp.Variable(2, name="x")
    rules = [(x[0] + 3 * x[1] <= 6).set_label(LABEL), (x[0] <= 3).set_label("_wood"), x >= 0]
    return x, cp.Problem(cp.Maximize(3 * x[0] + 2 * x[1]), rules)


def drawn(problem, limits=(), **options):
    return pf.explain(problem, **options).plot(*limits).axes[0]


def as_shown(artist):
    """What matplotlib draws, unless it takes the text for mathematics."""
    texts = [text._preprocess_math(text.get_text()) for text in artist.findobj(Text)]
    return [words.strip("\u200b") for words, mathematics in texts if not mathematics]


def line(axis, label):
    return next(line.get_xydata() for line in axis.lines if line.get_label() == label)


def is_shaded(axis, point):
    return any(
        path.contains_point(point)
        for shape in axis.collections
        if shape.zorder == 0
        for path in shape.get_paths()
    )


def test_the_plane_has_the_set_the_optimum_its_normals_and_the_iterates():
    x, problem = workshop()
    problem.solve(solver="PDHG", history="iterates")
    axis = drawn(problem)
    assert {LABEL, "_wood", "constraint 2", "feasible set"} <= set(as_shown(axis.get_legend()))
    assert is_shaded(axis, (2.8, 0.9)) and not is_shaded(axis, (2.8, 1.2)) and not is_shaded(axis, (1, -0.2))
    np.testing.assert_allclose(line(axis, "optimum"), [[3, 1]], atol=1e-5)
    np.testing.assert_array_equal(line(axis, "iterates"), problem.solver_stats.extra_stats.path(x))
    arrows = np.array([np.subtract(arrow.xy, arrow.xyann) for arrow in axis.findobj(Annotation)])
    arrows /= np.linalg.norm(arrows, axis=1, keepdims=True)
    np.testing.assert_allclose(arrows, [np.array([1, 3]) / np.sqrt(10), [1, 0]], atol=1e-4)


def test_drawing_solves_nothing_of_the_user_s():
    x, problem = workshop()
    assert "optimum" not in as_shown(drawn(problem).get_legend())
    assert problem.status is None and x.value is None and problem.constraints[0].dual_value is None


a, b = cp.Variable(), cp.Variable()
p, q = cp.Variable(pos=True), cp.Variable(pos=True)


@pytest.mark.parametrize(
    ("problem", "inside", "outside"),
    [
        (cp.Problem(cp.Minimize(-a), [b >= cp.abs(a)]), (0, 0.5), (0.6, 0.2)),
        (cp.Problem(cp.Minimize(a), [cp.SOC(1e4, cp.hstack([a - 1e6, b]))]), (1e6, 9e3), (1.009e6, 9e3)),
        (cp.Problem(cp.Minimize(a), [cp.inv_pos(a) <= b, b <= 2, a <= 2]), (1, 1.5), (0.6, 1)),
        (cp.Problem(cp.Minimize(a), [cp.bmat([[1 + a, b], [b, 1 - a]]) >> 0]), (0.6, 0.6), (0.8, 0.8)),
        (cp.Problem(cp.Maximize(p * q), [p + 2 * q <= 1000]), (400, 200), (700, 300)),
    ],
)
def test_the_window_finds_the_feasible_set(problem, inside, outside):
    axis = drawn(problem, gp=not problem.is_dcp())
    assert is_shaded(axis, inside) and not is_shaded(axis, outside)
    assert axis.viewLim.contains(*outside)


def test_an_infeasible_model_shows_the_constraints_that_miss_each_other():
    axis = drawn(cp.Problem(cp.Minimize(a), [a >= 30, cp.square(a - 10) + cp.square(b) <= 1]))
    assert axis.viewLim.contains(30, 0) and axis.viewLim.contains(9, 0)
    assert "feasible set" not in as_shown(axis.get_legend())


def test_a_larger_model_is_drawn_as_blocks(rng):
    w, v = cp.Variable(8, name=LABEL), cp.Variable(3)
    rule = (rng.standard_normal((5, 3)) @ v == 1).set_label(LABEL)
    explanation = pickle.loads(pickle.dumps(pf.explain(cp.Problem(cp.Minimize(cp.norm1(w)), [rule]))))
    axis = explanation.plot().axes[0]
    assert {f"{LABEL}\n8", "x\n3", f"C₂: equation\n{LABEL}"} <= set(as_shown(axis))
    blocks = [np.asarray(image.get_array()) for image in axis.images]
    for block, expected in zip(blocks, [np.eye(8), np.zeros((8, 3)), np.zeros((5, 8)), np.ones((5, 3))]):
        np.testing.assert_array_equal(block, expected)
    assert len(blocks) == 4
    with pytest.raises(ValueError, match="plane of two variables"):
        explanation.plot(xlim=(0, 1))


def test_limits():
    assert drawn(workshop()[1], [(-1, 9), (0, 2)]).axis() == (-1, 9, 0, 2)
    with pytest.raises(ValueError, match="ylim must be two finite numbers"):
        drawn(workshop()[1], [(0, 1), (2, 0)])
