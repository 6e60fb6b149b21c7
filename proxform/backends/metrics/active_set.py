"""A head start for a re-solve of penalised least squares: Newton's method on the last solution's support.

After a small change of the data, the support changes in a few entries, and on a fixed support the problem
is one linear system. The result is only a candidate, which the stopping test judges like any other point.
"""

import numpy as np

from proxform.arrays import Array, dense
from proxform.atoms.functions.elementwise import Square, TwoPiece
from proxform.atoms.sets.simple import Box
from proxform.backends.splitting.smooth_part import Loss
from proxform.backends.workspace import Workspace
from proxform.linalg.systems import FLOP

ROUNDS = 12  # changes of the support, before the first-order method takes over
WORTH = 30  # a round may cost as much as this many products with K


def newton_on_support(work: Workspace, x: Array) -> Array | None:
    form, K = work.form, work.form.K
    piecewise_linear = all(isinstance(block.atom, TwoPiece | Box) for block in form.g)
    squares = form.terms and all(isinstance(term.atom, Square) for term in form.terms)
    if not (piecewise_linear and squares and form.f.P is None and np.isfinite(K.entries)):
        return None
    loss, m = Loss(form), K.shape[0]
    W = loss.curvatures
    if work.kept.column_squares is None:
        work.kept.column_squares = K.entrywise(2).adjoint(np.ones(m))
    step = 1 / np.maximum(W.mean() * work.kept.column_squares + form.f.q, 1e-150)
    pattern = None
    for _ in range(ROUNDS):
        v = x - step * loss.gradient(x)
        p, nudge = form.g.prox(v, step), 1e-9 * (np.abs(v) + work.scaling.primal * work.scaling.E)
        free = np.flatnonzero(form.g.prox(v + nudge, step) != p)
        slopes = ((v - p) / step)[free]
        if pattern == (pattern := (free.tobytes(), (slopes > 0).tobytes(), np.delete(p, free).tobytes())):
            return x
        if free.size > m or m * free.size * (1 + FLOP * free.size) > WORTH * (K.cost + 1e4):
            return None
        A = dense(K.columns(free)) * np.sqrt(W)[:, None]
        x = p.copy()
        try:
            x[free] -= np.linalg.solve(A.T @ A + np.diag(form.f.q[free]), loss.gradient(p)[free] + slopes)
        except np.linalg.LinAlgError:
            return None
    return None
