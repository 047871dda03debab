"""Compile one expression of the syntax tree into a node."""

from __future__ import annotations

from typing import Any

import numpy as np

from netformula.compiler import logic
from netformula.compiler.functions import FUNCTIONS, INSTEAD, compile_custom
from netformula.compiler.network_calls import compile_operator
from netformula.compiler.nodes import (
    Block,
    Categorical,
    Node,
    Static,
    Traits,
    Treatment,
    Value,
    Word,
    as_fitted,
    constant,
    pointwise,
)
from netformula.compiler.operators import OPERATORS
from netformula.compiler.scope import CONSTANTS, Scope
from netformula.compiler.table import TRUTH, Column, tidy
from netformula.errors import NetformulaError, examples, suggest
from netformula.frames import normal_name
from netformula.language.syntax import Call, Chain, Expr, Items, Name, Number, Text, Unary, ungroup
from netformula.limits import MAX_COLUMNS, MAX_NESTING, require_memory

MISSING_LEVEL = "(missing)"
_ARITHMETIC: dict[str, Any] = {
    "+": np.add,
    "-": np.subtract,
    "*": np.multiply,
    "/": np.divide,
    "//": np.floor_divide,
    "%": np.mod,
    "**": np.power,
    "and": logic.both,
    "or": logic.either,
}
_DEEPEST = 2 * MAX_NESTING


