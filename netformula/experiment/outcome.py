"""The outcome, and the guard that keeps it out of everything else."""

from __future__ import annotations

import numpy as np

from netformula.compiler.expressions import Compiler
from netformula.compiler.nodes import Categorical
from netformula.errors import examples
from netformula.frames import normal_name
from netformula.language.syntax import Expr

_LARGEST = 1e100


class Outcome:
    """`values` has NaN where a unit has no outcome."""

    def __init__(self, compiler: Compiler, expr: Expr) -> None:
        self._scope, self._expr, self.text = compiler.scope, expr, expr.text.strip("`")
        value = compiler.value(expr)
        if isinstance(value, Categorical) and not _reads_as_numbers(value):
            raise expr.error(
                f"The outcome `{self.text}` holds text ({examples(value.levels, 3)}), and it must "
                f"be a number. For a yes-or-no outcome write I({expr.text} == "
                f"{(value.levels or ('yes',))[-1]!r}) ~ ..."
            )
        node = compiler.number(expr)
        if node.dynamic:
            raise expr.error(
                f"The outcome cannot be computed from the treatment `{self._scope.treatment}`. To "
                "state how it was assigned, write a design such as Bernoulli(0.5) after the `~`."
            )
        self.values = node.at(self._scope.observed).copy()
        self._networked = node.traits.networked
        self._names, leading = (
            {normal_name(name.name) for name in self._scope.columns_in(expr, skip)}
            for skip in ((), ("-", "/"))
        )
        self._guarded = leading or self._names

    def check(self, rows: np.ndarray) -> None:
        """Refuse values that are infinite, or undefined although their columns are not missing."""
        faulty = np.abs(self.values) > _LARGEST
        if not self._networked:
            gaps = [self._scope.table[name].missing for name in self._names]
            faulty |= np.isnan(self.values) & ~np.any(gaps, axis=0)
        if (faulty := faulty & rows).any():
            raise self._expr.error(
                f"The outcome `{self.text}` is infinite, undefined or beyond {_LARGEST:g} for "
                f"{self._scope.name_units(faulty)}. Use a transformation that is defined for them, "
                "such as log1p, or set their outcome to missing."
            )

    def forbid(self, expr: Expr, where: str, reason: str) -> None:
        """Refuse an expression that uses the outcome.

        Every column on the left counts, except a baseline: one that is subtracted or divided by.
        """
        for name in self._scope.columns_in(expr):
            if normal_name(name.name) in self._guarded:
                other = " If it is only part of the outcome, compute that as a column beforehand."
                raise name.error(
                    f"The outcome `{name.name}` cannot be used {where}. {reason}"
                    + other * (len(self._names) > 1)
                )


def _reads_as_numbers(value: Categorical) -> bool:
    words = (isinstance(level, str) and level.strip().isalpha() for level in value.levels)
    return value.numbers is not None and not any(words)
