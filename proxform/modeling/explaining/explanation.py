"""What a model becomes, without solving it."""

import warnings
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import cvxpy as cp
import numpy as np

from proxform.atoms.functions.elementwise import Square
from proxform.atoms.sets.simple import Box, Slab
from proxform.backends.registry import SOLVERS
from proxform.modeling.explaining import formulas
from proxform.modeling.explaining.formulas import Formula, Name, Symbol
from proxform.modeling.options import parse
from proxform.modeling.reports import tables
from proxform.modeling.solving import fitting_methods, misfit, reduce_for
from proxform.reductions.admission import admit
from proxform.reductions.affine.functions import Affine
from proxform.reductions.assembly.reduced import Reduced
from proxform.reductions.constants import brief
from proxform.reductions.matching.model import Model
from proxform.reductions.matching.pieces import Piece
from proxform.reductions.source import Source

CONIC_LIMIT = 2e7  # nonzeros beyond which the conic form is not built just to be measured
HEADER = ("part", "from", "atom", "prox or projection", "linear map", "where")


class Explanation:
    """The result of `pf.explain`. It prints as text, and shows as mathematics in a notebook."""

    def __init__(self, formula: Formula, rows: list[list[str]], facts: list[str]) -> None:
        self._formula, self._rows, self._facts = formula, rows, facts

    def __repr__(self) -> str:
        return "\n\n".join(
            [formulas.as_text(self._formula), tables.as_text(HEADER, self._rows), "\n".join(self._facts)]
        )

    def _repr_html_(self) -> str:
        facts = "".join(f"<li>{tables.inert(fact)}</li>" for fact in self._facts)
        table = tables.as_html(HEADER, self._rows)
        return f"<div>{formulas.as_mathml(self._formula)}{table}<ul>{facts}</ul></div>"

    def _repr_latex_(self) -> str:
        return formulas.as_latex(self._formula)


def explain(problem: cp.Problem, solver: str = "PDHG", *, gp: bool = False, **options: Any) -> Explanation:
    """Show the model as min f(x) subject to Dx ∈ C, as `solver` would see it with these options."""
    if not isinstance(problem, cp.Problem):
        raise TypeError(f"pf.explain needs a cvxpy.Problem, not a {type(problem).__name__}.")
    if not isinstance(solver, str) or solver.upper() not in SOLVERS:
        raise ValueError(f"pf.explain knows the solvers {', '.join(SOLVERS)}, not {solver!r}.")
    chosen = parse(solver.upper(), options)
    for parameter in problem.parameters():
        if parameter.value is None:
            raise cp.error.ParameterError(f"The Parameter {parameter.name()} has no value.")
    admit(problem, gp, nonconvex=not gp)
    source = Source(problem, gp)
    reduced = reduce_for(source, chosen)
    formula, rows = _parts(reduced)

    model, form = source.model, reduced.form
    own = sum(
        model.slots[v.id].columns.stop - model.slots[v.id].columns.start for v in model.problem.variables()
    )
    fallbacks = list(dict.fromkeys(brief(p.fallback, 40) for p in reduced.pieces if p.fallback is not None))
    why, call = misfit(reduced, chosen), "" if form.convex else ", with nonconvex=True"
    facts = [
        f"Size: {own:,} variables of yours, {form.size - own:,} auxiliary, and {form.h.size:,} rows of D.",
        f"Fell back to cones: {_some(fallbacks) or 'nothing'}.",
        f"Methods that apply{call}: {', '.join(fitting_methods(source))}.",
        *([f"{chosen.solver} ({chosen.variant}) does not apply: {why}."] if why else []),
        f"Conic form, for contrast: {_conic_size(problem, reduced, gp)}.",
    ]
    return Explanation(formula, rows, facts)


class _Part(NamedTuple):
    pieces: list[Piece]
    names: list[Any]  # of the variables, as items of a formula
    size: int
    term: Any  # None if the part is folded