class Compiler:
    """Compiles expressions in a scope.

    The compiler for the right-hand side is `adjusting`: it fills missing values as it reads a
    column, and lists those columns in `filled`. Its `raw` twin leaves them as NaN, for the outcome,
    the exposure, the subset and the design.
    """

    def __init__(self, scope: Scope, raw: Compiler | None = None) -> None:
        self.scope, self.raw, self.adjusting = scope, raw or self, raw is not None
        self.filled: dict[str, Column] = {}
        self.own_level: set[str] = set()
        self._known: dict[str, Value] = {}
        self._open: list[str] = []

    def value(self, expr: Expr) -> Value:
        """Compile an expression to a value of any kind."""
        expr = ungroup(expr)
        if expr.text in self._open:
            raise expr.error(f"`{expr.text}` is defined in terms of itself. Remove the loop.")
        if expr.text not in self._known:
            self._open.append(expr.text)
            self._check_depth(expr, len(self._open))
            value = self._known[expr.text] = self._compile(expr)
            self._open.pop()
            for node in value.nodes if isinstance(value, Block) else [value]:
                self._check_depth(expr, node.traits.depth if isinstance(node, Node) else 0)
        return self._known[expr.text]

    def number(self, expr: Expr) -> Node:
        """Compile an expression that must give one number a unit."""
        value = self.value(expr)
        if isinstance(value, Node):
            return value
        if isinstance(value, Block) and len(value.nodes) == 1:
            return value.nodes[0]
        if isinstance(value, Block):
            raise expr.error(
                f"`{expr.text}` gives {len(value.nodes)} columns, and one is needed here. Use it "
                "as "
                'a term of its own, or pick one category, as in nbr_mean(group == "a").'
            )
        if isinstance(value, Word):
            raise expr.error(
                "Expected a number or a column here, not text. Write a number without quotes, and "
                "a column's name bare or in `backticks`."
            )
        if value.numbers is not None:
            self.own_level -= value.numbers.traits.columns
            return value.numbers
        raise expr.error(
            f"`{expr.text}` holds categories ({examples(value.levels, 3)}), and a number is needed "
            f"here. Compare it with one, as in {expr.text} == {(value.levels or ('a',))[0]!r}."
        )

    def condition(self, expr: Expr, role: str, fix: str) -> Static:
        """Compile a true-or-false condition that must not depend on treatment."""
        node = self.number(expr)
        if not isinstance(node, Static):
            raise expr.error(
                f"{role} cannot depend on the treatment `{self.scope.treatment}`. {fix}"
            )
        if not logic.is_binary(node.values).all():
            raise expr.error(
                f"{role} must be true or false, but `{expr.text}` takes other values. Write a "
                f"comparison, such as `{expr.text} > 0`."
            )
        return node

    def literal(self, expr: Expr) -> Any:
        """Return a fixed number, truth value, text or list of them as a Python value."""
        expr = ungroup(expr)
        if isinstance(expr, Items):
            return [self.literal(item) for item in expr.children]
        if (listed := self.scope.listed(expr)) is not None:
            return listed
        value = self.value(expr)
        if isinstance(value, Word):
            return value.text
        if not isinstance(value, Static) or value.values.ndim or not np.isfinite(value.values):
            raise expr.error("Expected a fixed value here, the same for all units, such as 2.")
        if isinstance(expr, Name) and isinstance(self.scope.context.get(expr.name), bool):
            return bool(value.values)
        return CONSTANTS.get(expr.text, tidy(float(value.values)))

    def whole(self, expr: Expr, role: str, least: int, most: int) -> int:
        value = self.literal(expr)
        if type(value) is not int or not least <= value <= most:
            raise expr.error(f"{role} must be a whole number from {least} to {most:,}.")
        return value

    def flag(self, expr: Expr, role: str) -> bool:
        value = self.literal(expr)
        if value not in (0, 1):
            raise expr.error(f"{role} must be True or False.")
        return bool(value)

    def check_width(self, expr: Expr, columns: int) -> None:
        """Refuse a set of columns that passes the limit or the memory."""
        if columns > MAX_COLUMNS:
            raise expr.error(
                f"This expands to {columns:,} columns, and the limit is {MAX_COLUMNS:,}. Use fewer "
                "interactions or coarser categories."
            )
        size = len(self.scope.observed)
        require_memory(
            8.0 * size * columns,
            f"Holding {columns:,} columns for {size:,} units",
            "Use fewer terms or coarser categories.",
        )

    def as_categories(self, expr: Expr) -> Categorical:
        """Compile an expression so that each of its values is a category."""
        expr = ungroup(expr)
        if isinstance(expr, Name) and (column := self.scope.covariate(expr)) is not None:
            return self.categories(column)
        value = self.value(expr)
        if isinstance(value, Categorical):
            return Categorical(value.node, value.codes, value.levels)
        node = self.number(expr)
        seen = node.at(self.scope.observed)
        codes = np.unique(seen[np.isfinite(seen)])
        return Categorical(as_fitted(node), tuple(codes), tuple(tidy(code) for code in codes))

    def categories(self, column: Column, traits: Traits | None = None) -> Categorical:
        """Read a column as categories; when adjusting, a missing value is a level of its own."""
        codes, levels = column.categories()
        if twins := column.near_twins():
            self.scope.note(
                f"`{column.name}` has the values {twins[0]!r} and {twins[1]!r}, which count as "
                "different categories. If they are the same, spell them alike."
            )
        values = np.where(codes < 0, len(levels) if self.adjusting else np.nan, codes)
        if self.adjusting and (codes < 0).any():
            levels = [*levels, MISSING_LEVEL]
            if column.name not in self.filled:
                self.own_level.add(column.name)
            self.filled[column.name] = column
        node = Static(traits or Traits(frozenset([column.name])), values.astype(float))
        return Categorical(node, tuple(map(float, range(len(levels)))), tuple(levels))

    def _check_depth(self, expr: Expr, depth: int) -> None:
        if depth > _DEEPEST:
            raise expr.error(
                f"With its named expressions and repeats, this is more than {_DEEPEST} operations "
                "deep. Simplify it."
            )

    def _compile(self, expr: Expr) -> Value:
        if isinstance(expr, Number):
            return constant(expr.value)
        if isinstance(expr, Text):
            return Word(expr.value)
        if isinstance(expr, Name):
            return self._name(expr)
        if isinstance(expr, Call):
            return self._call(expr)
        if isinstance(expr, Unary):
            function: Any = {"-": np.negative, "not": logic.negate}.get(expr.operator)
            child = self.number(expr.children[0])
            return child if function is None else pointwise(function, child)
        if not isinstance(expr, Chain):
            raise expr.error("Expected one value here. A tuple is only for exposure= or contrast=.")
        if expr.operators[0] in logic.COMPARISONS:
            return self._compare(expr.operators[0], *expr.children)
        node = self.number(expr.children[0])
        for operator, child_expr in zip(expr.operators, expr.children[1:], strict=True):
            node = pointwise(_ARITHMETIC[operator], node, self.number(child_expr))
        return node

    def _name(self, name: Name) -> Value:
        scope = self.scope
        scope.check_known(name)
        if name.name in scope.definitions:
            return self.value(scope.definitions[name.name][1])
        if (column := scope.covariate(name)) is not None:
            return self._column(name, column)
        if name.name in scope.table:
            return Treatment(Traits(frozenset([scope.treatment])))
        value = scope.context.get(name.name, CONSTANTS.get(name.name))
        if isinstance(value, list):
            raise name.error(
                f"`{name.name}` has {len(value):,} entries, but the data has "
                f"{len(scope.labels):,} rows. Give it one value a row."
            )
        return Word(value) if isinstance(value, str) else constant(value)

    def _column(self, name: Name, column: Column) -> Value:
        if doubt := column.doubt():
            row, reason = doubt
            where = ""
            if row is not None:
                unit = self.scope.name_units(np.arange(len(self.scope.labels)) == row)
                where = f"In row {row} (counting from 0; {unit}), "
            raise name.error(
                f"{where}{'column' if where else 'Column'} `{column.name}` {reason}, or write "
                f"C({name.text}) if its values are categories."
            )
        if column.kind == "number":
            return self._numbers(name, column)
        labels = self.categories(column)
        numbers = None if column.numbers is None else self._numbers(name, column, labels=True)
        return Categorical(labels.node, labels.codes, labels.levels, numbers)

    def _numbers(self, name: Name, column: Column, labels: bool = False) -> Static:
        values = np.asarray(column.numbers)
        if (infinite := np.isinf(values)).any():
            raise name.error(
                f"Column `{column.name}` is infinite for {self.scope.name_units(infinite)}. "
                "Correct the values, or set them to missing."
            )
        if (
            column.kind == "number"
            and column.levels
            and len(column.levels) > len(set(values[~column.missing]))
        ):
            raise name.error(
                f"Column `{column.name}` holds integers too large to tell apart in arithmetic. Use "
                f"it as categories, with C({name.text}) or directly in a design, or recode it."
            )
        if self.adjusting and (missing := column.missing).any():
            if missing.all():
                raise name.error(f"Column `{column.name}` is missing for every unit. Remove it.")
            values = np.where(missing, values[~missing].mean(), values)
            self.filled[column.name] = column
            if not labels:
                self.own_level.discard(column.name)
        return Static(Traits(frozenset([column.name])), values)

    def _call(self, call: Call) -> Value:
        name = call.function.name
        if name in OPERATORS:
            return compile_operator(self, call)
        if callable(custom := self.scope.context.get(name)):
            return compile_custom(self, call, custom)
        if name in FUNCTIONS:
            return FUNCTIONS[name](self, call)
        customs = [key for key, value in self.scope.context.items() if callable(value)]
        hint = suggest(name, [*OPERATORS, *FUNCTIONS, *customs])
        hint = f" {INSTEAD[name]}" if name in INSTEAD else hint
        raise call.function.error(
            f"`{name}` is an unknown function. A formula calls only the listed functions and those "
            f"passed in context=.{hint}"
        )

    def _compare(self, operator: str, left: Expr, right: Expr) -> Node:
        for subject, other in ((left, right), (right, left)):
            value, word = self.value(subject), self.value(other)
            if isinstance(value, Categorical) and (isinstance(word, Word) or value.numbers is None):
                return self._compare_labels(operator, subject, value, other)
            truth = TRUTH.get(word.text.strip().casefold()) if isinstance(word, Word) else None
            if isinstance(value, Treatment) and truth is not None and operator in ("==", "!="):
                return logic.compare(operator, value, truth)
        return logic.compare(operator, self.number(left), self.number(right))

    def _compare_labels(self, operator: str, expr: Expr, value: Categorical, other: Expr) -> Node:
        if operator not in ("==", "!="):
            raise expr.error(f"`{expr.text}` holds categories, so compare it with == or != only.")
        self.own_level -= value.node.traits.columns
        codes = {str(level): code for level, code in zip(value.levels, value.codes, strict=True)}
        second = self.value(other)
        if isinstance(second, Categorical):
            pairs = zip(second.codes, second.levels, strict=True)
            recode = {code: codes.get(str(level), -np.inf) for code, level in pairs}
            lookup = np.vectorize(lambda code: recode.get(code, np.nan), otypes=[float])
            return logic.compare(operator, value.node, pointwise(lookup, second.node))
        wanted = normal_name(self.literal(other))
        if wanted.casefold() in TRUTH:  # yes and no are matched in any case
            wanted = next((k for k in codes if k.strip().casefold() == wanted.casefold()), wanted)
        if wanted not in codes:
            raise self._no_level(expr, other, wanted, list(codes))
        return logic.compare(operator, value.node, codes[wanted])

    def _no_level(self, expr: Expr, at: Expr, wanted: str, levels: list[str]) -> NetformulaError:
        return at.error(
            f"No unit has the value {wanted!r} in `{expr.text}`. Its values are "
            f"{examples(levels, 8)}." + suggest(wanted, levels[:1000])
        )
