"""The right-hand side as named columns, each built on demand."""

from __future__ import annotations

import itertools
import math
from dataclasses import dataclass
from functools import partial, reduce

import numpy as np

from netformula.compiler.expressions import Compiler
from netformula.compiler.logic import compare
from netformula.compiler.nodes import Block, Categorical, Node, pointwise
from netformula.language.syntax import Expr, Name
from netformula.limits import MAX_CATEGORICALS_IN_TERM

# A factor's part in one column: a node, and the code it must equal if the part is a dummy.
_Part = tuple[Node, float | None]


@dataclass(frozen=True, eq=False)
class Recipe:
    """One column of the right-hand side. Hundreds of dummies cost nothing until `build`."""

    name: str
    parts: tuple[_Part, ...]
    source: Expr | None

    @property
    def dynamic(self) -> bool:
        return any(node.dynamic for node, _ in self.parts)

    def build(self) -> Node:
        nodes = [node if code is None else compare("==", node, code) for node, code in self.parts]
        return reduce(partial(pointwise, np.multiply), nodes)


def compile_columns(compiler: Compiler, terms_expr: Expr) -> list[Recipe]:
    """Expand the terms and code their categories."""
    from netformula.compiler.terms import code_categories, expand  # formulaic is slow to import

    terms = expand(terms_expr)
    exprs = {_label(expr): expr for term in terms for expr in term}
    values = {}
    for label, expr in exprs.items():
        value = compiler.value(expr)
        values[label] = value if isinstance(value, Categorical | Block) else compiler.number(expr)
    categorical = {label for label, value in values.items() if isinstance(value, Categorical)}
    labelled = [tuple(map(_label, term)) for term in terms]
    spanned = 0
    for term, labels in zip(terms, labelled, strict=True):
        crossed = len(categorical.intersection(labels))
        spanned += 2**crossed
        if crossed > MAX_CATEGORICALS_IN_TERM or spanned > 10_000:
            raise term[0].error(
                f"Too many categorical columns are crossed: the limit is {MAX_CATEGORICALS_IN_TERM}"
                " in a term. Use fewer interactions."
            )
    pieces = [
        (terms[at][0], [_choices(label, values[label], reduced) for label, reduced in factors])
        for at, factors in code_categories(labelled, categorical)
    ]
    compiler.check_width(terms_expr, sum(math.prod(map(len, choices)) for _, choices in pieces))
    return [
        Recipe(":".join(name for name, _ in picks), tuple(part for _, part in picks), source)
        for source, choices in pieces
        for picks in itertools.product(*choices)
    ]


def _label(expr: Expr) -> str:
    plain = isinstance(expr, Name) and expr.name.replace(".", "_").isidentifier()
    return expr.text.strip("`") if plain else expr.text


def _choices(
    label: str, value: Node | Block | Categorical, reduced: bool
) -> list[tuple[str, _Part]]:
    if isinstance(value, Node):
        return [(label, (value, None))]
    if isinstance(value, Block):
        named = zip(value.names, value.nodes, strict=True)
        return [(f"{label}[{name}]", (node, None)) for name, node in named]
    # A lone level is kept, so that it is reported as constant and does not vanish.
    reduced = reduced and len(value.levels) > 1
    levels = list(zip(value.levels, value.codes, strict=True))[int(reduced) :]
    prefix = "T." if reduced else ""
    return [(f"{label}[{prefix}{level}]", (value.node, code)) for level, code in levels]
