"""Compile what a formula says about the units: outcome, exposure, terms and subset."""

from __future__ import annotations

from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from netformula.compiler.data_columns import Column
from netformula.compiler.exposure import Exposure
from netformula.compiler.expressions import Compiler
from netformula.compiler.missing_codes import note_missing_codes
from netformula.compiler.recipes import Recipe, compile_columns
from netformula.compiler.scope import Scope
from netformula.compiler.slips import note_slips
from netformula.errors import NetformulaError, examples
from netformula.estimands.target import Target
from netformula.experiment.outcome import Outcome
from netformula.experiment.subsets import apply_subsets
from netformula.language.parser import parse_expression
from netformula.language.syntax import Program
from netformula.limits import require_room
from netformula.network.units import name_units

_MOVED = "Treatment moves it, so the estimate would be biased. Use a value measured beforehand."


@dataclass(frozen=True, eq=False)
class Terms:
    """The right-hand side. `filled` has the columns with gaps; `own_level` lists the factors."""

    text: str
    recipes: list[Recipe] = field(repr=False)
    filled: dict[str, Column] = field(repr=False)
    own_level: list[str]


@dataclass(frozen=True, eq=False)
class Variables:
    """`outcomes` is units by outcomes, with NaN for none. `eligible` is the target before overlap.

    `contrast` and `bandwidth` are the formula's own. `gaps` names the exposure's columns that have
    missing values.
    """

    names: list[str]
    outcomes: np.ndarray = field(repr=False)
    exposure: Exposure
    terms: Terms
    eligible: Target
    contrast: Any
    bandwidth: int | None
    labels: np.ndarray = field(repr=False)
    gaps: list[str]
    notes: tuple[str, ...]

    def refuse_undefined(self, undefined: np.ndarray) -> None:
        """Refuse an exposure that some assignment leaves without a value for these units."""
        if undefined.any():
            cause = "Look for a division by 0; nbr_mean is safe for units with no neighbours"
            if self.gaps:
                listed = examples([f"`{name}`" for name in self.gaps])
                cause = (
                    f"{listed} has missing values, and an exposure is never imputed. Fill them in"
                )
            raise self.exposure.source.error(
                f"The exposure can be undefined for {name_units(self.labels, undefined)}. {cause}, "
                "or leave those units out with subset=."
            )


def compile_variables(
    program: Program, scope: Scope, subset: str | np.ndarray | None = None, missing: str = "impute"
) -> Variables:
    """Compile a program in a scope that knows the treatment."""
    scope = replace(scope, notes=[], outcomes=set())
    raw, clauses = Compiler(scope), program.clauses
    outcome = Outcome(raw, program.outcome)
    outcome.forbid(program.terms, "on the right-hand side", _MOVED)
    exposure = _exposure(program, raw, outcome)
    terms = compile_terms(program, raw)
    require_room(len(scope.labels), len(terms.recipes), scope.edges)
    eligible, conditions = apply_subsets(clauses.get("subset"), subset, raw, outcome)
    outcome.check(eligible.mask)
    eligible = eligible.without("with no outcome", np.isnan(outcome.values))
    eligible = _handle_missing(eligible, terms.filled, missing, scope)
    note_slips(program, raw, terms.recipes)
    parts = [program.outcome, program.terms, exposure.source, *conditions]
    note_missing_codes(raw, parts, eligible.mask)
    if exposure.traits.networked and not scope.edges:
        raise exposure.source.error(
            "This exposure needs a network, and there is none, or it has no edges. Pass it as "
            "the third argument, or with --edges on the command line."
        )
    contrast = raw.literal(clauses["contrast"]) if "contrast" in clauses else None
    bandwidth = None
    if "bandwidth" in clauses and clauses["bandwidth"].text.strip("'\"") != "auto":
        bandwidth = raw.whole(clauses["bandwidth"], "bandwidth", 0, 1_000_000)
    used = sorted(exposure.traits.columns - {scope.treatment})
    return Variables(
        names=[outcome.text],
        outcomes=outcome.values[:, None],
        exposure=exposure,
        terms=terms,
        eligible=eligible,
        contrast=contrast,
        bandwidth=bandwidth,
        labels=scope.labels,
        gaps=[name for name in used if scope.table[name].missing.any()],
        notes=tuple(scope.notes),
    )


def compile_terms(program: Program, raw: Compiler) -> Terms:
    adjusting = Compiler(raw.scope, raw)
    recipes = compile_columns(adjusting, program.terms)
    return Terms(program.terms.text, recipes, adjusting.filled, sorted(adjusting.own_level))


def _exposure(program: Program, raw: Compiler, outcome: Outcome) -> Exposure:
    name, expr = raw.scope.treatment, program.clauses.get("exposure")
    if expr is None:
        plain = name.isidentifier() and name not in ("and", "or", "not")
        expr = parse_expression(name if plain else f"`{name}`")
    outcome.forbid(expr, "in the exposure", "An exposure is a function of the treatment alone.")
    return Exposure(raw, expr)


def _handle_missing(target: Target, filled: dict[str, Column], rule: str, scope: Scope) -> Target:
    for name, column in filled.items():
        if rule == "raise":
            raise NetformulaError(
                f"`{name}` is missing for {scope.name_units(column.missing)}. Fill it in, or pass "
                'missing="impute" or missing="drop".'
            )
        if rule == "drop":
            target = target.without("with a missing covariate", column.missing)
    return target
