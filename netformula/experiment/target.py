"""The target population, with a count of the units left out for each reason."""

from __future__ import annotations

import numpy as np

from netformula.compiler.expressions import Compiler
from netformula.errors import NetformulaError
from netformula.experiment.outcome import Outcome
from netformula.language.parser import parse_expression
from netformula.language.syntax import Expr

_AFTER_THE_FACT = (
    "Units chosen after the fact are no longer randomised. Choose them by what was known beforehand"
)


class Target:
    """Starts as every unit. A unit is counted under the first reason that excludes it."""

    def __init__(self, size: int) -> None:
        self.mask = self.in_subset = np.ones(size, bool)
        self.excluded: dict[str, int] = {}
        self.subset = ""
        self.conditions: list[Expr] = []

    def exclude(self, reason: str, units: np.ndarray) -> None:
        if number := int((units & self.mask).sum()):
            self.excluded[reason] = self.excluded.get(reason, 0) + number
            self.mask = self.mask & ~units
        if not self.mask.any():
            reasons = ", ".join(f"{number:,} {why}" for why, number in self.excluded.items())
            raise NetformulaError(
                f"No unit is left in the target: {reasons}. Check the subset and the outcome."
            )

    def apply_subsets(
        self,
        clause: Expr | None,
        argument: str | np.ndarray | None,
        raw: Compiler,
        outcome: Outcome,
    ) -> None:
        """Keep the units that meet both the formula's subset and the argument's."""
        texts, conditions, own = [], [], raw.scope.treatment
        for source in (
            clause,
            parse_expression(argument) if isinstance(argument, str) else argument,
        ):
            if isinstance(source, Expr):
                outcome.forbid(
                    source,
                    "in the subset",
                    f"{_AFTER_THE_FACT}; those with no outcome leave anyway.",
                )
                fix = (
                    f"{_AFTER_THE_FACT}. For a spillover on the untreated, write "
                    f"exposure=({own}, any_nbr({own})), contrast=((0, 1), (0, 0))."
                )
                conditions.append(raw.condition(source, "The subset", fix).at(raw.scope.observed))
                texts.append(source.text)
                self.conditions.append(source)
            elif source is not None:
                conditions.append(source)
                texts.append("the rows given")
                if np.array_equal(source, raw.scope.observed) or np.array_equal(
                    source, 1 - raw.scope.observed
                ):
                    raise NetformulaError(
                        f"The subset is the same as the treatment `{raw.scope.treatment}` or its "
                        f"opposite, and it cannot depend on treatment. {_AFTER_THE_FACT}."
                    )
            if source is not None and outcome.decides(
                conditions[-1] == 1, in_part=not isinstance(source, Expr)
            ):
                raw.scope.note(
                    f"The subset ({texts[-1]}) follows the values of the outcome `{outcome.text}`, "
                    "so it was probably made from it, and the estimate would be biased. "
                    f"{_AFTER_THE_FACT}."
                )
        self.subset = " and ".join(f"({t})" if len(texts) > 1 else t for t in texts)
        for values in conditions:
            self.exclude("outside the subset", values == 0)
        for values in conditions:
            self.exclude("with a missing value in the subset", np.isnan(values))
        self.in_subset = self.mask
