"""Find the treatment column, and bind the design to the data."""

from __future__ import annotations

import sys
from typing import Any

import numpy as np
import pandas as pd

from netformula.compiler.expressions import Compiler
from netformula.compiler.nodes import Node, is_constant
from netformula.compiler.scope import Scope
from netformula.compiler.table import Column
from netformula.design.assignment import Assignment
from netformula.design.designs import Bernoulli, Cluster, Complete, Design
from netformula.errors import NetformulaError, count, examples, shown, suggest
from netformula.experiment.recoding import recoding_advice
from netformula.frames import normal_name
from netformula.language.parser import parse_expression
from netformula.language.syntax import Chain, Expr, Program, Text, ungroup

# Each design statement's class, required arguments and optional ones.
_STATEMENTS: dict[str, tuple[Any, tuple[str, ...], tuple[str, ...]]] = {
    "Bernoulli": (Bernoulli, ("p",), ()),
    "Complete": (Complete, (), ("by",)),
    "Cluster": (Cluster, ("by",), ("p",)),
}


def stated_design(program: Program, argument: Design | None, scope: Scope) -> Design | None:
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
    kind, required, optional = _STATEMENTS[call.function.name]
    return kind(**call.bind(required, optional), treatment=treatment.name)


def set_treatment(program: Program, design: Design | None, scope: Scope) -> np.ndarray:
    """Put the treatment's name and values in the scope. Return the values with NaN for gaps."""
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
    values = np.asarray(column.numbers)
    scope.treatment, scope.observed = column.name, np.nan_to_num(values)
    return values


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
    return (
        f"`{name} ~ Bernoulli(p)`, `{name} ~ Complete()` or `{name} ~ Cluster(group, p)`, "
        "whichever the experiment used"
    )


def bind_design(design: Design | None, compiler: Compiler, observed: np.ndarray) -> Assignment:
    """Return the law of the treatment. With no design, assume Bernoulli and say so."""
    scope = compiler.scope
    if design is None:
        known = observed[~np.isnan(observed)]
        share = float(known.mean()) if len(known) else 0.5
        design = Bernoulli(share)
        scope.note(
            f"No design was given, so `{scope.treatment}` is assumed to be Bernoulli({share:.4g}), "
            "independent at the observed share. State the real design: "
            f"{_designs(scope.treatment)}."
        )
    return design._bind(_DesignData(compiler, observed))


class _DesignData:
    """Resolves a design's arguments: syntax from a formula, or text, numbers and arrays."""

    def __init__(self, compiler: Compiler, observed: np.ndarray) -> None:
        self._compiler, self._scope = compiler, compiler.scope
        self.treatment, self.observed = compiler.scope.treatment, observed

    def name_units(self, chosen: np.ndarray) -> str:
        return self._scope.name_units(chosen)

    def _expression(self, source: Any) -> Expr | None:
        if isinstance(source, Expr) and isinstance(ungroup(source), Text):
            source = ungroup(source).text[1:-1]
        if isinstance(source, str):
            quotable = source in self._scope.table and not source.isidentifier()
            return parse_expression(f"`{source}`" if quotable else source)
        return source if isinstance(source, Expr) else None

    def _static(self, expr: Expr, node: Node) -> np.ndarray:
        if node.dynamic:
            raise expr.error(
                f"The design cannot depend on the treatment `{self.treatment}` itself."
            )
        return node.at(self._scope.observed).copy()

    def numbers(self, source: Any, role: str) -> tuple[np.ndarray, str]:
        if (expr := self._expression(source)) is not None:
            return self._static(expr, self._compiler.number(expr)), expr.text
        if isinstance(source, int | float | np.number):
            if isinstance(source, int) and abs(source) > sys.float_info.max:
                raise NetformulaError(f"The design's {role} is {shown(source)}. Use a probability.")
            return np.full(len(self.observed), float(source)), f"{source:.4g}"
        if (values := getattr(source, "numbers", None)) is None:
            raise NetformulaError(f"The design's {role} must hold numbers.")
        return values, role

    def groups(self, source: Any, role: str) -> tuple[np.ndarray, list[str], str]:
        if isinstance(source, Expr):
            source = self._scope.parts(source) or source
        several = isinstance(source, list | tuple)
        parts = [self._labels(part, role) for part in (source if several else [source])]
        for codes, _, text in parts:
            if (codes < 0).any():
                raise NetformulaError(
                    f"The {role} `{text}` is missing for {self.name_units(codes < 0)}. Give "
                    f"every unit a {role}."
                )
        group, distinct = pd.MultiIndex.from_arrays([codes for codes, _, _ in parts]).factorize()
        names = [
            "/".join(str(levels[code]) for code, (_, levels, _) in zip(row, parts, strict=True))
            for row in distinct
        ]
        texts = ", ".join(text for _, _, text in parts)
        return group, names, f"({texts})" if several else texts

    def _labels(self, source: Any, role: str) -> tuple[np.ndarray, list[Any], str]:
        if isinstance(source, Column):
            return *source.categories(), role
        if (expr := self._expression(source)) is None:
            raise NetformulaError(
                f"Name the column that holds each unit's {role}, not {shown(source)}."
            )
        value = self._compiler.as_categories(expr)
        codes = pd.Index(value.codes, dtype=float).get_indexer(self._static(expr, value.node))
        if is_constant(value.node):
            self._report_one_group(expr, role)
        self._note_merged_groups(ungroup(expr), len(value.levels), role)
        return codes, list(value.levels), expr.text

    def _report_one_group(self, expr: Expr, role: str) -> None:
        if role != "block":
            raise expr.error(
                f"`{expr.text}` is one number, and the column that holds each unit's {role} is "
                "needed here, as in Cluster(village, p)."
            )
        treated = count(int(np.nansum(self.observed)), "treated unit")
        self._scope.note(
            f"In Complete({expr.text}), the argument names the blocks, so {expr.text} only puts "
            f"all units in one. The number treated is taken from the data, which has {treated} of "
            f"{len(self.observed):,}. If the experiment fixed that number, write Complete()."
        )

    def _note_merged_groups(self, expr: Expr, groups: int, role: str) -> None:
        """Catch `by=school + grade`, which is arithmetic."""
        if not isinstance(expr, Chain) or not set(expr.operators) <= {"+", "*", "/", "and"}:
            return
        columns = [self._scope.column_of(child) for child in expr.children]
        codes = [column.categories()[0] for column in columns if column is not None]
        if len(codes) == len(columns) and pd.MultiIndex.from_arrays(codes).nunique() > groups:
            self._scope.note(
                f"`{expr.text}` is computed as one number, which joins different combinations into "
                f"one {role}. For a {role} of each combination, write "
                f"by=({', '.join(child.text for child in expr.children)})."
            )
