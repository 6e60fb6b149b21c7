"""The solver names, their variants and their options."""

from collections.abc import Callable, Iterator
from functools import partial
from typing import NamedTuple

from proxform.backends import fit
from proxform.backends.admm import admm
from proxform.backends.chambolle_pock import chambolle_pock
from proxform.backends.condat_vu import condat_vu
from proxform.backends.dual_ascent import dual_ascent
from proxform.backends.dykstra import dykstra, projectable
from proxform.backends.fista import fista
from proxform.backends.multipliers import multipliers
from proxform.backends.penalty import penalty
from proxform.backends.restarts import restarted
from proxform.backends.subgradient import subgradient
from proxform.backends.tfocs import tfocs
from proxform.backends.unified import unified
from proxform.form import Point


class Method(NamedTuple):
    run: Callable[..., Iterator[Point]]  # takes a Workspace, a Point and the options
    options: tuple[str, ...] = ()
    misfit: fit.Misfit = fit.all_of()
    published: bool = True  # a run that is cut short returns its last iterate, and not its best
    affine_sets: bool = False  # it projects onto equations
    folds_sets: bool = True  # it keeps constraints on bare variables in g


STEPS = ("tau", "sigma", "relaxation", "fold")
LOCAL = ("fold", "nonconvex", "restarts", "seed")
SCHEDULE = ("rho_init", "rho_inc", "rho_max", "rho_every", "accelerate")
GRADIENT = ("backtracking", "continuation", "smoothing")
SMOOTHED = ("mu", "continuation", "restart")
NEAREST = fit.all_of(fit.no_quadratic_form, fit.proximity_term)

# The first variant of each solver is its default.
SOLVERS: dict[str, dict[str, Method]] = {
    "PDHG": {
        "halpern": Method(restarted, ("anderson",), published=False),
        "chambolle-pock": Method(chambolle_pock, (*STEPS, "theta"), fit.no_quadratic_form),
        "unified": Method(unified, (*STEPS, "kappa"), fit.bounded_curvature),
        "loris-verhoeven": Method(partial(unified, kappa=0.0), STEPS, fit.bounded_curvature),
        "condat-vu": Method(condat_vu, STEPS, fit.bounded_curvature),
        "condat-vu-dual": Method(partial(condat_vu, dual_first=True), STEPS, fit.bounded_curvature),
    },
    "PDA": {
        "multipliers": Method(multipliers, LOCAL, published=False),
        "penalty": Method(penalty, (*LOCAL, *SCHEDULE), affine_sets=True),
    },
    "FISTA": {
        "fista": Method(fista, (*GRADIENT, "restart"), fit.smooth_plus_prox),
        "ista": Method(partial(fista, momentum=False), GRADIENT, fit.smooth_plus_prox),
    },
    "TFOCS": {
        "at": Method(partial(tfocs, llm=False), SMOOTHED, fit.smooth_or_dual),
        "llm": Method(partial(tfocs, llm=True), SMOOTHED, fit.smooth_or_dual),
    },
    "SUBGRADIENT": {"subgradient": Method(subgradient, ("step", "continuation"), fit.finite_terms)},
    "ADMM": {"admm": Method(admm, ("rho",))},
    "DUAL_ASCENT": {"uzawa": Method(dual_ascent, ("step",), NEAREST, folds_sets=False)},
    "DYKSTRA": {
        "dykstra": Method(dykstra, (), fit.all_of(NEAREST, fit.only_sets, projectable), affine_sets=True)
    },
}
