"""The solver names, their variants and their options."""

from collections.abc import Callable, Iterator
from functools import partial
from typing import NamedTuple

from proxform.backends import requirements as needs
from proxform.backends.baselines.admm import admm
from proxform.backends.baselines.dual_ascent import dual_ascent
from proxform.backends.baselines.dykstra import dykstra, projectable
from proxform.backends.baselines.fista import fista
from proxform.backends.baselines.subgradient import subgradient
from proxform.backends.baselines.tfocs import tfocs
from proxform.backends.pda.default import multipliers
from proxform.backends.pda.penalty import penalty
from proxform.backends.pdhg.chambolle_pock import chambolle_pock
from proxform.backends.pdhg.condat_vu import condat_vu
from proxform.backends.pdhg.default import restarted
from proxform.backends.pdhg.unified import unified
from proxform.form import Point


class Method(NamedTuple):
    run: Callable[..., Iterator[Point]]  # takes a Workspace, a Point and the options
    options: tuple[str, ...] = ()
    misfit: needs.Misfit = needs.all_of()
    published: bool = True  # a run that is cut short returns its last iterate, and not its best
    affine_sets: bool = False  # it projects onto equations
    folds_sets: bool = True  # it keeps constraints on bare variables in g


STEPS = ("tau", "sigma", "relaxation", "fold")
LOCAL = ("fold", "nonconvex", "restarts", "seed")
SCHEDULE = ("rho_init", "rho_inc", "rho_max", "rho_every", "accelerate")
GRADIENT = ("backtracking", "continuation", "smoothing")
SMOOTHED = ("mu", "continuation", "restart")
NEAREST = needs.all_of(needs.no_quadratic_form, needs.proximity_term)

# The first variant of each solver is its default.
SOLVERS: dict[str, dict[str, Method]] = {
    "PDHG": {
        "halpern": Method(restarted, ("anderson", "polish"), published=False),
        "chambolle-pock": Method(chambolle_pock, (*STEPS, "theta"), needs.no_quadratic_form),
        "unified": Method(unified, (*STEPS, "kappa"), needs.bounded_curvature),
        "loris-verhoeven": Method(partial(unified, kappa=0.0), STEPS, needs.bounded_curvature),
        "condat-vu": Method(condat_vu, STEPS, needs.bounded_curvature),
        "condat-vu-dual": Method(partial(condat_vu, dual_first=True), STEPS, needs.bounded_curvature),
    },
    "PDA": {
        "multipliers": Method(multipliers, (*LOCAL, "polish"), published=False),
        "penalty": Method(penalty, (*LOCAL, *SCHEDULE), affine_sets=True),
    },
    "FISTA": {
        "fista": Method(fista, (*GRADIENT, "restart"), needs.smooth_plus_prox),
        "ista": Method(partial(fista, momentum=False), GRADIENT, needs.smooth_plus_prox),
    },
    "TFOCS": {
        "at": Method(partial(tfocs, llm=False), SMOOTHED, needs.smooth_or_dual),
        "llm": Method(partial(tfocs, llm=True), SMOOTHED, needs.smooth_or_dual),
    },
    "SUBGRADIENT": {"subgradient": Method(subgradient, ("step", "continuation"), needs.finite_terms)},
    "ADMM": {"admm": Method(admm, ("rho",))},
    "DUAL_ASCENT": {"uzawa": Method(dual_ascent, ("step",), NEAREST, folds_sets=False)},
    "DYKSTRA": {
        "dykstra": Method(dykstra, (), needs.all_of(NEAREST, needs.only_sets, projectable), affine_sets=True)
    },
}
