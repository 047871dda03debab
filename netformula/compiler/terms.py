"""Expand the right-hand side into terms. formulaic does the algebra; this file bounds its work."""

from __future__ import annotations

from functools import cache
from typing import Any

import pandas as pd
from formulaic import Formula
from formulaic.parser import DefaultOperatorResolver
from formulaic.parser.types import Factor, OrderedSet, Term

from netformula.language.syntax import Chain, Expr, Name, Number, Unary, ungroup
from netformula.limits import MAX_NESTING, MAX_TERMS

# A term with no factors: multiplying by it changes nothing, as with R's 1.
_INTERCEPT = Term([])
_MOST_PRODUCTS = 100 * MAX_TERMS


@cache
def _operator(symbol: str) -> Any:
    table = DefaultOperatorResolver().operator_table
    return next(operator for operator in table[symbol] if operator.arity == 2)


def expand(expr: Expr) -> list[tuple[Expr, ...]]:
    """Return the terms as tuples of factors, main effects first, without the intercept."""
    algebra = _Algebra()
    terms = sorted(algebra.terms(expr), key=lambda term: len(term.factors))
    return [tuple(algebra.factors[f.expr] for f in term.factors) for term in terms if term.factors]


class _Algebra:
    def __init__(self) -> None:
        self.factors: dict[str, Expr] = {}
        self._products = 0

    def terms(self, expr: Expr) -> OrderedSet[Term]:
        expr = ungroup(expr)
        if isinstance(expr, Number):
            if expr.value not in (0, 1):
                raise expr.error("A number is not a term. Put arithmetic inside I(...).")
            return OrderedSet([_INTERCEPT] if expr.value else [])
        if isinstance(expr, Unary):
            inner = self.terms(expr.children[0])
            return inner if expr.operator == "+" else OrderedSet()
        if not isinstance(expr, Chain):
            key = f"`{expr.name}`" if isinstance(expr, Name) else expr.text
            self.factors.setdefault(key, expr)
            return OrderedSet([Term([Factor(key, eval_method="lookup")])])
        left = self.terms(expr.children[0])
        if expr.operators == ("**",):
            return self._power(left, expr)
        added: list[Term] = []
        for symbol, child in zip(expr.operators, expr.children[1:], strict=True):
            if symbol == "+":  # a run of sums is joined once, so a long formula takes linear time
                added += self.terms(child)
                self._spend(expr, 1, len(added) // 2)
                continue
            left = self._combine("+", left, OrderedSet(added), expr) if added else left
            left, added = self._combine(symbol, left, self.terms(child), expr), []
        return self._combine("+", left, OrderedSet(added), expr)

    def _power(self, base: OrderedSet[Term], expr: Chain) -> OrderedSet[Term]:
        exponent = expr.children[1]
        if not isinstance(exponent, Number) or exponent.value < 1 or exponent.value % 1:
            raise exponent.error(
                "Among terms, ** crosses terms up to a whole number of times. For a power of a "
                f"value write I({expr.text})."
            )
        # formulaic's own ** lists every tuple of terms; repeating `:` gives the same set sooner.
        result = base
        for _ in range(min(int(exponent.value), len(base)) - 1):
            result = self._combine(":", result, base, expr)
        return result

    def _combine(
        self, symbol: str, left: OrderedSet[Term], right: OrderedSet[Term], expr: Expr
    ) -> OrderedSet[Term]:
        if symbol in "*:/" and not (left and right):
            raise expr.error("One side of this interaction has no terms. Remove it.")
        self._spend(expr, len(left) * (len(right) if symbol in "*:" else 1) + len(right), 0)
        result = _operator(symbol).to_terms(left, right)
        self._spend(expr, 0, len(result))
        if symbol in "*:/" and max(len(term.factors) for term in result) > MAX_NESTING:
            raise expr.error(f"A term may multiply at most {MAX_NESTING} factors. Use fewer.")
        return result

    def _spend(self, expr: Expr, products: int, terms: int) -> None:
        self._products += products
        if terms > MAX_TERMS + 1 or self._products > _MOST_PRODUCTS:
            raise expr.error(
                f"This expands to too many terms: the limit is {MAX_TERMS:,}. Use fewer "
                "interactions."
            )


def code_categories(
    terms: list[tuple[str, ...]], categorical: set[str]
) -> list[tuple[int, tuple[tuple[str, bool], ...]]]:
    """Ask formulaic which categorical factors lose their first level, so that the rank is full.

    Returns pieces of terms: the term's position, and its factors each with whether it is reduced.
    The answer depends only on the formula's structure, so a two-row stand-in frame serves as data.
    """
    if not categorical:
        return [(at, tuple((key, False) for key in term)) for at, term in enumerate(terms)]
    keys = list(dict.fromkeys(key for term in terms for key in term))
    alias = {key: f"f{at}" for at, key in enumerate(keys)}
    frame = pd.DataFrame(
        {
            alias[key]: pd.Categorical(["a", "b"]) if key in categorical else [0.0, 1.0]
            for key in keys
        }
    )
    listed = [Term([Factor(alias[key], eval_method="lookup") for key in term]) for term in terms]
    intercept = Term([Factor("1", eval_method="literal")])
    matrix = Formula([intercept, *listed], _ordering="none").get_model_matrix(frame, output="numpy")
    structure = matrix.model_spec.structure
    return [
        (at, tuple((keys[int(part.factor.expr[1:])], part.reduced) for part in piece.factors))
        for at, row in enumerate(structure[1:])
        for piece in row.scoped_terms
    ]