def _parts(reduced: Reduced) -> tuple[Formula, list[list[str]]]:
    model, f = reduced.model, reduced.form.f
    objective: list[list[Any]] = []
    constraints: list[list[Any]] = []
    rows: list[list[str]] = []
    curved = np.flatnonzero((f.c != 0) | (f.q != 0))
    if curved.size or model.pairs:
        names = _names(model, np.concatenate([curved, *(_columns(pair.u) for pair in model.pairs)]))
        objective.append([Symbol("f"), "(", *names, ")"])
        kind = "quadratic" if f.P is not None or f.q.any() else "linear"
        shape = f.P.describe() if f.P is not None else "diagonal" if f.q.any() else "none"
        rows.append(
            [
                "f",
                "the objective",
                kind if f.convex else "quadratic, not convex",
                "gradient",
                shape,
                "smooth part",
            ]
        )
    for k, (pieces, names, size, term) in enumerate(_split(reduced), start=1):
        atom = pieces[0].atom
        if term is None and isinstance(atom, Box):  # bounds that fused with a sum are no longer a box
            atom = next((block.atom for block in reduced.form.g if isinstance(block.atom, Slab)), atom)
        symbol = Symbol("C" if atom.is_set else "g" if term is None else "h", k)
        grouped = names if len(names) == 1 else ["(", *names, ")"]
        image = grouped if term is None else [Symbol("D", k), *grouped]
        image += [] if term is None or term.b is None else ["+", Symbol("b", k)]
        if atom.is_set:
            constraints.append([*image, "∈", symbol])
        elif term is None and isinstance(atom, Square):
            symbol = Symbol("f")
        elif term is None:
            objective.append([symbol, "(", *names, ")"])
        else:
            objective.append([symbol, "(", Symbol("z", k), ")"])
            constraints.append([*image, "−", Symbol("z", k), "∈", "{", "0", "}"])
        where = "folded" if term is None else "penalised or dualised"
        where += ", cone form" if any(piece.fallback is not None for piece in pieces) else ""
        linear = f"identity, {size:,} rows" if term is None else term.D.describe()
        rows.append([symbol.text, _some(_origins(pieces)), atom.title, atom.rule, linear, where])
    total = [item for part in objective for item in ("+", *part)][1:] or ["0"]
    lines = [("subject to" if k == 0 else "", line) for k, line in enumerate(constraints)]
    return [("minimise", total), *lines], rows


def _split(reduced: Reduced) -> Iterator[_Part]:
    terms = {id(batch): term for (batch, _), term in zip(reduced.term_rows, reduced.form.terms)}
    for batch in reduced.batches:
        for side, (groups, term) in enumerate([(batch.folded, None), (batch.pending, terms.get(id(batch)))]):
            if groups.any():
                pieces = [piece for piece in batch.pieces if reduced.placement(piece)[side]]
                names = _names(reduced.model, np.concatenate([_columns(piece.arg) for piece in pieces]))
                yield _Part(pieces, names, int(groups.sum()) * batch.atom.width, term)


def _columns(arg: Affine) -> np.ndarray:
    return np.concatenate([arg.light.columns, *(_columns(piece.inner) for piece in arg.heavy)])


def _names(model: Model, columns: np.ndarray) -> list[Any]:
    slots = [slot for slot in model.slots.values() if slot.columns.stop > slot.columns.start]
    own = {variable.id for variable in model.problem.variables()}
    used = np.unique(np.searchsorted([slot.columns.start for slot in slots], columns, side="right")) - 1
    found = [Name(slots[k].variable.name()) if slots[k].variable.id in own else Symbol("t") for k in used]
    names: list[Any] = list(dict.fromkeys(found))
    return [item for name in (names if len(names) <= 5 else [*names[:4], "…"]) for item in (",", name)][
        1:
    ] or ["0"]


def _origins(pieces: Sequence[Piece]) -> list[str]:
    def text(origin: Any) -> str:
        node = origin.node
        if isinstance(node, cp.Variable):
            return f"the attributes of {node.name()}"
        if isinstance(node, cp.Constraint):
            return origin.name
        return node.label or type(node).__name__.removesuffix("Approx") + " in the objective"

    return list(dict.fromkeys(text(piece.origin) for piece in pieces))


def _some(names: Sequence[str]) -> str:
    return ", ".join(names) if len(names) <= 3 else f"{', '.join(names[:2])} and {len(names) - 2:,} more"


def _conic_size(problem: cp.Problem, reduced: Reduced, gp: bool) -> str:
    form = reduced.form
    if not form.convex:
        return "none, since the model is not convex"
    if np.inf > (entries := form.K.entries) > CONIC_LIMIT:
        return f"about {entries:.1e} nonzeros, too many to build here"
    try:
        with warnings.catch_warnings(action="ignore"):
            data = cp.Problem(problem.objective, problem.constraints).get_problem_data(
                cp.SCS, gp, ignore_dpp=True
            )[0]
    except cp.SolverError as error:
        return f"none ({str(error).rstrip('.')})"
    if "A" not in data:
        return "none, since the model has no variables"
    nonzeros = data["A"].nnz + (data["P"].nnz if "P" in data else 0)
    return "{1:,} variables, {0:,} rows and {2:,} nonzeros".format(*data["A"].shape, nonzeros)
