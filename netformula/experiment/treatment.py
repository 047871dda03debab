"""Find the treatment column, and bind the design to the data."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd

from netformula.compiler.expressions import Compiler
from netformula.compiler.nodes import Node
from netformula.compiler.scope import Scope
from netformula.compiler.table import Column
from netformula.design.assignment import Assignment
from netformula.design.designs import Bernoulli, Cluster, Complete, Design
from netformula.errors import NetformulaError, examples, suggest
from netformula.frames import normal_name
from netformula.language.parser import parse_expression
from netformula.language.syntax import Expr, Items, Program, Text, ungroup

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
        raise NetformulaError(_recode(column))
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
                f"to be it. Say so with a design statement, such as `{binary[0]} ~ Bernoulli(0.5)`."
            )
        return binary[0]
    if binary:
        raise searched.error(
            f"The treatment could be any of the 0/1 columns {where}: {examples(binary)}. Name it "
            f"with a design statement such as `{binary[0]} ~ Bernoulli(0.5)`, or with treatment= "
            "in the design."
        )
    pairs = [name for name in names if len(scope.table[name].categories()[1]) == 2]
    if exposure is not None and (pairs or len(names) == 1):
        raise searched.error(_recode(scope.table[(pairs or names)[0]]))
    raise searched.error(
        f"There is no 0/1 column {where} to be the treatment. Name it with a design statement, "
        "such as `D ~ Bernoulli(0.5)`."
    )


def _recode(column: Column) -> str:
    levels, name = column.categories()[1], column.name
    treated = levels[-1] if levels else 1
    return (
        f"The treatment `{name}` must be 0/1, True/False or yes/no, but it holds "
        f"{examples([repr(level) for level in levels])}. Recode it; if {treated!r} means treated "
        f"and no value is missing: data[{name!r}] = (data[{name!r}] == {treated!r}).astype(int)"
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
            "independent at the observed share. State the real design, as in "
            f"`{scope.treatment} ~ Bernoulli(0.5)`."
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
            return np.full(len(self.observed), float(source)), f"{source:.4g}"
        if (values := getattr(source, "numbers", None)) is None:
            raise NetformulaError(f"The design's {role} must hold numbers.")
        return values, role

    def groups(self, source: Any, role: str) -> tuple[np.ndarray, list[str], str]:
        if isinstance(source, Items):
            source = source.children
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
            raise NetformulaError(f"Name the column that holds each unit's {role}, not {source!r}.")
        value = self._compiler.as_categories(expr)
        codes = pd.Index(value.codes, dtype=float).get_indexer(self._static(expr, value.node))
        return codes, list(value.levels), expr.text
