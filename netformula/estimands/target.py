"""The target population, with a count of the units left out for each reason."""

from __future__ import annotations

from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np

from netformula.errors import NetformulaError


@dataclass(frozen=True, eq=False)
class Target:
    """Masks over all units. A unit is counted under the first reason that excludes it.

    `in_subset` is what the user asked for, in the words of `subset`, and `mask` what is left of it.
    """

    mask: np.ndarray = field(repr=False)
    in_subset: np.ndarray = field(repr=False)
    excluded: dict[str, int]
    subset: str = ""

    @staticmethod
    def everyone(size: int) -> Target:
        return Target(np.ones(size, bool), np.ones(size, bool), {})

    @cached_property
    def rows(self) -> np.ndarray:
        return np.flatnonzero(self.mask)

    def without(self, reason: str, units: np.ndarray) -> Target:
        if not (number := int((units & self.mask).sum())):
            return self
        excluded = self.excluded | {reason: self.excluded.get(reason, 0) + number}
        if not (mask := self.mask & ~units).any():
            reasons = ", ".join(f"{number:,} {why}" for why, number in excluded.items())
            raise NetformulaError(
                f"No unit is left in the target: {reasons}. Check the subset and the outcome."
            )
        return replace(self, mask=mask, excluded=excluded)
