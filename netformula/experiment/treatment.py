"""Find the treatment column, and bind the design to the data."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from netformula.compiler.expressions import Compiler
from netformula.compiler.scope import Scope
from netformula.design.designs import Bernoulli, Design
from netformula.design.randomisation import Randomisation
from netformula.design.sampler import Sampler
from netformula.errors import NetformulaError, examples, suggest
from netformula.experiment.design_arguments import DesignData
from netformula.experiment.recoding import recoding_advice
from netformula.frames import normal_name
from netformula.language.statements import design_forms
from netformula.language.syntax import Program


def bind_design(
    program: Program, argument: Design | None, scope: Scope, draws: int = 10_000, seed: int = 0
) -> Randomisation:
    """Find the treatment and its law. With no design, assume Bernoulli and say so."""
    scope = replace(scope, notes=[])
    stated = _stated_design(program, argument, scope)
    name, values = _read_treatment(program, stated, scope)
    scope = replace(scope, treatment=name, observed=np.nan_to_num(values))
    design = _assumed_design(values, scope) if stated is None else stated
    assignment = design._bind(DesignData(Compiler(scope), values))
    sampler = Sampler(assignment, next(iter(scope.graphs.values())).adjacency, scope.labels)
    return Randomisation(
        name, scope.observed, assignment, stated is None, sampler, draws, seed, tuple(scope.notes)
    )


def _stated_design(program: Program, argument: Design | None, scope: Scope) -> Design | None:
    """Return the design from the formula or from `design=`."""
    if program.design is None:
        return argument
    call, treatment = program.design.call, program.design.treatment
    if argument is not None:
        raise call.error("The design is given both here and as design=. Keep one.")
    if treatment.name not in scope.table:
        raise treatment.error(
            f"The treatment `{treatment.name}` is not a column of the data."
            + suggest(treatment.name, sorted(scope.table.names))
        )
    return Design._from_statement(call, treatment.name)


def _read_treatment(
    program: Program, design: Design | None, scope: Scope
) -> tuple[str, np.ndarray]:
    """Return the treatment's name, and its values with NaN for gaps."""
    name = None if design is None else design.treatment
    if name is None:
        name = _infer(program, scope)
    elif str(name) not in scope.table:
        raise NetformulaError(
            f"treatment={name!r} is not a column of the data."
            + suggest(str(name), sorted(scope.table.names))
        )
    column = scope.table[str(name)]
    if not column.binary:
        raise NetformulaError(recoding_advice(scope.table, column))
    return column.name, np.asarray(column.numbers)


def _infer(program: Program, scope: Scope) -> str:
    exposure = program.clauses.get("exposure")
    searched = program.terms if exposure is None else exposure
    found = scope.columns_in(searched, skip=("among",))
    names = list(dict.fromkeys(normal_name(name.name) for name in found))
    binary = [name for name in names if scope.table[name].binary]
    where = "on the right-hand side" if exposure is None else "in the exposure"
    if len(binary) == 1:
        if exposure is None:
            scope.note(
                f"No treatment was named, so `{binary[0]}`, the one 0/1 column {where}, is taken "
                f"to be it. Say so with a design statement: {_designs(binary[0])}."
            )
        return binary[0]
    if binary:
        raise searched.error(
            f"The treatment could be any of the 0/1 columns {where}: {examples(binary)}. Name it "
            f"with treatment= in the design, or with a design statement: {_designs('name')}."
        )
    pairs = [name for name in names if len(scope.table[name].categories()[1]) == 2]
    if exposure is not None and (pairs or len(names) == 1):
        raise searched.error(recoding_advice(scope.table, scope.table[(pairs or names)[0]]))
    raise searched.error(
        f"There is no 0/1 column {where} to be the treatment. Name it with a design statement: "
        f"{_designs('name')}."
    )


def _designs(name: str) -> str:
    return f"{design_forms(name)}, whichever the experiment used"


def _assumed_design(observed: np.ndarray, scope: Scope) -> Design:
    known = observed[~np.isnan(observed)]
    share = float(known.mean()) if len(known) else 0.5
    scope.note(
        f"No design was given, so `{scope.treatment}` is assumed to be Bernoulli({share:.4g}), "
        f"independent at the observed share. State the real design: {_designs(scope.treatment)}."
    )
    return Bernoulli(share)
